"""Unitary reductions of dense matrices, and changes of basis."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from hodlr._matrix.arrays import UNBROKEN_FLOPS, adjoint, hermitian_part, matmul
from hodlr._runtime.aliases import Array
from hodlr._runtime.errors import ConvergenceError


class Reduction(NamedTuple):
    """``M = U T Uᴴ``. `t` is upper (quasi-)triangular, or the 1-D spectrum of a Hermitian M."""

    t: Array
    u: Array

    def of_adjoint(self) -> "Reduction":
        """Return the reduction of ``Mᴴ``: reversing the basis makes ``Tᴴ`` upper again."""
        if self.t.ndim == 1:
            return self
        return Reduction(adjoint(self.t)[::-1, ::-1], np.asfortranarray(self.u[:, ::-1]))

    def triangular(self, is_complex: bool) -> "Reduction":
        """Return the reduction with a 2-D `t`, and without 2 × 2 blocks if `is_complex`."""
        if self.t.ndim == 1:
            return Reduction(np.diag(self.t.astype(complex if is_complex else float)), self.u)
        if is_complex and self.t.dtype.kind != "c":
            return Reduction(*scipy.linalg.rsf2csf(self.t, self.u, check_finite=False))
        return self


def _is_tridiagonal(array: Array) -> bool:
    return len(array) > 1 and int(max(scipy.linalg.bandwidth(array))) <= 1


def reduce_matrix(array: Array, hermitian: bool) -> Reduction:
    """Return the eigendecomposition or the Schur form of `array`, which may be overwritten."""
    if not hermitian:
        return Reduction(*scipy.linalg.schur(array, overwrite_a=True, check_finite=False))
    # Wider bands gain nothing: their drivers build the vectors by slow plane rotations.
    if _is_tridiagonal(array):
        values, vectors, info = _tridiagonal(array.diagonal().real, array.diagonal(-1))
    else:
        driver = lapack.zheevd if array.dtype.kind == "c" else lapack.dsyevd
        size = array.shape[0]
        # The wrapper's default workspace is too small for blocked code.
        lwork = (1 if array.dtype.kind == "c" else 2) * size * size + 80 * size + 4200
        values, vectors, info = driver(array, lower=1, lwork=lwork, overwrite_a=True)
    if info:
        raise ConvergenceError('LAPACK found no eigendecomposition. Try method="sign".')
    return Reduction(values, vectors)


def _tridiagonal(diagonal: Array, below: Array) -> tuple[Array, Array, int]:
    is_complex = below.dtype.kind == "c"
    beside = np.abs(below) if is_complex else below
    if hasattr(lapack, "dstevd"):
        values, vectors, info = lapack.dstevd(diagonal, beside)
    else:  # Older SciPy reaches the same algorithm through the band driver.
        values, vectors, info = lapack.dsbevd([diagonal, np.append(beside, 0)], lower=1)
    if is_complex:
        # A diagonal unitary matrix made the off-diagonal real.
        phases = np.cumprod(np.append(1, np.exp(1j * np.angle(below))))
        vectors = (phases / np.abs(phases))[:, None] * vectors
    return values, vectors, info


def change_basis(u: Array, c: Array, v: Array, *, back: bool, hermitian: bool) -> Array:
    """Return ``Uᴴ C V``, or ``U C Vᴴ`` if `back`. With `hermitian`, C is so and V is U."""
    if not hermitian or len(c) ** 3 > UNBROKEN_FLOPS:
        left, right = (u, adjoint(v)) if back else (adjoint(u), v)
        changed = matmul(matmul(left, c), right)
        return hermitian_part(changed) if hermitian else changed
    # With C = L + Lᴴ, a triangular product and a rank-2k update save a quarter of the work.
    is_complex = "c" in (u.dtype.kind, c.dtype.kind)
    trmm, rank_2k = (blas.ztrmm, blas.zher2k) if is_complex else (blas.dtrmm, blas.dsyr2k)
    half = np.array(c, order="F")
    _halve_diagonal(half)
    product = trmm(1.0, half, u, side=back, lower=1)
    del half
    triangle = rank_2k(1.0, product, u, trans=0 if back else 2, lower=1)
    del product
    _halve_diagonal(triangle)
    return np.asarray(triangle + adjoint(triangle))


def _halve_diagonal(array: Array) -> None:
    np.einsum("ii->i", array)[:] *= 0.5
