"""The entries of a block that are always evaluated, so that no sizeable feature hides."""

import math

import numpy as np

from hodlr._matrix.arrays import adjoint, frobenius
from hodlr._runtime.aliases import EPS, Array, Indices


def net(side: range) -> Indices:
    """Return indices such that every run of 1% of `side` holds one.

    On a long side they lie closer by a factor √2, so that a round feature is met as well.
    """
    step = max(len(side) // 142, min(math.ceil(len(side) / 100), 3))
    return np.arange(side.start + (len(side) - 1) % step // 2, side.stop, step)


def are_mirrored(lower: Array, upper: Array, noise: float) -> bool:
    """Return whether `upper` is the adjoint of `lower`, up to rounding or `noise` in each entry."""
    allowed = max(8 * EPS * frobenius(lower), noise * math.sqrt(lower.size))
    return frobenius(lower - adjoint(upper)) <= allowed
