"""A cheap test of whether the HODLR format suits a matrix."""

import numpy as np
import scipy.linalg

from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.sparse import SparseMatrix
from hodlr._runtime.aliases import EPS, Indices

_SAMPLED_LINES = 96
_NARROW = 16


def _lines(count: int) -> Indices:
    """Return distances from the diagonal: half of them crowd near it, half are spread."""
    half = _SAMPLED_LINES // 2
    distances = np.append(np.geomspace(1, count, half) - 1, np.linspace(0, count - 1, half))
    return np.unique(np.append(np.arange(min(count, half)), distances.astype(np.intp)))


def likely_rank(matrix: StructuredMatrix) -> int:
    """Estimate the rank of the two largest off-diagonal blocks."""
    if hasattr(matrix, "rank"):
        return int(matrix.rank)
    if isinstance(matrix, SparseMatrix) and max(matrix.bandwidth) <= _NARROW:
        return max(matrix.bandwidth)
    (rows, columns), sparse = matrix.shape, matrix.tosparse()
    down, right = rows - rows // 2, columns - columns // 2
    if min(rows, columns) < 2:
        return 1
    if sparse is not None:
        blocks = sparse[down:, :right], sparse[:down, right:]
        return max(
            min(int(np.count_nonzero(np.diff(block.indptr))), np.unique(block.indices).size)
            for block in blocks
        )
    samples = [matrix.submatrix(down + _lines(rows - down), right - 1 - _lines(right))]
    if not matrix.hermitian:
        samples.append(matrix.submatrix(down - 1 - _lines(down), right + _lines(columns - right)))
    ranks = []
    for sample in samples:
        sizes = np.abs(scipy.linalg.qr(sample, mode="r", pivoting=True)[0].diagonal())
        rank = int(np.count_nonzero(sizes > max(1e-13 * sizes[0], EPS * abs(matrix[0, 0]))))
        ranks.append(rank if rank < 0.7 * sizes.size else min(down, right))
    return max(ranks)
