"""The error of any solution, seen through a few vectors and the steps of ADI."""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hodlr._equation.pair import Pair
from hodlr._formats.low_rank import LowRank
from hodlr._formats.pencil import Pencil
from hodlr._formats.updated import UpdatedMatrix
from hodlr._linalg.shifted_factors import ShiftedFactors
from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array
from hodlr._spectra.zolotarev import zolotarev_shifts
from hodlr.solvers.adi.projection import half_planes
from hodlr.solvers.adi.residual import Residual, damping_steps

# Four Gaussian vectors hold less than this of a given mode with a chance of 8e-7.
_LEAST_SHARE = 0.05
# What proved shifts may leave of the error, times the number of probes.
_LEFT = 1.2
_MOST_STEPS = 1000
# C multiplies this many vectors at once.
_BATCH = 32


def probed_error(
    pair: Pair, c: StructuredMatrix, x: StructuredMatrix, count: int, half_plane: float = 0.0
) -> float | None:
    """Estimate ``‖X − x‖_F`` from `count` random vectors, or return None if ADI does not converge.

    The steps start at `x`, and only solve: a residual would have rounding errors of ``eps·‖A‖``.
    A `half_plane` of ±1 asks for evidence that all eigenvalues have real parts of that sign.
    """
    probes = random_probes(x.shape[1], count, seed=2)
    is_thin = isinstance(x, LowRank) and not all(side.folded for side in pair.sides)
    box = None if is_thin or isinstance(pair.a, UpdatedMatrix) else pair.likely_separation
    if box is None or box.sign * half_plane < 0:
        sides, shifts, is_proved = pair.sides, np.zeros(0), False
        signs = [half_plane] if half_plane else half_planes(pair.sides)
        c_sign = 1.0
    else:
        moves = zip(pair.sides, (-box.shift, box.shift), strict=False)
        sides = [(side.banded or side).moved(box.sign, shift) for side, shift in moves]
        signs, c_sign, is_proved = [1.0], box.sign, pair.hermitian
        left = _LEFT / count if is_proved else _LEAST_SHARE**2 / probes.size
        shifts = zolotarev_shifts(box.lower, box.upper, left / box.distortion)
    for sign in signs:
        with suppress(np.linalg.LinAlgError):
            if len(sides) == 2 and (box is None or pair.separation is None):
                _confirm_half_plane(sides[0], sign)
            images = _images(sides, c_sign, c, x, probes, shifts, None if is_proved else sign)
            return frobenius(images) / math.sqrt(count)
    return None


def _confirm_half_plane(pencil: Pencil, sign: float) -> None:
    """Raise unless ADI damps random vectors. The probes show that of the other side alone."""
    with ShiftedFactors(pencil) as factors:
        side = Residual(factors, random_probes(pencil.size, 2, complex, seed=2))
        deque(damping_steps(side, sign, _LEAST_SHARE, _MOST_STEPS, []), 0)


def _images(
    sides: Sequence[Pencil],
    c_sign: float,
    c: StructuredMatrix,
    x: StructuredMatrix,
    probes: Array,
    shifts: Array,
    sign: float | None,
) -> Array:
    """Return a block with the norm of ``(X − x) · probes``.

    With a `sign`, shifts in that half-plane follow the given ones until the probes have died out.
    """
    is_definite = sign is None
    if not is_definite:  # Pairs of real probes share the complex solves.
        probes = probes[:, ::2] + 1j * probes[:, 1::2]
    left = ShiftedFactors(sides[0], is_definite)
    other = sides[0].H if len(sides) == 1 else sides[1]
    right = left if other is sides[0] else ShiftedFactors(other, is_definite)
    with left, right:
        rest, steps = Residual(right, probes), []
        for shift in shifts.tolist():
            steps.append((shift, rest.step(shift)))
            right.trim()
        if sign is not None:
            steps += damping_steps(rest, sign, _LEAST_SHARE, _MOST_STEPS, [])
        images, old = np.hsplit(x.apply(np.hstack([rest.block, probes])), 2)
        while steps:
            batch = [steps.pop() for _ in range(min(len(steps), _BATCH // probes.shape[1] + 1))]
            of_c = np.hsplit(c.apply(np.hstack([power for _, (power,) in batch])), len(batch))
            for (shift, _), source in zip(batch, of_c, strict=True):
                change = c_sign * source - left.pencil.mass(images)
                images = images + 2 * shift.real * left.solve(shift.conjugate(), change)
                left.trim()
    return np.asarray(images - old)
