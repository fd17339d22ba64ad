"""What the HODLR format offers to divide and conquer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np

from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._runtime.aliases import ROUNDING_TOL
from hodlr.backends.hierarchical import _core
from hodlr.backends.hierarchical._core import Block, Node
from hodlr.backends.hierarchical._tree import TreeMatrix


class _Backend(Protocol):
    def _node(self, matrix: StructuredMatrix, is_complex: bool) -> Node: ...
    def _wrap(self, node: Node, tol: float) -> TreeMatrix: ...


@dataclass(frozen=True)
class Divider:
    """The protocol `hodlr.solvers.divide_and_conquer.bottom_up.Divider`."""

    backend: _Backend

    def split(
        self, matrix: StructuredMatrix
    ) -> tuple[StructuredMatrix, StructuredMatrix, LowRank] | None:
        whole = cast(TreeMatrix, matrix)
        if whole._node.is_leaf:
            return None
        first, upper, lower, second = whole._node.parts()
        rank = upper.rank + lower.rank
        u, v = (np.zeros((size, rank), whole.dtype) for size in whole.shape)
        corners = (
            (0, first.shape[1], slice(upper.rank)),
            (first.shape[0], 0, slice(upper.rank, rank)),
        )
        for block, (down, right, columns) in zip((upper, lower), corners, strict=True):
            (block_u, block_v), (top, left) = block.factors(), block.corner
            u[down + top :][: len(block_u), columns] = block_u
            v[right + left :][: len(block_v), columns] = block_v
        return whole._like(first), whole._like(second), LowRank(u, v)

    def join(self, first: StructuredMatrix, second: StructuredMatrix) -> StructuredMatrix:
        top, bottom = cast(TreeMatrix, first), cast(TreeMatrix, second)
        zero = Block(np.zeros((0, 0)), np.zeros((0, 0)))
        upper = None if top.hermitian and bottom.hermitian else zero
        return top._like(Node.join(top._node, upper, zero, bottom._node))

    def solve_banded(
        self,
        plan: tuple[Any, ...],
        c: StructuredMatrix,
        hermitian: bool,
        report: Callable[[int], object],
    ) -> StructuredMatrix:
        a, b, levels, tears, tol, negligible = plan
        node = self.backend._node(c, "c" in (a[0].dtype.kind, b[0].dtype.kind))
        if node.is_complex:
            a, b = ([band.astype(complex, copy=False) for band in side] for side in (a, b))
        x = _core.solve_banded_equation(
            a, b, node, levels, hermitian, tears, max(tol / 2, ROUNDING_TOL), negligible, report
        )
        return self.backend._wrap(x, tol)
