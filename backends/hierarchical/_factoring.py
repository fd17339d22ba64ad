"""The choice of a factorization that is stable for a matrix, and of the units to do it in."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np

from hodlr._formats.sparse import sparse_identity
from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.operators import is_structured
from hodlr._matrix.solving import Inverse, best_inverse
from hodlr._matrix.units import Units, diagonal_units, is_even, is_spread
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import NotApplicableError, SingularError
from hodlr.backends.hierarchical._factors import (
    LU,
    QR,
    Cholesky,
    DenseLU,
    HODLRFactors,
    M,
    NegatedCholesky,
    as_divisible,
)
from hodlr.backends.hierarchical._tree import TreeMatrix

# The backward error above which elimination without pivoting counts as broken down.
_STABLE_ERROR = 1e3 * EPS


def checked_lu(matrix: M) -> LU[M]:
    """Return the LU factors if a probe shows them to be backward stable."""
    with suppress(SingularError):
        factors = LU(matrix)
        # A random solution shows the errors of the factors in every direction.
        chosen = random_probes(matrix.shape[0], 2, matrix.dtype)
        b = matrix.apply(chosen)
        x = factors.solve(b)
        # The backward error is at most the forward one, which takes no further product.
        if frobenius(x - chosen) <= _STABLE_ERROR * frobenius(chosen):
            return factors
        error = frobenius(matrix.apply(x) - b)
        if error <= _STABLE_ERROR * frobenius(b) * max(1, frobenius(x) / np.sqrt(x.size)):
            return factors
    raise NotApplicableError(
        "LU broke down: the matrix or one of its leading blocks is singular or nearly so, and "
        "rows are pivoted only inside the leaves. Use qr(), or solve() and inv(), which do."
    )


def stable_factors(matrix: M) -> HODLRFactors[M]:
    """Return the cheapest factorization that is stable for `matrix`."""
    if matrix.hermitian:
        with suppress(NotApplicableError):
            return (Cholesky if matrix[0, 0].real > 0 else NegatedCholesky)(matrix)
    with suppress(NotApplicableError):
        return checked_lu(matrix)
    return DenseLU(matrix) if 16 * matrix.rank >= matrix.shape[0] else QR(matrix)


def slogdet(matrix: TreeMatrix) -> tuple[Any, float]:
    """Return the sign and the logarithm of the determinant of a square matrix."""
    if matrix.shape[0] == 0:
        return matrix.dtype.type(1), 0.0
    with suppress(SingularError):
        factors = stable_factors(matrix)
        if factors.is_plainly_regular():
            return factors._log_determinant()
    try:
        inverse = best_inverse(matrix)
    except SingularError:
        return matrix.dtype.type(0), -np.inf
    return _checked_determinant(inverse)


def _checked_determinant(inverse: Inverse) -> tuple[Any, float]:
    factors: Any = inverse.factors
    sign, log = factors._log_determinant()
    if sign:
        # No refinement checks a determinant, and rough units can hide a singularity.
        inverse.warn_of_doubts(1e3 if inverse.units else 32)
    return sign, log - sum(float(np.log(own).sum()) for own in inverse.units or ())


_KINDS: dict[str, Callable[[Any], HODLRFactors[Any]]] = {
    "cholesky": Cholesky,
    "lu": checked_lu,
    "qr": QR,
}


class Rescaled:
    """The factorization of a graded or ill-conditioned matrix, which solves as `Inverse` does."""

    def __init__(self, kind: str, inverse: Inverse) -> None:
        self._kind, self._inverse = kind, inverse
        self._units = inverse.units or Units.ones(inverse.matrix.shape)
        self._matrix: TreeMatrix = inverse.matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return methodcaller(self._kind), (self._matrix,)

    def solve(self, b: Any, *, adjoint: bool = False) -> Any:
        """Return ``M⁻¹ b`` or ``M⁻ᴴ b``: an array for an array, otherwise a `HODLRMatrix`."""
        if not is_structured(b):
            return self._inverse.solve(b, adjoint=adjoint)
        b = as_divisible(b, self._matrix)
        x: StructuredMatrix = b._premultiplied(self._adjoint if adjoint else self._inverse)
        return self._matrix.backend.convert(x, min(self._matrix.tol, b.tol))

    @cached_property
    def _adjoint(self) -> Any:
        return best_inverse(self._matrix.H)

    def slogdet(self) -> tuple[Any, float]:
        """Return the sign and the logarithm of the determinant."""
        return _checked_determinant(self._inverse)

    def inverse(self, tol: float) -> StructuredMatrix:
        """Return the inverse, truncated to `tol`."""
        return self._inverse.scaled.invert(tol)._rescaled(*self._units[::-1])  # type: ignore[no-any-return]

    @cached_property
    def _plain(self) -> HODLRFactors[Any]:
        return _KINDS[self._kind](self._matrix) if self._inverse.units else self._inverse.factors  # type: ignore[return-value]

    def __getattr__(self, name: str) -> Any:
        """Return a factor in the matrix's own units."""
        (rows, columns), factors = self._units, self._inverse.factors
        if name == "l" and isinstance(factors, Cholesky) and rows is columns:
            return factors.l._rescaled(1 / rows, np.ones(rows.size))
        return getattr(self._plain if name in ("l", "u", "q", "r") else factors, name)


def factored(matrix: TreeMatrix, kind: str) -> Any:
    """Return the factorization `kind` of a nonempty square matrix, in units that suit it."""
    # Reflections mix the rows, so QR can lose the small entries of any matrix.
    if (kind == "lu" and is_even(matrix)) or (
        kind == "cholesky" and not is_spread(np.sqrt(abs(matrix.diagonal())))
    ):
        return _KINDS[kind](matrix)
    inverse = best_inverse(matrix, _KINDS[kind])
    return Rescaled(kind, inverse) if inverse.is_refined else inverse.factors


def cholesky(matrix: TreeMatrix) -> Any:
    """Return `factored`, or name truncation as the cause if it may have cost the definiteness."""
    try:
        return factored(matrix, "cholesky")
    except NotApplicableError:
        if not (matrix.diagonal().real > 0).all():
            raise
        scaled = matrix._rescaled(*diagonal_units(matrix.diagonal()))
        margin = 2 * scaled._truncation() + 16 * EPS * scaled.norm()
        terms = [(1, scaled), (margin, sparse_identity(matrix.shape[0]))]
        Cholesky(scaled.backend.combine(terms, scaled.tol, hermitian=matrix.hermitian))  # type: ignore[type-var]
    if doubt := scaled._doubt(0.0, scaled.norm()):
        raise NotApplicableError(f"The matrix is not positive definite as it is stored. {doubt}")
    raise NotApplicableError(
        "The matrix is not positive definite, but semidefinite to working precision. "
        "Add a larger multiple of the identity."
    )
