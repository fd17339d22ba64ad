"""The band hidden in a coefficient of any format."""

from typing import TypeGuard

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hodlr._formats.frontal import symmetric_pattern
from hodlr._formats.sparse import SparseMatrix
from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import EPS, Indices, Sparse

#: Beyond this half-width, band solves are no faster than HODLR arithmetic.
WIDEST_BAND = 64
# The share of a row that can be the rounding noise of larger rows near it.
_ROW_NOISE = 1024 * EPS


def is_band(matrix: StructuredMatrix) -> TypeGuard[SparseMatrix]:
    """Return whether `matrix` is a sparse one that is zero outside a narrow band."""
    return isinstance(matrix, SparseMatrix) and max(matrix.bandwidth) <= WIDEST_BAND


def as_band(matrix: StructuredMatrix) -> SparseMatrix | None:
    """Return `matrix` as a sparse one, if it is zero outside a narrow band."""
    if not isinstance(matrix, SparseMatrix):
        csr = matrix.tosparse()
        found = _read_band(matrix) if csr is None else SparseMatrix(csr, matrix.hermitian)
        return None if found is None else as_band(found)
    return matrix if is_band(matrix) else None


def _read_band(matrix: StructuredMatrix) -> SparseMatrix | None:
    height, length = matrix.shape
    # A few columns suggest the width, and products with a random vector confirm it.
    picked = np.unique(np.linspace(0, length - 1, 7).astype(np.intp))
    rows, which = np.nonzero(matrix.submatrix(np.arange(height), picked))
    seen = int(np.abs(rows - picked[which]).max(initial=0))
    if seen > WIDEST_BAND:
        return None
    for width in (seen, min(2 * seen + 2, WIDEST_BAND)):
        offsets = range(-min(width, height - 1), min(width, length - 1) + 1)
        diagonals = [matrix.diagonal(offset) for offset in offsets]
        csr = scipy.sparse.diags_array(diagonals, offsets=offsets, shape=matrix.shape).tocsr()
        csr.eliminate_zeros()
        if _agree(matrix, csr) and (matrix.hermitian or _agree(matrix.H, csr.conj().T)):
            return SparseMatrix(csr, matrix.hermitian)
    return None


def _agree(matrix: StructuredMatrix, sparse: Sparse) -> bool:
    """Compare the whole, and each row, as a penalty would hide the other rows in a norm."""
    probe = random_probes(matrix.shape[1], 1)
    image = matrix.apply(probe)
    gap = abs(sparse @ probe - image)
    is_close = frobenius(gap) <= 2 * EPS * frobenius(image)
    return is_close and bool((gap <= _ROW_NOISE * (abs(sparse) @ np.ones_like(probe))).all())


def narrowing_order(matrices: list[Sparse]) -> Indices:
    """Return an order, by reverse Cuthill–McKee, in which all `matrices` have a narrow band."""
    order = reverse_cuthill_mckee(symmetric_pattern(matrices), symmetric_mode=True)
    return np.asarray(order, np.intp)
