"""The HODLR form of an operator, level by level, from products with it and its adjoint.

Once the coarser levels are subtracted, the operator is block diagonal, so one product
samples a block of every node of a level (Lin, Lu and Ying; Martinsson).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from hodlr._matrix.arrays import adjoint, frobenius, hermitian_part, random_probes
from hodlr._matrix.checks import as_array, working_dtype
from hodlr._matrix.units import (
    GRADED,
    UNITS_MARGIN,
    Products,
    Units,
    equilibrating_units,
    evened_units,
    is_graded,
)
from hodlr._runtime.aliases import EPS, Array
from hodlr._runtime.errors import ConvergenceError
from hodlr._runtime.memory import require_memory
from hodlr.backends.hierarchical import _core
from hodlr.backends.hierarchical._core import Block, Node, Partition

_SPARE_COLUMNS = 6


@dataclass
class _Part:
    """A diagonal block, with what has been recovered of it."""

    rows: Partition
    columns: Partition
    top: int = 0
    left: int = 0
    halves: list["_Part"] = field(default_factory=list)
    #: The upper and the lower block.
    blocks: list[Block] = field(default_factory=list)
    leaf: Array | None = None

    def __post_init__(self) -> None:
        self.down = slice(self.top, self.top + self.rows.size)
        self.across = slice(self.left, self.left + self.columns.size)
        if self.rows.halves and self.columns.halves:
            (top, bottom), (left, right) = self.rows.halves, self.columns.halves
            self.halves = [
                _Part(top, left, self.top, self.left),
                _Part(bottom, right, self.top + top.size, self.left + left.size),
            ]

    def node(self, dtype: Any, hermitian: bool = False) -> Node:
        """Return the tree, with zeros for what is still unknown."""
        if not self.halves:
            leaf = self.leaf
            if leaf is None:
                leaf = np.zeros((self.rows.size, self.columns.size), dtype)
            leaf = hermitian_part(leaf) if hermitian else leaf
            return Node.leaf(leaf, self.rows, self.columns, hermitian)
        first, second = (half.node(dtype, hermitian) for half in self.halves)
        upper, lower = self.blocks or [Block(np.zeros((0, 0)), np.zeros((0, 0)))] * 2
        return Node.join(first, None if hermitian else upper, lower, second)


def _halved(x: Array) -> tuple[Array, Array]:
    """Deal out the entries of each column to two. Return which go to the first, and all columns."""
    is_first = random_probes(len(x), x.shape[1], seed=3) > 0
    is_first[:, :2] = np.arange(len(x))[:, None] & [1, 2]  # Parts the nearest neighbours.
    return is_first, np.hstack([x * is_first, x * ~is_first])


class _Peeler:
    def __init__(self, operator: Any, root: _Part, tol: float) -> None:
        self.operator, self.shape = operator, operator.shape
        self.dtype = working_dtype(np.dtype(operator.dtype), "operator")
        self.known = root.node(self.dtype)
        self.units = Units.ones(self.shape)
        products = Products(self.shape, self.remainder, lambda x: self.remainder(x, True))
        self.probes = random_probes(self.shape[1], 4, self.dtype)
        if has_units := is_graded(products):
            units, tol = equilibrating_units(products), tol / UNITS_MARGIN
            if self.shape[0] == self.shape[1]:
                units, self.probes = self.without_penalties(units), _halved(self.probes)[1]
            self.units = units
        self.images = self.remainder(self.probes)
        #: What keeps a penalty from hiding the other entries of `images` in a norm.
        self.weights: Array | float = 1.0
        if has_units:
            sizes = abs(self.images)
            typical = 4 * np.quantile(sizes.max(axis=1)[sizes.any(axis=1)], 0.1)
            self.weights = typical / np.maximum(sizes, typical)
        self.size = frobenius(self.weights * self.images) / 2
        # What is left of one level is noise in the next, so they are peeled more finely.
        self.floor = max(tol / 64, 4 * EPS) * self.size

    def remainder(self, x: Array, is_adjoint: bool = False) -> Array:
        """Multiply by the operator, in its units, less its known levels."""
        if x.shape[1] == 0:
            return np.zeros((self.shape[is_adjoint], 0), self.dtype)
        after, before = (own[:, None] for own in self.units[:: -1 if is_adjoint else 1])
        try:
            image = (self.operator.rmatmat if is_adjoint else self.operator.matmat)(before * x)
        except (NotImplementedError, TypeError) as error:
            if is_adjoint:
                raise TypeError("operator needs rmatvec, the product with its adjoint.") from error
            raise
        image = as_array(image, "A product with operator")
        if image.shape != (self.shape[is_adjoint], x.shape[1]) or image.dtype > self.dtype:
            raise ValueError("A product with operator does not match its shape or its dtype.")
        known = self.known.adjoint() if is_adjoint else self.known
        return np.asarray(after * image - _core.times_array(known, x))

    def without_penalties(self, units: Units) -> Units:
        """Correct `units` so that the diagonal, which is never truncated, has no say in them."""
        products = Products(self.shape, self.across, lambda x: self.across(x, True))
        # One huge row and column also make even sizes, but far above those of the other entries.
        level = np.median(products.sizes(0)) * np.median(units.rows) * np.median(units.columns)
        is_plain = level <= GRADED and not is_graded(products)
        return Units.ones(self.shape) if is_plain else evened_units(products, units)

    def across(self, x: Array, is_adjoint: bool = False) -> Array:
        """Multiply each column by half of the entries, but by none on the diagonal."""
        is_first, halves = _halved(x)
        first, second = np.hsplit(self.remainder(halves, is_adjoint), 2)
        return np.where(is_first, second, first)

    def bases(self, pairs: list[tuple[_Part, _Part]]) -> list[Array]:
        """Return the ranges of the blocks with the rows of one part and the columns of another."""
        sample = np.zeros((self.shape[0], 0), self.dtype)
        while True:
            count = max(16, sample.shape[1] // 2)
            require_memory(
                4 * (sample.shape[1] + count) * sum(self.shape) * sample.itemsize,
                f"An operator of off-diagonal rank above {sample.shape[1]}",
                "Reorder the unknowns, or raise tol.",
            )
            probes = np.zeros((self.shape[1], count), self.dtype)
            for _, source in pairs:
                seed = source.left + 7 * sample.shape[1] + source.columns.size
                probes[source.across] = random_probes(source.columns.size, count, self.dtype, seed)
            sample = np.hstack([sample, self.remainder(probes)])
            bases = []
            for target, source in pairs:
                vectors, values, _ = scipy.linalg.svd(sample[target.down], full_matrices=False)
                rank = min(np.count_nonzero(values > 4 * self.floor), source.columns.size)
                bases.append(vectors[:, :rank])
            if max(basis.shape[1] for basis in bases) + _SPARE_COLUMNS <= sample.shape[1]:
                return bases

    def peel_side(self, parts: list[_Part], which: int) -> None:
        pairs = [(part.halves[which], part.halves[1 - which]) for part in parts]
        bases = self.bases(pairs)
        stacked = np.zeros((self.shape[0], max(basis.shape[1] for basis in bases)), self.dtype)
        for (target, _), basis in zip(pairs, bases, strict=True):
            stacked[target.down, : basis.shape[1]] = basis
        images = self.remainder(stacked, True)
        for part, (_, source), basis in zip(parts, pairs, bases, strict=True):
            block = Block(basis, images[source.across, : basis.shape[1]])
            part.blocks.append(block.truncated(EPS, self.floor))

    def read_leaves(self, leaves: list[_Part]) -> None:
        """Read each leaf through an identity on its shorter side."""
        for is_wide in (False, True):
            chosen = [leaf for leaf in leaves if (leaf.columns.size > leaf.rows.size) == is_wide]
            sides = [(leaf.down, leaf.across)[:: 1 if is_wide else -1] for leaf in chosen]
            sizes = [min(leaf.rows.size, leaf.columns.size) for leaf in chosen]
            units = np.zeros((self.shape[not is_wide], max(sizes, default=0)), self.dtype)
            for (short, _), size in zip(sides, sizes, strict=True):
                units[short, :size] = np.eye(size)
            images = self.remainder(units, is_wide)
            for leaf, (_, long), size in zip(chosen, sides, sizes, strict=True):
                leaf.leaf = adjoint(images[long, :size]) if is_wide else images[long, :size]


def peel(operator: Any, rows: Partition, columns: Partition, tol: float) -> Node:
    """Return the tree of a `scipy.sparse.linalg.LinearOperator`."""
    root = _Part(rows, columns)
    if not rows.size or not columns.size:
        return root.node(working_dtype(np.dtype(operator.dtype), "operator"))
    peeler = _Peeler(operator, root, tol)
    level, leaves = [root], []
    while level:
        leaves += [part for part in level if not part.halves]
        level = [part for part in level if part.halves]
        if level:
            peeler.peel_side(level, 0)
            peeler.peel_side(level, 1)
            peeler.known = root.node(peeler.dtype)
        level = [half for part in level for half in part.halves]
    peeler.read_leaves(leaves)
    for hermitian in (True, False) if rows.same(columns) else (False,):
        node = root.node(peeler.dtype, hermitian)
        gap = _core.times_array(node, peeler.probes) - peeler.images
        error = frobenius(peeler.weights * gap) / 2
        if error <= (1 if hermitian else 100) * max(tol, 100 * EPS) * peeler.size:
            return _core.times_diagonals(node, *peeler.units.inverse())
    raise ConvergenceError(
        f"The recovered matrix differs from the operator by {error / peeler.size:.1e}. Check that "
        "rmatvec is the adjoint of matvec, and that both are linear and accurate to tol."
    )
