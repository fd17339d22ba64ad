"""The keywords that all solve functions share."""

import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hodlr._equation.method import AnyMethod, GeneralizedMethod, Method
from hodlr._matrix.checks import check_count, check_tol
from hodlr._matrix.interface import Backend
from hodlr._matrix.registry import get_backend
from hodlr._runtime.aliases import ROUNDING_TOL
from hodlr._runtime.progress import Progress
from hodlr._runtime.threads import blas_threads, current_workers, use_workers
from hodlr.solvers.catalog import METHODS

#: Below this size, waking the BLAS threads costs more than they save.
THREADED_SIZE = 200

_Method = TypeVar("_Method")
_Item = TypeVar("_Item")


def choose(
    value: Any, keyword: str, known: Mapping[str, type[_Method]], base: Any
) -> _Method | None:
    """Return the method object that `value` names or is; None for ``"auto"``."""
    if isinstance(value, str) and (value == "auto" or value in known):
        return None if value == "auto" else known[value]()
    if not isinstance(value, base):
        names = ", ".join(map(repr, ["auto", *known]))
        if isinstance(value, str):
            raise ValueError(f"Unknown {keyword} {value!r}; choose from {names}.")
        raise TypeError(f"{keyword} must be one of {names} or a method object, not {value!r}.")
    method: _Method = value
    return method


@dataclass(frozen=True)
class Options:
    """Checked keywords. None stands for ``"auto"``."""

    backend: Backend | None
    #: The method for equations without extra terms.
    method: AnyMethod | None
    tol: float
    workers: int | None
    progress: Progress
    full_output: bool = False
    #: Whether a singular equation is projected.
    projects: bool = False
    #: The method for the extra terms.
    outer: GeneralizedMethod | None = None
    #: Whether the solve is a step of a `GeneralizedMethod`.
    is_inner: bool = False
    #: Whether only the methods that assume nothing are weighed.
    is_general: bool = False
    #: Whether more right-hand sides will follow.
    is_repeated: bool = False
    #: Whether a dense Riccati equation is balanced.
    is_balanced: bool = True
    #: The `time.perf_counter` of the user's call.
    started: float = field(default_factory=time.perf_counter)

    @classmethod
    def check(
        cls,
        backend: Any,
        method: Any,
        tol: Any,
        workers: Any,
        progress: Any,
        full_output: Any = False,
        singular: Any = "raise",
        keyword: str = "method",
    ) -> "Options":
        """Check the user's keywords; `keyword` is the one that gave `method`."""
        if not (isinstance(singular, str) and singular in ("raise", "project")):
            raise ValueError(f"singular must be 'raise' or 'project', not {singular!r}.")
        is_auto = isinstance(backend, str) and backend == "auto"
        return cls(
            None if is_auto else get_backend(backend),
            choose(method, keyword, METHODS, Method),
            max(check_tol(tol), ROUNDING_TOL),
            None if workers is None else check_count(workers, "workers"),
            Progress(bool(progress)),
            bool(full_output),
            singular == "project",
        )

    def threads_on(self, backend: Backend | None, size: int) -> AbstractContextManager[None]:
        """Return the threads for work on `backend`; without one, the inner solves choose theirs."""
        if backend is None:
            return use_workers(self.workers)
        return self.threads(backend if size >= THREADED_SIZE else None)

    def stepping(self, steps: Iterator[_Item]) -> Iterator[_Item]:
        """Yield what `steps` does, which is worked out on one BLAS thread."""
        while True:
            with self.threads():
                step = next(steps, None)
            if step is None:
                return
            yield step

    def threads(self, backend: Backend | None = None) -> AbstractContextManager[None]:
        """Apply `workers`, and hold BLAS to one thread unless `backend` has use for more."""
        threaded = backend is not None and backend.threaded_blas
        limit = (self.workers or current_workers()) if threaded else 1
        return blas_threads(limit) if self.workers is None else _threads(self.workers, limit)


@contextmanager
def _threads(workers: int, limit: int) -> Iterator[None]:
    with use_workers(workers), blas_threads(limit):
        yield
