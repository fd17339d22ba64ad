"""Conformance checks for the author of a backend. They need no test framework."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hodlr._matrix.checks import check_count
from hodlr._matrix.interface import Backend
from hodlr._matrix.registry import get_backend
from hodlr.testing import _algebra, _methods, _values
from hodlr.testing._case import Case

__all__ = ["backend_checks", "check_backend"]


def backend_checks(backend: str | Backend, *, size: int = 37) -> dict[str, Callable[[], None]]:
    """Return the conformance checks by name, to run one at a time.

    Each compares the backend with NumPy or SciPy, and raises if they disagree.

    Parameters
    ----------
    backend : str or Backend
        A registered name or a configured backend.
    size : int
        The order of the largest test matrices, at least 5. Make it several times the
        backend's block size.

    Examples
    --------
    >>> from hodlr.testing import backend_checks
    >>> checks = backend_checks("dense")
    >>> checks["indexing-complex128"]()
    """
    instance, size = get_backend(backend), check_count(size, "size", 5)
    return {
        f"{check.__name__}-{dtype}": partial(_run, check, instance, dtype, size)
        for check in (*_values.CHECKS, *_algebra.CHECKS, *_methods.CHECKS)
        for dtype in ("float64", "complex128")
    }


def _run(check: Callable[[Case], None], backend: Backend, dtype: str, size: int) -> None:
    check(Case(backend, np.dtype(dtype), size))


def check_backend(backend: str | Backend, *, size: int = 37) -> None:
    """Run all of `backend_checks`, and raise an `ExceptionGroup` of those that fail.

    Examples
    --------
    >>> from hodlr.testing import check_backend
    >>> check_backend("dense", size=5)
    """
    failures = {}
    for name, check in backend_checks(backend, size=size).items():
        try:
            check()
        except Exception as error:
            error.add_note(f"In the check {name}.")
            failures[name] = error
    if failures:
        raise ExceptionGroup(f"The backend fails {', '.join(failures)}", list(failures.values()))
