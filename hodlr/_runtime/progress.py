"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tqdm import tqdm


@dataclass(frozen=True)
class Progress:
    """A source of progress bars, silent unless `visible`."""

    visible: bool = False

    @contextmanager
    def bar(self, label: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
        """Yield a function that advances a bar by a number of steps."""
        if not self.visible:
            yield lambda steps: None
            return
        with tqdm(desc=label, total=total, file=sys.stderr, leave=False, unit="step") as bar:
            yield bar.update

    def note(self, message: str) -> None:
        """Show a line that stays."""
        if self.visible:
            tqdm.write(f"hodlr: {message}", file=sys.stderr)
