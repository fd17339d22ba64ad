"""Cheap tests of whether the HODLR format suits a matrix, as it is or reordered."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.reordered import Ordering, permuted
from hodlr._matrix.sparse import SparseMatrix
from hodlr._runtime.aliases import EPS, Indices, Sparse
from hodlr.backends.hierarchical import HODLRMatrix

_SAMPLED_LINES = 96
_NARROW = 16


def _lines(count: int) -> Indices:
    """Return distances from the diagonal: half of them crowd near it, half are spread."""
    half = _SAMPLED_LINES // 2
    distances = np.append(np.geomspace(1, count, half) - 1, np.linspace(0, count - 1, half))
    return np.unique(np.append(np.arange(min(count, half)), distances.astype(np.intp)))


def likely_rank(matrix: StructuredMatrix) -> int:
    """Estimate the rank of the two largest off-diagonal blocks."""
    if isinstance(matrix, HODLRMatrix | LowRank):
        return matrix.rank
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


def _ordering(matrices: list[Sparse]) -> Ordering:
    pattern: Sparse = sum(abs(matrix) for matrix in matrices)
    pattern = scipy.sparse.csr_array(pattern + pattern.T)
    pattern.indices, pattern.indptr = (x.astype(np.intc) for x in (pattern.indices, pattern.indptr))
    return Ordering(reverse_cuthill_mckee(pattern, symmetric_mode=True))


def narrowed(
    pair: Pair, c: StructuredMatrix
) -> tuple[Pair, StructuredMatrix, Ordering, Ordering] | None:
    """Reorder sparse coefficients that are not banded, if that leaves all ranks far lower."""
    if isinstance(c, HODLRMatrix | LowRank) or pair.banded is not None:
        return None
    a, b, sparse_c = pair.a.tosparse(), pair.b.tosparse(), c.tosparse()
    if a is None or b is None:
        return None
    if a.shape != b.shape:
        candidates = [(_ordering([a]), _ordering([b]))]
    else:
        # A sparse C may settle what the coefficients leave open, or may spoil their band.
        patterns = [[a, b]] + ([] if sparse_c is None else [[a, b, sparse_c]])
        candidates = [(ordering, ordering) for ordering in map(_ordering, patterns)]
    before = max(map(likely_rank, (pair.a, pair.b, c)))
    for rows, columns in candidates:
        left = permuted(pair.a, rows, rows)
        right = left.H if pair.lyapunov else permuted(pair.b, columns, columns)
        moved, moved_c = Pair(left, right, pair.lyapunov), permuted(c, rows, columns)
        after = max(map(likely_rank, (left, right, moved_c)))
        if 2 * after <= before or (moved.banded is not None and after <= 4 * before + 8):
            return moved, moved_c, rows, columns
    return None
