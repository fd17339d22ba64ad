"""Threads that share a sweep over diagonals."""

from collections import deque
from collections.abc import Callable

from hodlr._runtime.pool import Threads
from hodlr.backends.banded._products import WORK_PER_CALL

# Less work than this is done before another thread has woken up.
_WORK_PER_THREAD = 1 << 16


class Team:
    """The calling thread and its helpers. They last for one solve, so no fork inherits them."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = Threads(max(1, workers - 1))

    def sweep(self, task: Callable[[slice], None], diagonals: slice, work_each: int) -> None:
        """Call `task` on pieces of `diagonals`. Its result must not depend on the cuts."""
        count = diagonals.stop - diagonals.start
        threads = max(1, min(self._workers, count, count * work_each // _WORK_PER_THREAD))
        pieces = min(count, threads * (1 + count * work_each // (threads * WORK_PER_CALL)))
        cuts = [diagonals.start + count * k // pieces for k in range(pieces + 1)]
        waiting = deque(map(slice, cuts, cuts[1:]))

        def work() -> None:
            while True:
                try:
                    piece = waiting.popleft()
                except IndexError:
                    return
                task(piece)

        try:
            helpers = [self._pool.submit(work) for _ in range(threads - 1)]
            work()
        finally:
            waiting.clear()  # After Ctrl-C the helpers finish only the piece in hand.
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    def close(self) -> None:
        self._pool.shutdown()
