"""The interface that every matrix format implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import scipy.sparse

from hodlr._matrix import norms as _norms
from hodlr._matrix import operators as _operators
from hodlr._matrix.checks import as_array, check_square, check_tol
from hodlr._matrix.factorization import Factorization, singular_matrix
from hodlr._matrix.indexing import index
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL, Array, Indices, Sparse
from hodlr._runtime.memory import require_memory

_ENTRY_CHUNK = 256

#: ``(alpha, F1, …, Fp)`` stands for ``alpha · F1 ⋯ Fp``, with at least one factor.
Term: TypeAlias = tuple[Any, ...]


class Backend(ABC):
    """A storage format with its settings: it makes matrices and does their arithmetic.

    Implement `convert` and `combine`. Backends are immutable and must pickle.

    Attributes
    ----------
    name : str
        What ``info.backend`` reports.
    priority : int
        An operation on two formats gives the one of higher priority.
    threaded_blas : bool
        Whether the blocks are large enough for threaded BLAS. If not, solves hold
        BLAS to one thread.

    Examples
    --------
    >>> import hodlr
    >>> backend = hodlr.DenseBackend()
    >>> m = hodlr.DenseMatrix([[1.0, 2.0], [0.0, 1.0]])
    >>> backend.combine([(1, m, m), (-2, m)]).toarray()
    array([[-1.,  0.],
           [ 0., -1.]])
    """

    name: ClassVar[str]
    priority: ClassVar[int] = 5
    threaded_blas: ClassVar[bool] = False

    @abstractmethod
    def convert(self, matrix: "StructuredMatrix", tol: float = DEFAULT_TOL) -> "StructuredMatrix":
        """Return any `matrix` in this format, to relative accuracy `tol`.

        The result is `hermitian` if `matrix` is. A matrix that is already in this
        format, with these settings, comes back as it is.
        """

    @abstractmethod
    def combine(
        self, terms: Sequence[Term], tol: float = DEFAULT_TOL, *, hermitian: bool = False
    ) -> "StructuredMatrix":
        """Return the sum of the products ``alpha · F1 ⋯ Fp``, truncated once to `tol`.

        The factors have matching shapes and any format. With `hermitian` the caller
        promises a Hermitian sum, and the result is marked and stored as one.
        """

    def identity(self, size: int) -> "StructuredMatrix":
        """Return the identity matrix."""
        from hodlr._matrix.sparse import sparse_identity

        return self.convert(sparse_identity(size))

    def fused(self, operation: str) -> Any:
        """Return this format's own kernel for `operation`, or None if it has none.

        A method asks by name, and does the same work through the interface otherwise.
        """
        return None


class StructuredMatrix(ABC):
    """An immutable matrix of ``float64`` or ``complex128`` in some storage format.

    It supports ``+``, ``-``, ``@``, integer ``**``, scalar ``*`` and ``/``, NumPy-style
    indexing and `numpy.asarray`, and passes to `scipy.sparse.linalg` as an operator.
    An operation with a NumPy array gives an array; any other gives a structured matrix,
    truncated to the smaller `tol` of the operands.

    Examples
    --------
    >>> import hodlr
    >>> m = hodlr.HODLRMatrix.from_dense([[2.0, 1.0], [1.0, 2.0]], leaf_size=1)
    >>> (m @ m - 4 * m).toarray().round(12) + 0
    array([[-3.,  0.],
           [ 0., -3.]])
    """

    # NumPy then leaves ``array @ matrix`` and the like to us.
    __array_ufunc__ = None
    ndim = 2

    # What a format implements.

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]:
        """``float64`` or ``complex128``."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The size of every buffer kept alive, a shared one once."""

    @property
    @abstractmethod
    def hermitian(self) -> bool:
        """Whether the matrix is known to be Hermitian."""

    @property
    @abstractmethod
    def backend(self) -> Backend:
        """The backend that does this matrix's arithmetic."""

    @property
    @abstractmethod
    def H(self) -> "StructuredMatrix":
        """The conjugate transpose."""

    @abstractmethod
    def conj(self) -> "StructuredMatrix":
        """Return the complex conjugate."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return ``self @ x`` for a 2-D ``float64`` or ``complex128`` array that fits."""

    @abstractmethod
    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        """Return a new array of the given rows and columns: any valid, nonnegative indices."""

    @abstractmethod
    def frobenius_norm(self) -> float:
        """Return the Frobenius norm, without overflow or underflow."""

    @abstractmethod
    def inner(self, other: "StructuredMatrix") -> complex:
        """Return ``trace(selfᴴ other)`` for a matrix of the same shape and format."""

    @abstractmethod
    def factorize(self, shift: complex = 0.0, *, definite: bool = False) -> Factorization:
        """Factor ``self + shift·I``, or raise `SingularError`.

        With `definite` the matrix is `hermitian` and `shift` is real, and a sum that is
        not positive definite raises `NotApplicableError`.
        """

    @abstractmethod
    def invert(self, tol: float) -> "StructuredMatrix":
        """Return the inverse of a square matrix, truncated to `tol`, or raise `SingularError`."""

    # What a format may replace.

    @property
    def tol(self) -> float:
        """The relative tolerance to which operators truncate their results."""
        return DEFAULT_TOL

    def entries(self, rows: Indices, columns: Indices) -> Array:
        """Return the entries ``(rows[i], columns[i])``."""
        values = np.empty(rows.size, self.dtype)
        for start in range(0, rows.size, _ENTRY_CHUNK):
            part = slice(start, start + _ENTRY_CHUNK)
            values[part] = self.submatrix(rows[part], columns[part]).diagonal()
        return values

    def tosparse(self) -> Sparse | None:
        """Return a new ``scipy.sparse.csr_array``, or None if the format is not sparse."""
        return None

    @property
    def real(self) -> "StructuredMatrix":
        """The real part, of type ``float64``. A format that is not sparse should replace this."""
        return _operators.real_entries(self) if self.dtype.kind == "c" else self

    def compress(self, tol: float) -> "StructuredMatrix":
        """Return the matrix truncated to the relative tolerance `tol`."""
        return self.backend.combine([(1, self)], check_tol(tol), hermitian=self.hermitian)

    def scaled(self, factor: complex) -> "StructuredMatrix":
        """Return ``factor · self``."""
        hermitian = self.hermitian and factor.imag == 0
        return self.backend.combine([(factor, self)], self.tol, hermitian=hermitian)

    def _rescaled(self, rows: Array, columns: Array) -> "StructuredMatrix":
        """Return ``diag(rows) · self · diag(columns)`` for positive vectors, dropping nothing.

        It is `hermitian` if this matrix is and ``rows is columns``.
        """
        from hodlr._matrix.sparse import SparseMatrix

        left, right = (
            SparseMatrix(scipy.sparse.diags_array(side, format="csr"), True)
            for side in (rows, columns)
        )
        hermitian = self.hermitian and rows is columns
        return self.backend.combine([(1, left, self, right)], ROUNDING_TOL, hermitian=hermitian)

    def _describe(self) -> str:
        """Return the format's own part of `repr`, such as ``', rank 3'``."""
        return ""

    def _form_array(self) -> Array:
        return self.submatrix(np.arange(self.shape[0]), np.arange(self.shape[1]))

    # What follows from the above.

    @property
    def T(self) -> "StructuredMatrix":
        """The transpose."""
        return self.H.conj() if self.dtype.kind == "c" else self.H

    def toarray(self) -> Array:
        """Return a new dense array, or raise `MemoryError` if it cannot fit."""
        rows, columns = self.shape
        require_memory(
            rows * columns * self.dtype.itemsize,
            f"A dense {rows} × {columns} array",
            "Index the entries that you need, or multiply by vectors.",
        )
        return self._form_array()

    def diagonal(self, offset: int = 0) -> Array:
        """Return the diagonal that lies `offset` above the main one."""
        first_row, first_column = max(0, -offset), max(0, offset)
        steps = np.arange(min(self.shape[0] - first_row, self.shape[1] - first_column))
        return self.entries(first_row + steps, first_column + steps)

    def trace(self) -> Any:
        """Return the sum of the diagonal."""
        return self.diagonal().sum()

    def norm(self, ord: Any = "fro") -> float:
        """Return the norm ``"fro"`` (or None), 2, 1 or ``inf``.

        Above 256 rows the 2-norm is a Lanczos estimate from below, good to four digits
        or more. The 1- and ∞-norms visit every entry unless the format is sparse.
        """
        if ord not in ("fro", None, 1, 2, np.inf):
            raise ValueError(f"ord must be 'fro', 1, 2 or inf, not {ord!r}.")
        if 0 in self.shape:
            return 0.0
        if ord in ("fro", None):
            return self.frobenius_norm()
        if ord == 2:
            return _norms.spectral_norm(self)
        return _norms.largest_column_sum(self if ord == 1 else self.H)

    def inv(self) -> "StructuredMatrix":
        """Return the inverse, or raise `SingularError`."""
        check_square(self.shape, "A matrix to invert")
        if self.shape[0] == 0:
            return self
        inverse = self.invert(self.tol)
        # The Frobenius norms are cheaper, and clear all but a nearly singular matrix.
        if not EPS * self.frobenius_norm() * inverse.frobenius_norm() < 1:
            self._check_condition(_norms.estimate_norm(inverse))
        return inverse

    def solve(self, b: Any) -> Any:
        """Return ``self⁻¹ b``: an array for an array, otherwise a structured matrix."""
        check_square(self.shape, "A matrix to solve with")
        if _operators.is_structured(b):
            return self.inv() @ b
        if self.shape[0] == 0:
            return self @ as_array(b, "b", (1, 2))
        factors = self.factorize()
        self._check_condition(
            _norms.operator_norm(
                factors.solve,
                lambda x: factors.solve(x, adjoint=True),
                self.shape[0],
                self.dtype,
                steps=2,
            )
        )
        return factors.solve(b)

    def _check_condition(self, inverse_norm: float) -> None:
        if not EPS * _norms.estimate_norm(self) * inverse_norm < 1:
            raise singular_matrix()

    def matvec(self, x: Any) -> Any:
        """Return ``self @ x``, for `scipy.sparse.linalg`."""
        return self @ x

    def rmatvec(self, x: Any) -> Any:
        """Return ``self.H @ x``, for `scipy.sparse.linalg`."""
        return self.H @ x

    matmat = matvec
    rmatmat = rmatvec

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if _operators.is_asked_by_sparse_product():
            return _operators.OPAQUE
        if copy is False:
            raise ValueError("A structured matrix cannot become an array without a copy.")
        return np.asarray(self.toarray(), dtype)

    def __getitem__(self, key: Any) -> Any:
        return index(self, key)

    def __repr__(self) -> str:
        kind = f"{self.dtype}, Hermitian" if self.hermitian else f"{self.dtype}"
        size = f"{self.shape[0]}x{self.shape[1]}"
        return f"<{type(self).__name__} {size} {kind}{self._describe()}>"

    def __add__(self, other: Any) -> Any:
        return _operators.add(self, other, 1, 1)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return _operators.add(self, other, 1, -1)

    def __rsub__(self, other: Any) -> Any:
        return _operators.add(self, other, -1, 1)

    def __neg__(self) -> "StructuredMatrix":
        return self.scaled(-1.0)

    def __pos__(self) -> "StructuredMatrix":
        return self

    def __mul__(self, factor: complex) -> "StructuredMatrix":
        return self.scaled(_operators.as_scalar(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "StructuredMatrix":
        return self * (1 / _operators.as_scalar(divisor))

    def __matmul__(self, other: Any) -> Any:
        return _operators.multiply(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _operators.multiply_from_left(self, other)

    def __pow__(self, exponent: int) -> "StructuredMatrix":
        return _operators.power(self, exponent)
