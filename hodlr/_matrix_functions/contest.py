"""Routes to a function of a matrix compete, and the best result has one of the three outcomes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.registry import get_backend
from hodlr._runtime.aliases import Array
from hodlr._runtime.errors import ConvergenceError, StructureLostError
from hodlr._runtime.outcomes import accepted_error, tolerated_error, warn

#: Up to this size a dense route takes seconds, and up to the next one minutes.
SMALL, AFFORDABLE = 1024, 5000
# How much closer two results may happen to be than either is to the truth.
_LUCK = 3


class Attempt(NamedTuple):
    """A result, with a bound or an estimate of its relative error."""

    x: StructuredMatrix
    error: float


class Contest:
    """Keeps the best attempt, and the failures of the others."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.best: Attempt | None = None
        self.failures: list[Exception] = []

    @property
    def is_won(self) -> bool:
        """Whether a result can be returned without a word."""
        return self.best is not None and self.best.error <= accepted_error(self.tol)

    def enter(self, route: Callable[[], Attempt | None]) -> None:
        """Take `route`, unless an earlier one has won."""
        if self.is_won:
            return
        try:
            with np.errstate(all="ignore"):
                attempt = route()
        except (np.linalg.LinAlgError, MemoryError) as error:
            is_first = self.best is None and not self.failures
            if is_first and isinstance(error, StructureLostError | MemoryError):
                raise
            self.failures.append(error)
            return
        if attempt is not None and (self.best is None or attempt.error < self.best.error):
            self.best = attempt if attempt.error < math.inf else Attempt(attempt.x, math.inf)

    def result(self, name: str, cause: str) -> StructuredMatrix:
        """Return the best result, or warn of it, or raise an error."""
        if self.best is not None and self.is_won:
            return self.best.x
        # Only silence needs the allowance for luck.
        error = math.inf if self.best is None else self.best.error / _LUCK
        if self.best is not None and error <= tolerated_error(self.tol):
            warn(f"The {name} has a relative error of about {error:.0e}. {cause}", LinAlgWarning)
            return self.best.x
        # The later routes are the more robust, so their reasons count.
        reasons = [error for error in self.failures if not isinstance(error, MemoryError)]
        if reasons and not error < 1:
            raise reasons[-1]
        figure = f"a relative error of about {error:.0e}" if error < 1 else "no correct digit"
        raise ConvergenceError(f"The {name} would have {figure}. {cause}")


def probes_for(matrix: StructuredMatrix) -> Array:
    """Return the random vectors on which results are compared."""
    return random_probes(matrix.shape[0], 4, seed=2)


def distance(image: Array, other: Array) -> float:
    """Return the relative difference. Underflow is no error."""
    gap, size = frobenius(image - other), frobenius(image)
    return gap / max(size, 1e-300) if gap + size < math.inf else math.inf


def twin_error(difference: Callable[[int], float], tol: float) -> float:
    """Estimate an error from the `difference` to runs on an odd multiple or part of the matrix.

    Those round and truncate differently from the first step on.
    """
    error = _LUCK * difference(3)
    if accepted_error(tol) / 1000 < error <= _LUCK * tolerated_error(tol):
        error = max(error, _LUCK * difference(5))
    return error


def as_dense(matrix: StructuredMatrix) -> StructuredMatrix:
    """Return `matrix` on the dense backend."""
    return get_backend("dense").convert(matrix)
