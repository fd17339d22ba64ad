"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

from tqdm import tqdm

_NO_BAR = nullcontext(lambda steps: None)


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], object]]:
    with tqdm(desc=label, total=total, file=sys.stderr, leave=False, unit="step") as bar:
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
            tqdm.write(f"hodlr: {message}", file=sys.stderr)
