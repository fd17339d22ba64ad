"""How far, and how many, eigenvalues of banded pencils lie on the wrong side."""

import math

from hodlr._formats.pencil import Pencil
from hodlr._matrix.arrays import random_probes, real_inner
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import SingularError
from hodlr._spectra.bounds import orientation
from hodlr._spectra.extent import magnitudes

# With more eigenvalues than about this near or beyond the axis, GMRES takes hundreds of steps.
_MOST_OFFENDERS = 16
_MARGIN = 1.5
_PROBES = 8


def _least_shift(pencil: Pencil) -> float:
    """Return, within 25%, the least s for which ``A + sE`` has positive pivots; or infinity."""
    if pencil.has_positive_pivots(0.0):
        return 0.0
    top = 2 * magnitudes(pencil)[1]
    low, high = 4 * EPS * top, top
    if not pencil.has_positive_pivots(high):
        return math.inf
    while high > 1.25 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if pencil.has_positive_pivots(middle) else (middle, high)
    return high


def _offenders(pencil: Pencil, shift: float) -> float:
    """Estimate ``Σ (2s / (λ + 2s))³``, a soft count of the eigenvalues below about s."""
    probes = images = random_probes(pencil.size, _PROBES, seed=4)
    factors = pencil.factorize(2 * shift)
    for _ in range(3):
        images = 2 * shift * factors.solve(pencil.mass(images))
    return abs(real_inner(probes.ravel(), images.real.ravel())) / _PROBES / 3


def stabilizing_shift(*sides: Pencil) -> tuple[float, float]:
    """Return the s that makes ``(A + sE, B + sD)`` definite, or 0, and how many need it."""
    sign = orientation(sides)
    pencils = [side.moved(sign, 0) for side in sides]
    try:
        shift = max(map(_least_shift, pencils))
        if not 0 < shift < math.inf:
            return 0.0, 0.0
        count = max(_offenders(pencil, shift) for pencil in pencils)
    except SingularError:
        return 0.0, 0.0
    return sign * _MARGIN * shift if count <= _MOST_OFFENDERS else 0.0, count
