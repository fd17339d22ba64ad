"""Factorizations of a HODLR matrix, and the choice of one that is stable for it."""

from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.linalg

from hodlr._matrix.arrays import frobenius, hermitian_part, random_probes
from hodlr._matrix.factorization import Factorization, not_definite, singular_matrix
from hodlr._matrix.interface import Term
from hodlr._matrix.operators import as_operand, is_structured
from hodlr._matrix.sparse import sparse_identity
from hodlr._runtime.aliases import EPS, ROUNDING_TOL, Array
from hodlr._runtime.errors import NotApplicableError, SingularError
from hodlr.backends.hierarchical import _core
from hodlr.backends.hierarchical._arithmetic import Arithmetic
from hodlr.backends.hierarchical._tree import TreeMatrix

M = TypeVar("M", bound=TreeMatrix)

# The backward error above which elimination without pivoting counts as broken down.
_STABLE_ERROR = 1e3 * EPS


class HODLRFactors(Factorization, Generic[M]):
    """What all factorizations share.

    They are truncated at rounding level, as the condition number amplifies their errors.
    """

    def __init__(self, matrix: M) -> None:
        super().__init__(matrix.shape[0], matrix.dtype)
        self._matrix = matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._matrix,)

    @abstractmethod
    def _inverse_factors(self) -> Term:
        """Return the inverse as a product."""

    @abstractmethod
    def slogdet(self) -> tuple[Any, float]:
        """Return the sign and the logarithm of the determinant."""

    def inverse(self, tol: float) -> M:
        """Return the inverse, truncated to `tol`."""
        return self._product(self._inverse_factors(), tol, self._matrix.hermitian)

    def _product(self, term: Term, tol: float, hermitian: bool = False) -> M:
        return self._matrix._like(
            Arithmetic.like(self._matrix).combine([term], tol, hermitian), tol
        )

    def solve(self, b: Any, *, adjoint: bool = False) -> Any:
        """Return ``M⁻¹ b`` or ``M⁻ᴴ b``: an array for an array, otherwise a `HODLRMatrix`."""
        if not is_structured(b):
            return super().solve(b, adjoint=adjoint)
        b = as_operand(b)
        if b.shape[0] != self.size:
            raise ValueError(f"b must have {self.size} rows, but has shape {b.shape}.")
        sign, *factors = self._kept_inverse_factors
        if adjoint:
            factors = [factor.H for factor in reversed(factors)]
        return self._product((sign, *factors, b), min(self._matrix.tol, b.tol))

    @cached_property
    def _kept_inverse_factors(self) -> Term:
        return self._inverse_factors()

    def _diagonal(self, triangle: _core.Triangle) -> Array:
        return self._matrix._like(triangle.node(False)).diagonal()


def _log_product(values: Array) -> tuple[Any, float]:
    sizes = np.abs(values)
    if not sizes.all():
        return values.dtype.type(0), -np.inf
    sign = np.prod(values / sizes)
    return sign / abs(sign), float(np.log(sizes).sum())


class LU(HODLRFactors[M]):
    """``M = l @ u``, where `l` is lower triangular but for row swaps inside its leaves."""

    def __init__(self, matrix: M) -> None:
        super().__init__(matrix)
        self._left, self._right = _core.triangular_factors(matrix._node, False, ROUNDING_TOL)

    @property
    def l(self) -> M:  # noqa: E743
        """The left factor."""
        return self._matrix._like(self._left.node(True))

    @property
    def u(self) -> M:
        """The upper triangular factor."""
        return self._matrix._like(self._right.node(False).adjoint())

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        first, second = (self._right, self._left) if adjoint else (self._left, self._right)
        return second.solve(first.solve(b, False), True)

    def _inverse_factors(self) -> Term:
        like = self._matrix._like
        return 1, like(self._right.inverse()).H, like(self._left.inverse())

    def slogdet(self) -> tuple[Any, float]:
        sign, log = _log_product(self._diagonal(self._right).conj())
        return sign * (-1) ** self._left.swaps(), log


class Cholesky(HODLRFactors[M]):
    """``M = l @ l.H``."""

    _sign = 1

    def __init__(self, matrix: M) -> None:
        super().__init__(matrix)
        if not matrix.hermitian and (matrix - matrix.H).norm() > 10 * matrix.tol * matrix.norm():
            raise not_definite()
        node = matrix._node if self._sign == 1 else matrix.scaled(-1.0)._node
        self._lower, _ = _core.triangular_factors(node, True, ROUNDING_TOL)

    @property
    def l(self) -> M:  # noqa: E743
        """The lower triangular factor."""
        return self._matrix._like(self._lower.node(False))

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        x = self._lower.solve(self._lower.solve(b, False), True)
        return x if self._sign == 1 else -x

    def _inverse_factors(self) -> Term:
        inverse = self._matrix._like(self._lower.inverse())
        return self._sign, inverse.H, inverse

    def slogdet(self) -> tuple[Any, float]:
        log = 2 * _log_product(self._diagonal(self._lower))[1]
        return self.dtype.type(self._sign**self.size), log


class NegatedCholesky(Cholesky[M]):
    """``M = −l @ l.H``."""

    _sign = -1


class QR(HODLRFactors[M]):
    """``M = q @ r``. The unitary factor is kept as ``I − Y T Yᴴ``."""

    def __init__(self, matrix: M) -> None:
        super().__init__(matrix)
        y, t, self._r_adjoint = _core.householder_factors(matrix._node, ROUNDING_TOL)
        self._y, self._t = matrix._like(y), matrix._like(t)

    @cached_property
    def q(self) -> M:
        """The unitary factor."""
        terms = [(1, sparse_identity(self.size)), (-1, self._y, self._t, self._y.H)]
        return self._matrix._like(Arithmetic.like(self._matrix).combine(terms, ROUNDING_TOL))

    @property
    def r(self) -> M:
        """The upper triangular factor."""
        return self._matrix._like(self._r_adjoint.node(False).adjoint())

    def _reflected(self, t: M, x: Array) -> Array:
        return np.asarray(x - self._y.apply(t.apply(self._y.H.apply(x))))

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        if adjoint:
            x = self._r_adjoint.solve(b, False)
            if not np.isfinite(x).all():
                raise singular_matrix()
            return self._reflected(self._t, x)
        return self._r_adjoint.solve(self._reflected(self._t.H, b), True)

    def _inverse_factors(self) -> Term:
        return 1, self._matrix._like(self._r_adjoint.inverse()).H, self.q.H

    def slogdet(self) -> tuple[Any, float]:
        # A reflector with the factor τ ≠ 0 has the determinant −τ / conj(τ).
        taus = self._t.diagonal()
        taus = taus[taus != 0]
        sign, log = _log_product(self._diagonal(self._r_adjoint).conj())
        return sign * np.prod(-taus / taus.conj()), log


class DenseLU(HODLRFactors[M]):
    """LU with full row pivoting, for a matrix that is as good as dense."""

    def __init__(self, matrix: M) -> None:
        super().__init__(matrix)
        getrf = scipy.linalg.get_lapack_funcs("getrf", dtype=matrix.dtype)
        self._lu, self._pivots, info = getrf(matrix.toarray(), overwrite_a=True)
        if info:
            raise singular_matrix()

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        factors = self._lu, self._pivots.copy()
        return np.asarray(scipy.linalg.lu_solve(factors, b, 2 * adjoint, check_finite=False))

    def _inverse_factors(self) -> Term:
        return 1, self.inverse(ROUNDING_TOL)

    def inverse(self, tol: float) -> M:
        matrix, array = self._matrix, self.solve(np.eye(self.size, order="F"))
        array = hermitian_part(array) if matrix.hermitian else array
        return matrix._like(Arithmetic.like(matrix).from_array(array, matrix.hermitian, tol), tol)

    def slogdet(self) -> tuple[Any, float]:
        sign, log = _log_product(self._lu.diagonal())
        return sign * (-1) ** int(np.count_nonzero(self._pivots != np.arange(self.size))), log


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
    try:
        return stable_factors(matrix).slogdet()
    except SingularError:
        return matrix.dtype.type(0), -np.inf
