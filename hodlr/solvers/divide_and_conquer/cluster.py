"""The top levels of divide and conquer as tasks for an executor.

The client only cuts and joins. A task gets its own blocks, and waits for no other.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

from hodlr._equation.pair import Pair
from hodlr._formats.accurate import rearranged
from hodlr._formats.pencil import Pencil
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Indices
from hodlr._runtime.progress import Progress
from hodlr._runtime.tasks import submit
from hodlr.solvers.divide_and_conquer.cuts import Cut, compensation, cut
from hodlr.solvers.divide_and_conquer.divider import Divider, Patch
from hodlr.solvers.divide_and_conquer.plan import plan_for

# With this many diagonal blocks for each worker, none is left idle for long at the end.
_BLOCKS_PER_WORKER = 2


class Problem(NamedTuple):
    """The equation of a diagonal block, for `c` plus `patches`."""

    #: ``(A, E)``, and ``(Bᴴ, Dᴴ)`` unless it is the same.
    sides: Sequence[Pencil]
    c: StructuredMatrix
    patches: Sequence[Patch]
    hermitian: bool
    tol: float

    @property
    def divider(self) -> Divider:
        divider: Divider = self.c.backend.fused("divide-and-conquer")
        return divider

    def solve(self, report: Callable[[int], object] = int) -> StructuredMatrix:
        """Solve here, on the threads of the current call."""
        plan = plan_for(_pair(self.sides), self.tol)
        return self.divider.solve_banded(plan, self.c, self.patches, self.hermitian, report)


def _pair(sides: Sequence[Pencil]) -> Pair:
    return Pair.of_sides(sides[0], sides[1].H if len(sides) > 1 else None)


def _across(middle: int, rows: Indices, columns: Indices) -> Any:
    return (rows < middle) != (columns < middle)


def _block(pencil: Pencil, part: range) -> Pencil:
    span = slice(part.start, part.stop)
    return Pencil(*(rearranged(matrix, lambda csr: csr[span, span]) for matrix in pencil.matrices))


def _within(patches: Sequence[Patch], rows: range, columns: range) -> list[Patch]:
    """Return the parts of `patches` in a block, placed within it."""
    parts = []
    for u, v, top, left in patches:
        down, right = rows.start - top, columns.start - left
        u = u[max(down, 0) : max(down + len(rows), 0)]
        v = v[max(right, 0) : max(right + len(columns), 0)]
        if u.size and v.size:
            parts.append((u, v, max(-down, 0), max(-right, 0)))
    return parts


def _decouple(problem: Problem, middles: tuple[int, int]) -> tuple[list[Pencil], list[Patch]]:
    """A task: return the block diagonal pencils, and the patches that then make up."""
    sides = (
        list(problem.sides) if middles[0] == middles[1] else [problem.sides[0], problem.sides[-1]]
    )
    cuts: list[Cut] = [
        cut(side, partial(_across, k)) for side, k in zip(sides, middles, strict=False)
    ]
    return [each.kept for each in cuts], compensation(problem.divider, cuts, *problem[1:])


def _solve_block(divider: Divider, sides: list[Pencil], patches: list[Patch], tol: float) -> Patch:
    """A task: return an off-diagonal block."""
    return divider.solve_low_rank(plan_for(_pair(sides), tol), patches)


class _Run:
    """The tasks of one solve. Each finished one is handed to a function on the client."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.pending: dict[Future[Any], Callable[[Any], None]] = {}
        self.finished: SimpleQueue[Future[Any]] = SimpleQueue()

    def _submit(self, task: Callable[[], Any], then: Callable[[Any], None]) -> None:
        future = submit(self._executor, task)
        self.pending[future] = then
        future.add_done_callback(self.finished.put)

    def start(self, problem: Problem, levels: int, then: Callable[[Any], None]) -> None:
        """Have `then` called with the solution of `problem`, after up to `levels` splits."""
        parts = problem.divider.split(problem.c) if levels else None
        if parts is None:
            self._submit(problem.solve, then)
        else:
            task = partial(_decouple, problem, parts[0].shape)
            self._submit(task, partial(self._start_quarters, problem, parts, levels, then))

    def _start_quarters(
        self,
        problem: Problem,
        parts: tuple[StructuredMatrix, StructuredMatrix, list[Patch]],
        levels: int,
        then: Callable[[Any], None],
        decoupled: tuple[list[Pencil], list[Patch]],
    ) -> None:
        (first, second, beside), (kept, terms) = parts, decoupled
        patches = [*problem.patches, *terms, *beside]
        rows, columns = (
            (range(k), range(k, size)) for k, size in zip(first.shape, problem.c.shape, strict=True)
        )
        lefts = [_block(kept[0], part) for part in rows]
        rights = [_block(kept[1], part) for part in columns] if len(kept) > 1 else lefts
        quarters: dict[tuple[int, int], Any] = {(0, 1): None} if problem.hermitian else {}

        def collect(quarter: tuple[int, int], result: Any) -> None:
            quarters[quarter] = result
            if len(quarters) == 4:
                blocks = (quarters[each] for each in [(0, 0), (1, 1), (0, 1), (1, 0)])
                then(problem.divider.join(*blocks))

        for i, j in [(1, 0), (0, 1), (0, 0), (1, 1)]:
            sides = [lefts[i]] if lefts[i] is rights[j] else [lefts[i], rights[j]]
            own, done = _within(patches, rows[i], columns[j]), partial(collect, (i, j))
            if i == j:
                half = problem._replace(sides=sides, c=(first, second)[i], patches=own)
                self.start(half, levels - 1, done)
            elif (i, j) not in quarters:
                self._submit(partial(_solve_block, problem.divider, sides, own, problem.tol), done)


def _task_count(problem: Problem, c: StructuredMatrix, levels: int) -> int:
    parts = problem.divider.split(c) if levels else None
    if parts is None:
        return 1
    return 3 - problem.hermitian + sum(_task_count(problem, half, levels - 1) for half in parts[:2])


def solve_on_executor(
    problem: Problem, executor: Executor, workers: int, progress: Progress
) -> StructuredMatrix:
    """Return the solution. Any failure, and Ctrl-C, cancels the tasks that have not begun."""
    run, levels = _Run(executor), (_BLOCKS_PER_WORKER * workers - 1).bit_length()
    solutions: list[StructuredMatrix] = []
    total = _task_count(problem, problem.c, levels) if progress.visible else None
    try:
        with progress.bar("divide-and-conquer tasks", total) as advance:
            run.start(problem, levels, solutions.append)
            while run.pending:
                future = run.finished.get()
                run.pending.pop(future)(future.result())
                advance(1)
    finally:
        for future in run.pending:
            future.cancel()
    return solutions[0]
