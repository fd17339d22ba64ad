"""Conversion to the HODLR format, and its arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from hodlr._matrix.arrays import adjoint, frobenius
from hodlr._matrix.checks import check_count
from hodlr._matrix.interface import Backend, StructuredMatrix, Term
from hodlr._matrix.low_rank import LowRank, low_rank_factors
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL, Array
from hodlr.backends.hierarchical import _core, _matrix
from hodlr.backends.hierarchical._core import Block, Cast, Node, Partition
from hodlr.backends.hierarchical._divide import Divider
from hodlr.backends.hierarchical._partition import DEFAULT_LEAF_SIZE, Preferred, from_sizes


def _weighted(alpha: complex, factors: list[Node]) -> tuple[complex, list[Node]]:
    """Move an extreme weight into the first factor, as the bare product may be out of range."""
    if len(factors) == 1 or alpha == 0 or 1e-30 < abs(alpha) < 1e30:
        return alpha, factors
    return alpha / abs(alpha), [_core.times_scalar(factors[0], abs(alpha)), *factors[1:]]


def _is_scalar(sparse: Any) -> bool:
    size = sparse.shape[0]
    return (
        0 < size == sparse.nnz
        and sparse.data[0] != 0
        and bool((sparse.diagonal() == sparse.data[0]).all())
    )


def _scalar_node(value: Any, partition: Partition, leaves: dict[int, Node]) -> Node:
    """Return a real multiple of the identity, whose equal leaves are stored once."""
    size, halves = partition.size, partition.halves
    if halves is None:
        if size not in leaves:
            leaf = value * scipy.sparse.eye_array(size, format="csr")
            leaves[size] = _core.build_sparse(leaf, partition, partition, True, 0)
        return leaves[size]
    first = _scalar_node(value, halves[0], leaves)
    second = first if halves[0].same(halves[1]) else _scalar_node(value, halves[1], leaves)
    return Node.join(first, None, Block(np.zeros((0, 0)), np.zeros((0, 0))), second)


@dataclass(frozen=True)
class HODLRBackend(Backend):
    """Hierarchically off-diagonal low-rank storage: near-linear time and memory.

    Parameters
    ----------
    leaf_size : int
        Blocks are halved until they have at most this many rows or columns.

    Examples
    --------
    >>> import hodlr
    >>> p = hodlr.gallery.heat(384)
    >>> hodlr.solve_lyapunov(p.a, p.c, backend=hodlr.HODLRBackend(leaf_size=64)).leaf_size
    64
    """

    leaf_size: int = DEFAULT_LEAF_SIZE
    _preferred: Preferred = field(default=Preferred(), repr=False, compare=False, kw_only=True)
    name = "hodlr"
    priority = 20

    def __post_init__(self) -> None:
        object.__setattr__(self, "leaf_size", check_count(self.leaf_size, "leaf_size"))

    @classmethod
    def _for(cls, shape: tuple[int, int], leaf_size: int, partition: Any) -> "HODLRBackend":
        """Return the backend for a constructor's keywords."""
        if partition is None:
            return cls(leaf_size)
        if shape[0] == shape[1]:
            partitions = [from_sizes(partition)] * 2
        elif hasattr(partition, "__len__") and len(partition) == 2:
            partitions = [from_sizes(sizes) for sizes in partition]
        else:
            raise ValueError("For a rectangular matrix, partition must be a pair (rows, columns).")
        sizes = tuple(part.size for part in partitions)
        if sizes != shape:
            raise ValueError(f"partition covers {sizes} entries, but the matrix has shape {shape}.")
        return cls(leaf_size, _preferred=Preferred(partitions))

    def _partitions(self, shape: tuple[int, int]) -> tuple[Partition, Partition]:
        rows, columns = (self._preferred.find(size, self.leaf_size) for size in shape)
        return rows, columns

    def _wrap(self, node: Node, tol: float) -> "_matrix.HODLRMatrix":
        return _matrix.HODLRMatrix._adopt(node, tol, self.leaf_size)

    def _node(self, matrix: StructuredMatrix, is_complex: bool) -> Node:
        """Return `matrix` without loss, in this backend's partition and the given arithmetic."""
        node = self.convert(matrix, ROUNDING_TOL)._node
        return _core.converted(node, Cast.TO_COMPLEX) if is_complex > node.is_complex else node

    def convert(self, matrix: StructuredMatrix, tol: float = DEFAULT_TOL) -> "_matrix.HODLRMatrix":
        rows, columns = self._partitions(matrix.shape)
        if isinstance(matrix, _matrix.HODLRMatrix):
            if not (matrix._node.rows.same(rows) and matrix._node.cols.same(columns)):
                return self._wrap(_core.repartition(matrix._node, rows, columns, tol), matrix.tol)
            is_same = matrix.leaf_size == self.leaf_size
            return matrix if is_same else self._wrap(matrix._node, matrix.tol)
        if isinstance(matrix, LowRank):
            return self.combine([(1, matrix)], tol, hermitian=matrix.hermitian)
        sparse = matrix.tosparse()
        if sparse is None:
            return self._from_array(matrix.toarray(), matrix.hermitian, tol)
        if matrix.hermitian and _is_scalar(sparse):
            return self._wrap(_scalar_node(sparse.data[0], rows, {}), tol)
        return self._wrap(_core.build_sparse(sparse, rows, columns, matrix.hermitian, tol), tol)

    def _from_array(self, array: Array, hermitian: bool, tol: float) -> "_matrix.HODLRMatrix":
        # The transpose of a row-major array is column-major, as the kernels want it.
        flipped = not array.flags.f_contiguous and array.dtype.kind != "c"
        array = adjoint(array) if flipped else array
        floor = EPS * frobenius(array) / 2
        node = _core.build_dense(array, *self._partitions(array.shape), hermitian, tol, floor)
        return self._wrap(node.adjoint() if flipped else node, tol)

    def fused(self, operation: str) -> Any:
        return Divider(self) if operation == "divide-and-conquer" else None

    def combine(
        self, terms: Sequence[Term], tol: float = DEFAULT_TOL, *, hermitian: bool = False
    ) -> "_matrix.HODLRMatrix":
        is_complex = any(
            np.iscomplexobj(alpha) or any(factor.dtype.kind == "c" for factor in factors)
            for alpha, *factors in terms
        )
        nodes: dict[int, Node] = {}
        products, low_rank = [], []
        for term in terms:
            pair = low_rank_factors(term)
            if pair is not None:
                low_rank.append(pair)
                continue
            for factor in term[1:]:
                if id(factor) not in nodes:
                    nodes[id(factor)] = self._node(factor, is_complex)
            products.append(_weighted(term[0], [nodes[id(factor)] for factor in term[1:]]))
        partitions = self._partitions((terms[0][1].shape[0], terms[0][-1].shape[1]))
        # A block that comes whole from one factor has been truncated already.
        recompress = bool(low_rank) or (len(terms) == 1 and len(terms[0]) == 2)
        return self._wrap(
            _core.sum_of_products(
                products, low_rank, *partitions, is_complex, hermitian, tol, recompress
            ),
            tol,
        )
