"""Factorizations of shifted sparse matrices: LAPACK for bands, SuperLU for the rest."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import get_lapack_funcs

from hodlr._matrix.factorization import Factorization, not_definite, singular_matrix
from hodlr._runtime.aliases import Array, Sparse
from hodlr._runtime.memory import require_memory


def band_storage(csr: Sparse, lower: int, upper: int) -> Array:
    """Return the diagonals of `csr`, with entry ``(i, j)`` at ``[upper + i − j, j]``."""
    shape = (lower + upper + 1, csr.shape[1])
    require_memory(
        shape[0] * shape[1] * csr.dtype.itemsize,
        f"A band of {shape[0]} diagonals",
        "Reorder the matrix to narrow its band.",
    )
    rows = np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    band = np.zeros(shape, csr.dtype, order="F")
    band[upper + rows - csr.indices, csr.indices] = csr.data
    return band


class BandFactors(Factorization):
    """LU or Cholesky factors of ``M + shift·I``, from `band_storage`."""

    def __init__(
        self, band: Array, bandwidth: tuple[int, int], shift: complex, definite: bool
    ) -> None:
        super().__init__(band.shape[1], np.result_type(band, shift))
        lower, upper = self._bandwidth = bandwidth
        diagonal = band[upper] + shift
        is_tridiagonal = bandwidth == (1, 1) and self.size > 2
        self._kind = ("pt", "gt", "pb", "gb")[2 * (not is_tridiagonal) + (not definite)]
        factor, self._solve = get_lapack_funcs(
            (self._kind + "trf", self._kind + "trs"), dtype=self.dtype
        )
        if self._kind == "pt":
            *self._factors, info = factor(diagonal.real, band[0, 1:])
        elif self._kind == "gt":
            *self._factors, info = factor(band[2, :-1], diagonal, band[0, 1:])
        elif self._kind == "pb":
            triangle = np.array(band[upper:], self.dtype, order="F")
            triangle[0] = diagonal
            *self._factors, info = factor(triangle, lower=1, overwrite_ab=1)
        else:
            padded = np.zeros((2 * lower + upper + 1, self.size), self.dtype, order="F")
            padded[lower:] = band
            padded[lower + upper] = diagonal
            *self._factors, info = factor(padded, lower, upper, overwrite_ab=1)
        if info:
            raise not_definite() if definite else singular_matrix()

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        """Return ``M⁻¹ b`` or ``M⁻ᴴ b``."""
        if self._kind == "pt":
            x, info = self._solve(*self._factors, b)
        elif self._kind == "gt":
            x, info = self._solve(*self._factors, b, trans="C" if adjoint else "N")
        elif self._kind == "pb":
            x, info = self._solve(*self._factors, b, lower=1)
        else:
            factors, pivots = self._factors
            x, info = self._solve(factors, *self._bandwidth, b, pivots, trans=2 * adjoint)
        if info:
            raise singular_matrix()
        return np.asarray(x)


class GeneralFactors(Factorization):
    """SuperLU's factors of ``M + shift·I``."""

    def __init__(self, csr: Sparse, shift: complex, definite: bool) -> None:
        shifted = scipy.sparse.csc_array(csr + shift * scipy.sparse.eye_array(csr.shape[0]))
        super().__init__(csr.shape[0], shifted.dtype)
        shifted.indices = shifted.indices.astype(np.intc)
        shifted.indptr = shifted.indptr.astype(np.intc)
        # With diagonal pivots alone, the signs of the pivots give the inertia.
        options = {"SymmetricMode": True, "DiagPivotThresh": 0.0, "ColPerm": "MMD_AT_PLUS_A"}
        try:
            self._lu = scipy.sparse.linalg.splu(shifted, options=options if definite else {})
        except RuntimeError:
            raise (not_definite() if definite else singular_matrix()) from None
        if definite and not (
            np.array_equal(self._lu.perm_r, self._lu.perm_c)
            and (self._lu.U.diagonal().real > 0).all()
        ):
            raise not_definite()

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        """Return ``M⁻¹ b`` or ``M⁻ᴴ b``."""
        return np.asarray(self._lu.solve(b, "H" if adjoint else "N"))
