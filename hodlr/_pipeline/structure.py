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


def _middle(matrix: StructuredMatrix, size: int) -> StructuredMatrix:
    rows, columns = (np.arange(size) + (extent - size) // 2 for extent in matrix.shape)
    return as_matrix(matrix.submatrix(rows, columns), "A diagonal block")


def _sampled_rank(pair: Pair, c: StructuredMatrix, size: int, tol: float) -> int:
    """Return the off-diagonal rank of the solution for the middle blocks of the data."""
    sides = (Pencil(*(_middle(m, size) for m in side.matrices)) for side in pair.sides)
    solver = Direct().prepare(Pair.of_sides(*sides), Setting(DenseBackend()))
    x = solver(_middle(c, size)).x
    values = np.linalg.svd(x[size // 2 :, : size // 2], compute_uv=False)
    return int(np.count_nonzero(values > max(tol * values[0], 1e3 * EPS * x.norm())))


def lost_structure(equation: Equation, tol: float) -> StructureLostError | None:
    """Return the error to raise if the ranks of the solution grow like its size."""
    pair, c = equation.operator.pair, equation.c
    if min(c.shape) < 2 * _SAMPLE_SIZES[-1] or (pair.hermitian and pair.separation):
        return None
    for size in _SAMPLE_SIZES:
        try:
            rank = _sampled_rank(pair, c, size, tol)
        except LinAlgError:
            return None
        if rank < _HIGH_RANK * size / 2:
            return None
    return StructureLostError(
        f"The solution has no structure to compress: on a sample of {size} × {size} its "
        f"off-diagonal rank is {rank}, and grows with the size. That happens when the spectra of "
        "A and −B run side by side, as for undamped waves, or when the data have high ranks. "
        "Add damping, reorder the unknowns, or pass a C of low rank as a hodlr.LowRank. "
        'For a dense solve in cubic time, use method="direct".'
    )
