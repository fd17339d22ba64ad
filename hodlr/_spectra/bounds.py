"""Bounds on fields of values. Each lower bound is proved by a Cholesky factorization."""

from dataclasses import dataclass

import numpy as np

from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.norms import estimate_norm, largest_eigenvalue
from hodlr._matrix.parts import real_part, shifted, skew_part
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import NotApplicableError

# Lanczos estimates a norm from below.
_NORM_MARGIN = 1.1


@dataclass(frozen=True)
class Separation:
    """A box that holds the fields of values of ``sign·A − shift·I`` and ``sign·B + shift·I``.

    It is ``lower ≤ Re z ≤ upper``, ``|Im z| ≤ imaginary``, with ``lower > 0``. These two
    matrices and ``sign·C`` make an equation with the same solution.
    """

    sign: float
    shift: float
    lower: float
    upper: float
    imaginary: float

    @property
    def condition(self) -> float:
        """A bound on the condition number of the equation."""
        return float(np.hypot(self.upper, self.imaginary) / self.lower)


def norm_bound(matrix: StructuredMatrix) -> float:
    """Return an upper bound on the 2-norm: proved if the matrix is sparse, else estimated."""
    sparse = matrix.tosparse()
    if sparse is None:
        return _NORM_MARGIN * estimate_norm(matrix)
    sizes = abs(sparse)
    rows = np.sqrt((sizes @ np.ones(sizes.shape[1])).max(initial=0))
    columns = rows if matrix.hermitian else np.sqrt(sizes.sum(axis=0).max(initial=0))
    return float(rows * columns)


def _factors_above(matrix: StructuredMatrix, bound: float) -> Factorization | None:
    """Return the factors of ``matrix − bound·I`` if all eigenvalues lie above `bound`."""
    try:
        return matrix.factorize(-bound, definite=True)
    except NotApplicableError:
        return None


def _improve(matrix: StructuredMatrix, bound: float, factors: Factorization) -> tuple[float, float]:
    """Return a better lower bound on the smallest eigenvalue, and an upper bound on it."""
    gap = 1 / largest_eigenvalue(factors.solve, matrix.shape[0], matrix.dtype, 0.1)
    for fraction in (0.9, 0.5, 0.1, 0.01):
        if _factors_above(matrix, bound + fraction * gap) is not None:
            return bound + fraction * gap, bound + gap
    return bound, bound + gap


def _bracket(matrix: StructuredMatrix, norm: float) -> tuple[float, float]:
    """Return an interval that holds the smallest eigenvalue of a Hermitian matrix."""
    if norm == 0:
        return 0.0, 0.0
    for bound in (0.0, -1e-8 * norm, -1.5 * norm):
        factors = _factors_above(matrix, bound)
        if factors is not None:
            return _improve(matrix, bound, factors)
    return -matrix.frobenius_norm(), norm


def _narrow(matrix: StructuredMatrix, bracket: tuple[float, float]) -> tuple[float, float]:
    factors = None if bracket[0] == bracket[1] else _factors_above(matrix, bracket[0])
    return bracket if factors is None else _improve(matrix, bracket[0], factors)


def smallest_eigenvalue(matrix: StructuredMatrix, width: float) -> tuple[float, float]:
    """Enclose the smallest eigenvalue of a Hermitian matrix, to `width` if rounding allows."""
    bracket = _bracket(matrix, norm_bound(matrix))
    for _ in range(40):
        if bracket[1] - bracket[0] <= max(width, 1e-14 * abs(bracket[0])):
            break
        previous, bracket = bracket, _narrow(matrix, bracket)
        if bracket[0] == previous[0]:
            break
    return bracket


def separate(a: StructuredMatrix, b: StructuredMatrix | None) -> Separation | None:
    """Enclose the fields of values of `a` and `b` (None for ``aᴴ``), if a line parts them."""
    matrices = [a] if b is None else [a, b]
    mean = sum(float(matrix.trace().real) / matrix.shape[0] for matrix in matrices)
    sign = 1.0 if mean >= 0 else -1.0
    parts = [shifted(real_part(matrix), sign, 0) for matrix in matrices]
    norms = [norm_bound(part) for part in parts]
    brackets = [_bracket(part, norm) for part, norm in zip(parts, norms, strict=True)]
    noise = EPS * max(norms)
    for _ in range(20):
        low, high = (sum(ends) for ends in zip(*brackets, strict=True))
        if high <= noise or low >= 0.5 * high:
            break
        brackets = [_narrow(part, ends) for part, ends in zip(parts, brackets, strict=True)]
    first, second = brackets[0][0], brackets[-1][0]
    if first + second <= 2 * noise:
        return None
    # A shift costs rounding errors, so it has to gain something.
    is_balanced = 0 < min(first, second) >= 0.1 * max(first, second)
    shift = 0.0 if is_balanced else (first - second) / 2
    skews = [0.0 if matrix.hermitian else norm_bound(skew_part(matrix)) for matrix in matrices]
    return Separation(
        sign=sign,
        shift=shift,
        lower=min(first - shift, second + shift),
        upper=max(norms[0] - shift, norms[-1] + shift),
        imaginary=max(skews),
    )
