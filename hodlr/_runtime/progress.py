"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

from tqdm.std import TqdmDefaultWriteLock, tqdm  # type: ignore[attr-defined]

_NO_BAR = nullcontext(lambda steps: None)


class _Bar(tqdm):  # type: ignore[type-arg]
    """A bar that leaves the process as it was."""

    # The monitor is a thread that never ends; with `miniters=1` it has nothing to do.
    monitor_interval = 0
    # The default adds a lock between processes, which fixes multiprocessing's start method.
    _lock = TqdmDefaultWriteLock.th_lock


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], object]]:
    bar = _Bar(desc=label, total=total, file=sys.stderr, leave=False, unit="step", miniters=1)
    with bar:
        yield bar.update


@dataclass(frozen=True)
class Progress:
    """A source of progress bars, silent unless `visible`."""

    visible: bool = False

    def bar(
        self, label: str, total: int | None = None
    ) -> AbstractContextManager[Callable[[int], object]]:
        """Give a function that advances a bar by a number of steps."""
        return _bar(label, total) if self.visible else _NO_BAR

    def note(self, message: str) -> None:
        """Show a line that stays."""
        if self.visible:
            _Bar.write(f"hodlr: {message}", file=sys.stderr)
