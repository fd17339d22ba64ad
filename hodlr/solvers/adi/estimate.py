"""The error of any solution, seen through a few vectors and the steps of ADI."""

import math
from contextlib import suppress

import numpy as np

from hodlr._equation.pair import Pair
from hodlr._linalg.shifted_factors import ShiftedFactors
from hodlr._matrix.arrays import frobenius
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array
from hodlr.solvers.adi.projection import half_planes
from hodlr.solvers.adi.residual import Residual, damping_steps

# What may be left of the probes, relative to their share of a single mode.
_LEFT = 0.1
_MOST_STEPS = 1000


def error_images(
    pair: Pair, c: StructuredMatrix, x: StructuredMatrix, probes: Array
) -> Array | None:
    """Return a block with the norm of ``(X − x) · probes``, or None unless the pair is stable.

    The probes are random and real, and are packed in pairs as complex ones.
    """
    half = probes.shape[1] // 2
    packed = probes[:, :half] + 1j * probes[:, half:]
    goal = _LEFT * frobenius(packed) / math.sqrt(len(packed))
    for sign in half_planes(pair.sides):
        with suppress(np.linalg.LinAlgError):
            with ShiftedFactors(pair.right) as right:
                rest = Residual(right, packed)
                steps = list(damping_steps(rest, sign, goal, _MOST_STEPS, []))
            images, old = np.hsplit(x.apply(np.hstack([rest.block, packed])), 2)
            with ShiftedFactors(pair.left) as left:
                for shift, (power,) in reversed(steps):
                    change = c.apply(power) - pair.left.mass(images)
                    images = images + 2 * shift.real * left.solve(shift.conjugate(), change)
                    left.trim()
            return np.asarray(images - old)
    return None
