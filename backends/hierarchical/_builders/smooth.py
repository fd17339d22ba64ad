"""A diagonal block of a function that is smooth across the diagonal, as a Gaussian is.

Such a block has low rank as a whole, so one pair of factors gives all its off-diagonal blocks.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hodlr._matrix.arrays import adjoint, frobenius, matmul
from hodlr._runtime.aliases import EPS, Array
from hodlr.backends.hierarchical._builders.skeleton import grid, skeleton
from hodlr.backends.hierarchical._core import Node, Partition, build_around_leaves

#: Smaller blocks gain too little, and the check of a larger one takes too many values.
SMOOTH_SIZES = range(1000, 4096 + 1)
_GRID = 24
_RANDOM_CHECKS = 4


def _leaves(partition: Partition, start: int = 0) -> Iterator[slice]:
    if partition.halves is None:
        yield slice(start, start + partition.size)
        return
    first, second = partition.halves
    yield from _leaves(first, start)
    yield from _leaves(second, start + first.size)


def sample_smooth(
    evaluate: Callable[[Array, Array], Array],
    x: Array,
    partition: Partition,
    tol: float,
    noise: float,
    generator: np.random.Generator,
) -> Callable[[], Node | None] | None:
    """Sample the sorted points `x`, and return a task that builds their tree from the values.

    Either gives None if the function turns out not to be smooth there.
    The factors must match all leaves, the first row of each, and a few lines anywhere. The error
    allowed follows the smallest value, so it suits every block.
    """
    coarse = grid(x.size, _GRID, 2)
    sample = evaluate(x[coarse], x[coarse])
    negligible = max(tol * float(abs(sample).min()), noise) / 4
    lines = (lambda picked: evaluate(x[picked], x).T, lambda picked: evaluate(x, x[picked]))
    factors = skeleton(sample, (coarse, coarse), lines, negligible, coarse.size * 2 // 3)
    if factors is None:
        return None
    u, v = factors
    leaves = list(_leaves(partition))
    anywhere = generator.integers(0, x.size, _RANDOM_CHECKS)
    picked = np.append(anywhere, [leaf.start for leaf in leaves])
    rows, columns = evaluate(x[picked], x), evaluate(x, x[anywhere])
    allowed = max(tol * float(abs(rows).min()), noise) / 2
    for values, left, right in ((rows, u[picked], v), (columns, u, v[anywhere])):
        # Transposed, the product is laid out like the values.
        error = matmul(right, left.T).T
        error -= values
        if not abs(error).max() <= 4 * allowed:
            return None
    hermitian = frobenius(rows[: anywhere.size] - adjoint(columns)) <= 8 * EPS * frobenius(columns)
    adjoints = [adjoint(evaluate(x[leaf], x[leaf])) for leaf in leaves]

    def build() -> Node | None:
        node, misfit = build_around_leaves(adjoints, u, adjoint(v.T), partition, hermitian, tol / 2)
        return node if misfit <= allowed else None

    return build
