"""The conversion of a user's matrix, in any form, to the interface."""

from hodlr._matrix.checks import check_square
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.wrapping import checked, wrap
from hodlr._runtime.aliases import Array, MatrixLike


def as_matrix(value: MatrixLike, name: str) -> StructuredMatrix:
    """Check `value` and return it as a matrix of its natural format.

    A matrix that is Hermitian up to rounding is marked as Hermitian.
    """
    matrix: StructuredMatrix = checked(value, name)
    return matrix


def as_given(value: MatrixLike, name: str) -> StructuredMatrix:
    """Do the same for data that an answer is checked against.

    They are made Hermitian only if that leaves each entry, however small, all but its last bits.
    """
    matrix: StructuredMatrix = checked(value, name, strictly=True)
    return matrix


def as_coefficient(value: MatrixLike, name: str) -> StructuredMatrix:
    """Check a square matrix."""
    matrix = as_matrix(value, name)
    check_square(matrix.shape, name)
    return matrix


def as_right_hand_side(
    value: MatrixLike, a: StructuredMatrix, b: StructuredMatrix
) -> StructuredMatrix:
    """Check that `value` has the shape that the coefficients `a` and `b` ask for."""
    c = as_given(value, "c")
    shape = (a.shape[0], b.shape[0])
    if c.shape != shape:
        raise ValueError(f"c must have shape {shape} to match the coefficients, but has {c.shape}.")
    return c


def adopt_array(array: Array, hermitian: bool) -> StructuredMatrix:
    """Wrap, unchecked and uncopied, a computed array that nobody else will write to."""
    matrix: StructuredMatrix = wrap(array, hermitian)
    return matrix
