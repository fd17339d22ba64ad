"""An early test of whether the solution has any structure."""

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import Setting
from hodlr._equation.pair import Pair
from hodlr._matrix.inputs import as_matrix
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.pencil import Pencil
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import StructureLostError
from hodlr.backends.dense import DenseBackend
from hodlr.solvers.direct import Direct

_SAMPLE_SIZES = (256, 512)
# The share of full rank that both samples must show. A logarithmic rank stays far below it.
_HIGH_RANK = 0.45
# Where along the diagonal the samples lie.
_PLACES = (0.1, 0.5, 0.9)
_DIRECT = 'For a dense solve in cubic time, use method="direct".'


def _block(matrix: StructuredMatrix, size: int, place: float) -> StructuredMatrix:
    rows, columns = (np.arange(size) + int((extent - size) * place) for extent in matrix.shape)
    return as_matrix(matrix.submatrix(rows, columns), "A diagonal block")


def _sampled_rank(equation: Equation, size: int, place: float, tol: float) -> int:
    """Return the off-diagonal rank of the solution for diagonal blocks of the data."""
    pair = equation.operator.pair
    sides = (Pencil(*(_block(m, size, place) for m in side.matrices)) for side in pair.sides)
    # Blocks of αI − E/2 and of E commute as the whole matrices do.
    sample = Pair.of_sides(*sides, commutes=pair.commutes)
    try:
        x = Direct().prepare(sample, Setting(DenseBackend()))(_block(equation.c, size, place)).x
    except LinAlgError:
        return 0
    values = np.linalg.svd(x[size // 2 :, : size // 2], compute_uv=False)
    return int(np.count_nonzero(values > max(tol * values[0], 1e3 * EPS * x.norm())))


def lost_structure(equation: Equation, tol: float) -> StructureLostError | None:
    """Return the error to raise if the solution has high ranks, or no fast method can find it."""
    pair, (small, large) = equation.operator.pair, _SAMPLE_SIZES
    if min(equation.c.shape) < 2 * large or (pair.hermitian and pair.separation):
        return None
    rank, place = max((_sampled_rank(equation, small, place, tol), place) for place in _PLACES)
    if rank >= _HIGH_RANK * small / 2:
        rank = _sampled_rank(equation, large, place, tol)
    if rank >= _HIGH_RANK * large / 2:
        return StructureLostError(
            f"The solution has no structure to compress: on a sample of {large} × {large} its "
            f"off-diagonal rank is {rank}, and grows with the size. That happens when the spectra "
            "of A and −B run side by side, as for undamped waves, or when the data have high "
            f"ranks. Add damping, or take a coarser mesh. {_DIRECT}"
        )
    if pair.hermitian and pair.is_standard:
        return StructureLostError(
            "The solution has too little structure for the fast methods: the spectra of A and −B "
            "overlap or touch, and each eigenvalue on the wrong side raises its ranks. Check the "
            f"signs and the boundary conditions, add damping, or take a coarser mesh. {_DIRECT}"
        )
    return None
