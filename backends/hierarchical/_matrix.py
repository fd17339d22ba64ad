"""The HODLR matrix."""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hodlr._matrix.checks import check_square, check_tol
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.operators import as_operand
from hodlr._matrix.sparse import sparse_identity
from hodlr._runtime.aliases import Array, Indices, MatrixLike
from hodlr.backends.hierarchical import _backend, _core, _factors, _serialize
from hodlr.backends.hierarchical._constructors import Constructors
from hodlr.backends.hierarchical._core import Cast, Node
from hodlr.backends.hierarchical._partition import Preferred
from hodlr.backends.hierarchical._spy import draw_blocks


class BlockInfo(NamedTuple):
    """Where a block lies, and its rank; None for a dense leaf."""

    rows: range
    columns: range
    rank: int | None


class HODLRMatrix(Constructors, StructuredMatrix):
    """A matrix that is halved recursively, and whose off-diagonal blocks have low rank.

    Make one with `from_dense`, `from_sparse`, `from_low_rank`, `from_function`,
    `from_toeplitz`, `from_cauchy` or `from_operator`. A Hermitian matrix stores one
    triangle of blocks.

    Examples
    --------
    >>> import hodlr, numpy as np
    >>> x = np.linspace(0, 1, 1000)
    >>> m = hodlr.HODLRMatrix.from_function(lambda s, t: np.exp(-abs(s - t)), x)
    >>> m
    <HODLRMatrix 1000x1000 float64, Hermitian, rank 1, leaf size 128>
    >>> bool(np.allclose(m.solve(m @ x), x))
    True
    """

    _node: Node
    _tol: float
    _leaf_size: int

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Use a constructor such as HODLRMatrix.from_dense or from_sparse.")

    @classmethod
    def _adopt(cls, node: Node, tol: float, leaf_size: int) -> "HODLRMatrix":
        matrix = object.__new__(cls)
        matrix._node, matrix._tol, matrix._leaf_size = node, tol, leaf_size
        return matrix

    def _like(self, node: Node, tol: float | None = None) -> "HODLRMatrix":
        return self._adopt(node, self._tol if tol is None else tol, self._leaf_size)

    def __reduce__(self) -> tuple[Any, ...]:
        return _serialize.from_arrays, (_serialize.to_arrays(self),)

    @property
    def shape(self) -> tuple[int, int]:
        return self._node.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex128 if self._node.is_complex else np.float64)

    @property
    def nbytes(self) -> int:
        return self._node.nbytes()

    @property
    def hermitian(self) -> bool:
        return self._node.hermitian

    @property
    def tol(self) -> float:
        return self._tol

    @property
    def rank(self) -> int:
        """The largest rank of an off-diagonal block."""
        return self._node.rank

    @property
    def leaf_size(self) -> int:
        """The size down to which blocks are halved, unless a partition was given."""
        return self._leaf_size

    @property
    def backend(self) -> "_backend.HODLRBackend":
        preferred = Preferred((self._node.rows, self._node.cols))
        return _backend.HODLRBackend(self._leaf_size, _preferred=preferred)

    @property
    def H(self) -> "HODLRMatrix":
        return self if self.hermitian else self._like(self._node.adjoint())

    def _cast(self, how: Cast) -> "HODLRMatrix":
        return self._like(_core.converted(self._node, how, self._tol))

    def conj(self) -> "HODLRMatrix":
        return self._cast(Cast.CONJUGATE) if self._node.is_complex else self

    @property
    def real(self) -> "HODLRMatrix":
        """The real part."""
        return self._cast(Cast.REAL_PART) if self._node.is_complex else self

    @property
    def imag(self) -> "HODLRMatrix":
        """The imaginary part."""
        if self._node.is_complex:
            return self._cast(Cast.IMAGINARY_PART)
        zero = LowRank(*(np.zeros((size, 0)) for size in self.shape))
        return self.backend.convert(zero, self._tol)

    def scaled(self, factor: complex) -> "HODLRMatrix":
        node = self.backend._node(self, bool(np.iscomplexobj(factor)))
        return self._like(_core.times_scalar(node, factor))

    def _rescaled(self, rows: Array, columns: Array) -> "HODLRMatrix":
        return self._like(_core.times_diagonals(self._node, rows, columns))

    def apply(self, x: Array) -> Array:
        if x.dtype.kind == "c" and not self._node.is_complex:
            real, imaginary = np.hsplit(self.apply(np.hstack([x.real, x.imag])), 2)
            return np.asarray(real + 1j * imaginary)
        return _core.times_array(self._node, x)

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        return _core.submatrix(self._node, rows, columns)

    def entries(self, rows: Indices, columns: Indices) -> Array:
        return _core.entries(self._node, rows, columns)

    def _form_array(self) -> Array:
        return _core.to_dense(self._node)

    def frobenius_norm(self) -> float:
        return _core.frobenius_norm(self._node)

    def _with(self, other: StructuredMatrix) -> tuple[Node, Node]:
        """Return both matrices in this one's partition and in common arithmetic."""
        backend, is_complex = self.backend, "c" in (self.dtype.kind, other.dtype.kind)
        return backend._node(self, is_complex), backend._node(other, is_complex)

    def inner(self, other: StructuredMatrix) -> complex:
        return _core.inner_product(*self._with(other))

    def compress(self, tol: float) -> "HODLRMatrix":
        """Return the matrix with each block truncated to `tol`, by SVD."""
        node, tol = self._node, check_tol(tol)
        kind = node.is_complex, node.hermitian
        return self._like(
            _core.sum_of_products([(1, [node])], [], node.rows, node.cols, *kind, tol, True, True),
            tol,
        )

    def multiply(self, other: MatrixLike) -> "HODLRMatrix":
        """Return the elementwise product with a matrix of the same shape.

        Examples
        --------
        >>> import hodlr
        >>> m = hodlr.HODLRMatrix.from_dense([[1, 2], [3, 4]], leaf_size=1)
        >>> m.multiply(m).toarray()
        array([[ 1.,  4.],
               [ 9., 16.]])
        """
        other = as_operand(other)
        if other.shape != self.shape:
            raise ValueError(f"Cannot multiply the entries of shapes {self.shape}, {other.shape}.")
        tol = min(self._tol, other.tol)
        return self._like(_core.entrywise_product(*self._with(other), tol), tol)

    def tril(self, k: int = 0) -> "HODLRMatrix":
        """Return the entries on and below diagonal `k`, as `numpy.tril` does."""
        return self._like(_core.lower_triangle(self._node, operator.index(k), self._tol))

    def triu(self, k: int = 0) -> "HODLRMatrix":
        """Return the entries on and above diagonal `k`, as `numpy.triu` does."""
        return self.H.tril(-operator.index(k)).H

    def _shifted(self, shift: complex) -> "HODLRMatrix":
        if shift == 0:
            return self
        terms = [(1, self), (shift, sparse_identity(self.shape[0]))]
        return self.backend.combine(terms, self._tol, hermitian=self.hermitian and not shift.imag)

    def factorize(self, shift: complex = 0.0, *, definite: bool = False) -> Factorization:
        matrix = self._shifted(shift)
        return _factors.Cholesky(matrix) if definite else _factors.stable_factors(matrix)

    def invert(self, tol: float) -> "HODLRMatrix":
        return _factors.stable_factors(self).inverse(tol)

    def lu(self) -> "_factors.LU":
        """Return the factorization ``l @ u``, with rows pivoted inside the leaves.

        Like those of `cholesky` and `qr`, the result has ``solve(b, adjoint=False)``, for
        arrays and structured matrices, and ``slogdet()``.

        Raises
        ------
        NotApplicableError
            If a leading block is singular or nearly so; `qr` has no such limit.

        Examples
        --------
        >>> import hodlr
        >>> factors = hodlr.HODLRMatrix.from_dense([[2, 1], [4, 5]], leaf_size=1).lu()
        >>> factors.u.toarray(), factors.solve([3, 9])
        (array([[2., 1.],
               [0., 3.]]), array([1., 1.]))
        """
        return _factors.checked_lu(self._factorable())

    def cholesky(self) -> "_factors.Cholesky":
        """Return the factorization ``l @ l.H`` of a Hermitian positive definite matrix.

        Examples
        --------
        >>> import hodlr
        >>> hodlr.HODLRMatrix.from_dense([[4, 2], [2, 2]], leaf_size=1).cholesky().l.toarray()
        array([[2., 0.],
               [1., 1.]])
        """
        return _factors.Cholesky(self._factorable())

    def qr(self) -> "_factors.QR":
        """Return the Householder factorization ``q @ r`` of a square matrix.

        Examples
        --------
        >>> import hodlr
        >>> hodlr.HODLRMatrix.from_dense([[0, 2], [4, 0]], leaf_size=1).qr().solve([2, 8])
        array([2., 1.])
        """
        return _factors.QR(self._factorable())

    def slogdet(self) -> tuple[Any, float]:
        """Return the sign and the logarithm of the determinant, as `numpy.linalg.slogdet` does."""
        check_square(self.shape, "A matrix with a determinant")
        return _factors.slogdet(self)

    def _factorable(self) -> "HODLRMatrix":
        check_square(self.shape, "A matrix to factor")
        if self.shape[0] == 0:
            raise ValueError("An empty matrix has no factors.")
        return self

    def blocks(self) -> Iterator[BlockInfo]:
        """Yield ``(rows, columns, rank)`` for the blocks of both triangles; leaves have no rank.

        Examples
        --------
        >>> import hodlr
        >>> m = hodlr.HODLRMatrix.from_dense([[1, 0], [3, 4]], leaf_size=1)
        >>> [block.rank for block in m.blocks()]
        [0, 1, None, None]
        """
        return _blocks(self._node, range(self.shape[0]), range(self.shape[1]))

    def spy(self, ax: Any = None) -> Any:
        """Draw the blocks with their ranks on a Matplotlib axis, and return the axis.

        Examples
        --------
        >>> import hodlr
        >>> from matplotlib.figure import Figure
        >>> hodlr.gallery.laplace(512).c.spy(Figure().subplots()).get_xlabel()
        'column'
        """
        return draw_blocks(self, ax)

    def _describe(self) -> str:
        return f", rank {self.rank}, leaf size {self._leaf_size}"


def _blocks(node: Node, rows: range, columns: range) -> Iterator[BlockInfo]:
    if node.is_leaf:
        yield BlockInfo(rows, columns, None)
        return
    first, upper, lower, second = node.parts()
    down, right = first.shape
    yield BlockInfo(rows[:down], columns[right:], upper.rank)
    yield BlockInfo(rows[down:], columns[:right], lower.rank)
    yield from _blocks(first, rows[:down], columns[:right])
    yield from _blocks(second, rows[down:], columns[right:])
