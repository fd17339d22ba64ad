"""Banded sums and factors that keep the digits which double precision would lose."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from hodlr._elimination.banded import substitute
from hodlr._formats.sparse import SparseMatrix
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array, Sparse

# Elimination without pivoting is stable unless its multipliers outgrow this.
_LARGEST_GROWTH = 100


class RoundedSparse(SparseMatrix):
    """A sum that has been rounded, with the `tail` that makes it exact."""

    def __init__(self, rounded: SparseMatrix, tail: SparseMatrix) -> None:
        super().__init__(rounded._csr, rounded.hermitian)
        self.tail = tail

    def __reduce__(self) -> tuple[Any, ...]:
        return RoundedSparse, (SparseMatrix(self._csr, self.hermitian), self.tail)

    @cached_property
    def _adjoint(self) -> SparseMatrix:
        return RoundedSparse(SparseMatrix(self._csr).H, self.tail.H)

    def scaled(self, factor: complex) -> SparseMatrix:
        rounded = super().scaled(factor)
        return RoundedSparse(rounded, self.tail.scaled(factor)) if factor == -1 else rounded


def rearranged(
    matrix: StructuredMatrix, move: Callable[[Sparse], Sparse], added: Sparse | None = None
) -> SparseMatrix:
    """Return a sparse `matrix` with its entries, and any tail, moved alike; and then `added`."""
    csr = move(matrix.tosparse())
    csr = scipy.sparse.csr_array(csr if added is None else csr + added).sorted_indices()
    moved = SparseMatrix(csr, matrix.hermitian)
    if isinstance(matrix, RoundedSparse):
        return RoundedSparse(moved, rearranged(matrix.tail, move))
    return moved


def padded_band(matrix: SparseMatrix, width: int, dtype: np.dtype[np.generic]) -> Array:
    """Return the band storage with `width` diagonals on each side."""
    lower, upper = matrix.bandwidth
    if lower == upper == width and matrix.dtype == dtype:
        return matrix.band
    band = np.zeros((2 * width + 1, matrix.shape[1]), dtype, order="F")
    band[width - upper : width + lower + 1] = matrix.band
    return band


def _halves(x: Array | float) -> tuple[Array | float, Array | float]:
    big = 134217729.0 * x
    high = big - (big - x)
    return high, x - high


def _exact_product(weight: float, band: Array) -> tuple[Array, Array]:
    """Return the rounded product and its error, by Dekker's halves of 26 bits."""
    (w1, w2), (b1, b2), product = _halves(weight), _halves(band), weight * band
    return product, ((w1 * b1 - product) + w1 * b2 + w2 * b1) + w2 * b2


def _from_band(band: Array, hermitian: bool) -> SparseMatrix:
    offsets, shape = np.arange(len(band))[::-1] - len(band) // 2, (band.shape[1],) * 2
    csr = scipy.sparse.dia_array((band, offsets), shape).tocsr()
    csr.eliminate_zeros()
    return SparseMatrix(csr.sorted_indices(), hermitian)


def exact_sum(alpha: float, a: SparseMatrix, beta: float, e: SparseMatrix) -> SparseMatrix:
    """Return ``alpha·A + beta·E`` for two bands, with a tail unless no digit is lost."""
    width, dtype = max(*a.bandwidth, *e.bandwidth), np.result_type(a.dtype, e.dtype)
    (first, tail), (second, other_tail) = (
        _exact_product(weight, padded_band(matrix, width, dtype))
        for weight, matrix in ((alpha, a), (beta, e))
    )
    total = first + second
    part = total - first
    tail += other_tail + ((first - (total - part)) + (second - part))
    for weight, matrix in ((alpha, a), (beta, e)):
        if isinstance(matrix, RoundedSparse):
            tail += weight * padded_band(matrix.tail, width, dtype)
    rounded = _from_band(total, a.hermitian and e.hermitian)
    # A tail where the sum has cancelled would lie outside its band.
    tail[total == 0] = 0
    return RoundedSparse(rounded, _from_band(tail, rounded.hermitian)) if tail.any() else rounded


class AccurateFactors(Factorization):
    """``L · diag(pivots) · U``, from `eliminate`."""

    def __init__(self, factors: Array, hermitian: bool) -> None:
        super().__init__(factors.shape[1], factors.dtype)
        self.pivots, self._factors, self._hermitian = factors[len(factors) // 2], factors, hermitian

    @property
    def is_stable(self) -> bool:
        """Whether the want of pivoting has done no harm."""
        signs = np.sign(self.pivots.real)
        if not signs[0] or (signs != signs[0]).any():
            return False
        if self._hermitian:
            return True
        upper, lower = np.split(np.delete(self._factors, len(self._factors) // 2, axis=0), 2)
        return bool(abs(upper).max() * abs(lower).max() <= _LARGEST_GROWTH)

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        return substitute(self._factors, b, adjoint)
