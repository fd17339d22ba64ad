"""Dense sums and products with about twice the digits, for residuals that cancel."""

from typing import NamedTuple

import numpy as np

from hodlr._formats.low_rank import LowRank
from hodlr._matrix.arrays import adjoint, matmul
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array, Sparse

# Each slice gains over 20 bits. From this size on the second is not worth its three products.
_ONE_SLICE = 1024


def _powers_of_two(sizes: Array) -> Array:
    """Return the least powers of two above `sizes`, and 0 for 0."""
    return np.asarray(np.ldexp(np.sign(sizes), np.frexp(sizes)[1]))


def _head(values: Array, largest: Array, bits: int) -> Array:
    """Round `values` to multiples of ``2**-bits`` times a power of two above `largest`."""
    pivot: Array = _powers_of_two(largest) * (0.75 * 2.0 ** (53 - bits))
    pivot = pivot * (1 + 1j) if values.dtype.kind == "c" else pivot
    return np.asarray((values + pivot) - pivot)


def _row_head(a: Array | Sparse, bits: int) -> Array | Sparse:
    if isinstance(a, np.ndarray):
        return _head(a, abs(a).max(axis=1, keepdims=True), bits)
    head, largest = a.copy(), abs(a).max(axis=1).toarray().ravel()
    head.data = _head(a.data, np.repeat(largest, np.diff(a.indptr)), bits)
    return head


def _times(a: Array | Sparse, b: Array) -> Array:
    return matmul(a, b) if isinstance(a, np.ndarray) else np.asarray(a @ b)


def _product(a: Array | Sparse, b: Array) -> "Twofold":
    """Multiply slices so short that BLAS makes no error, after Ozaki, Ogita, Oishi and Rump."""
    if not (a.size and b.size):
        return Twofold(_times(a, b))
    # A slice is relative to its row or column, so those of graded factors are evened first.
    units = _powers_of_two(abs(b).max(axis=1))
    a = a * units if isinstance(a, np.ndarray) else a.multiply(units).tocsr()
    bits, depth = (51 - len(b).bit_length()) // 2, 1 if len(b) >= _ONE_SLICE else 2
    heads, rests = [], [b / np.where(units > 0, units, 1)[:, None]]
    for _ in range(depth):
        heads.append(_head(rests[-1], abs(rests[-1]).max(axis=0), bits))
        rests.append(rests[-1] - heads[-1])
    exact, low = [], np.zeros(())
    for left in range(depth, 0, -1):
        head = _row_head(a, bits)
        exact += [Twofold(_times(head, other)) for other in heads[:left]]
        a, low = a - head, low + _times(head, rests[left])
    return sum(exact, Twofold(low + _times(a, rests[0])))


class Twofold(NamedTuple):
    """The unevaluated sum ``high + low``. None stands for zero."""

    high: Array
    low: Array | None = None

    @classmethod
    def of(cls, matrix: StructuredMatrix) -> "Twofold":
        """Return the entries of a matrix of any format."""
        if isinstance(matrix, LowRank):
            return _product(matrix.u, adjoint(matrix.v))
        return cls(matrix.toarray())

    @property
    def H(self) -> "Twofold":
        """The conjugate transpose."""
        return Twofold(adjoint(self.high), None if self.low is None else adjoint(self.low))

    def __neg__(self) -> "Twofold":
        return Twofold(-self.high, None if self.low is None else -self.low)

    def __add__(self, other: "Twofold") -> "Twofold":  # type: ignore[override]
        total = self.high + other.high
        part = total - self.high
        low = (self.high - (total - part)) + (other.high - part)
        for own in (self.low, other.low):
            low = low if own is None else low + own
        high = total + low
        return Twofold(high, low - (high - total))

    def __sub__(self, other: "Twofold") -> "Twofold":
        return self + -other

    def __matmul__(self, other: "Twofold") -> "Twofold":
        """Multiply; `high` may be sparse."""
        total = _product(self.high, other.high)
        for left, right in ((self.high, other.low), (self.low, other.high)):
            total = total if left is None or right is None else total + Twofold(_times(left, right))
        return total

    def between(self, left: StructuredMatrix | None, right: StructuredMatrix | None) -> "Twofold":
        """Return ``left · self · right``, where None stands for the identity."""
        result = self if right is None else self.H.between(right.H, None).H
        if left is None:
            return result
        sparse = left.tosparse()
        if sparse is not None and 16 * sparse.nnz < left.shape[0] * left.shape[1] > 4096:
            return Twofold(sparse) @ result
        return Twofold.of(left) @ result
