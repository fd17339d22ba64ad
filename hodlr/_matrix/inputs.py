"""The conversion of a user's matrix, in any form, to the interface."""

import scipy.sparse

from hodlr._matrix.checks import as_array, as_csr, check_square
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.sparse import SparseMatrix
from hodlr._runtime.aliases import Array, MatrixLike
from hodlr.backends.dense import DenseMatrix


def as_matrix(value: MatrixLike, name: str) -> StructuredMatrix:
    """Check `value` and return it as a matrix of its natural format.

    A matrix that is Hermitian up to rounding is marked as Hermitian.
    """
    if isinstance(value, StructuredMatrix):
        return value
    if scipy.sparse.issparse(value):
        return SparseMatrix.detect(as_csr(value, name))
    array = as_array(value, name, (0, 2))
    return DenseMatrix(array.reshape(array.shape or (1, 1)))


def as_coefficient(value: MatrixLike, name: str) -> StructuredMatrix:
    """Check a square matrix."""
    matrix = as_matrix(value, name)
    check_square(matrix.shape, name)
    return matrix


def as_right_hand_side(
    value: MatrixLike, a: StructuredMatrix, b: StructuredMatrix
) -> StructuredMatrix:
    """Check that `value` has the shape that the coefficients `a` and `b` ask for."""
    c = as_matrix(value, "c")
    shape = (a.shape[0], b.shape[0])
    if c.shape != shape:
        raise ValueError(f"c must have shape {shape} to match the coefficients, but has {c.shape}.")
    return c


def adopt_array(array: Array, hermitian: bool) -> StructuredMatrix:
    """Wrap, unchecked and uncopied, a computed array that nobody else will write to."""
    return DenseMatrix._adopt(array, hermitian)
