"""Shifts and Hermitian parts of a matrix, formed without loss."""

from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.sparse import sparse_identity
from hodlr._runtime.aliases import ROUNDING_TOL


def shifted(
    matrix: StructuredMatrix, sign: complex, shift: complex, backend: Backend | None = None
) -> StructuredMatrix:
    """Return ``sign·matrix + shift·I`` without loss, on `backend` or in its own format."""
    if backend is not None:
        matrix = backend.convert(matrix, ROUNDING_TOL)
    if shift == 0:
        return matrix if sign == 1 else matrix.scaled(sign)
    terms = [(sign, matrix), (shift, sparse_identity(matrix.shape[0]))]
    hermitian = matrix.hermitian and sign.imag == 0 and shift.imag == 0
    return (backend or matrix.backend).combine(terms, ROUNDING_TOL, hermitian=hermitian)


def real_part(matrix: StructuredMatrix) -> StructuredMatrix:
    """Return ``(M + Mᴴ) / 2``, whose spectrum spans the real parts of the field of values."""
    if matrix.hermitian:
        return matrix
    return matrix.backend.combine([(0.5, matrix), (0.5, matrix.H)], ROUNDING_TOL, hermitian=True)


def skew_part(matrix: StructuredMatrix) -> StructuredMatrix:
    """Return ``(M − Mᴴ) / 2``."""
    return matrix.backend.combine([(0.5, matrix), (-0.5, matrix.H)], ROUNDING_TOL)
