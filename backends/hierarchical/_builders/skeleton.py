"""A guess at the low-rank factors of a function, from a coarse grid of its values."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.linalg

from hodlr._matrix.arrays import frozen, matmul
from hodlr._runtime.aliases import Array, Indices

#: Evaluates the rows, or the columns, at some indices, and returns them as columns.
Lines = Callable[[Indices], Array]

# Multipliers are at most 1 on the grid. Far larger ones show that it has missed something.
_GROWTH = 64
# Smaller pivots, relative to the first, are rounding errors.
_LEAST_PIVOT = 4e-15


@lru_cache(maxsize=256)
def grid(size: int, even: int, graded: int) -> Indices:
    """Return `even` indices at equal distances, and `graded` ones that crowd to each end."""
    close = np.geomspace(1, max(size / even, 1), graded, endpoint=False)
    places = np.concatenate([np.linspace(0, size - 1, even), close, size - 1 - close])
    return frozen(np.unique(places.astype(np.intp).clip(0, size - 1)))


def skeleton(
    sample: Array,
    grids: tuple[Indices, Indices],
    lines: tuple[Lines, Lines],
    negligible: float,
    most: int,
) -> tuple[Array, Array] | None:
    """Return u and v with ``u @ v.T`` within `negligible` of each entry of the `sample`.

    Elimination with complete pivoting on the sample picks the rows and columns, and only
    those are evaluated in full. None means a rank of 0 or above `most`, or an unstable result.
    """
    size = max(sample.shape)
    largest = float(np.abs(sample).max())
    if not (negligible < largest and 1e-280 < largest < 1e280):
        return None
    square = np.zeros((size, size), sample.dtype, order="F")
    square[: sample.shape[0], : sample.shape[1]] = sample / largest
    # Its `info` only tells of pivots at rounding level, which are dropped here.
    lu, *swaps, _ = scipy.linalg.get_lapack_funcs("getc2", (square,))(square, overwrite_a=True)
    pivots = lu.diagonal()
    rank = int(np.argmax(np.append(abs(pivots), 0) <= max(negligible / largest, _LEAST_PIVOT)))
    if rank > most:
        return None
    lu, pivots = lu[:rank, :rank], pivots[:rank]
    rows, columns = (_after(swap[:rank], own) for swap, own in zip(swaps, grids, strict=True))
    # The core is L D U with unit triangles, whose inverses are harmless.
    trtri = scipy.linalg.get_lapack_funcs("trtri", (lu,))
    lower, upper = (
        np.triu(trtri(triangle, unitdiag=True)[0], 1) + np.eye(rank)
        for triangle in (lu.T, lu / pivots[:, None])
    )
    weights = largest * pivots
    u, v = matmul(lines[1](columns), upper / weights), matmul(lines[0](rows), lower)
    sizes = np.maximum(abs(u).max(axis=0), abs(v).max(axis=0) / abs(weights))
    return (u, v) if sizes.max() <= _GROWTH else None


def _after(swaps: Indices, indices: Indices) -> Indices:
    """Return the leading `indices` after LAPACK's `swaps`."""
    order = indices.tolist()
    for here, there in enumerate(swaps.tolist()):
        order[here], order[there] = order[there], order[here]
    return np.array(order[: len(swaps)])
