"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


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
        from tqdm import tqdm

        with tqdm(desc=label, total=total, file=sys.stderr, leave=False, unit="step") as bar:
            yield bar.update
