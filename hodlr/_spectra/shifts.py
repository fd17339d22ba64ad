"""Real ADI shifts that are sure to reach a tolerance on the fields of values of a pair."""

from typing import Any

import numpy as np

from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.parts import real_part, shifted, skew_part
from hodlr._matrix.pencil import Pencil
from hodlr._runtime.aliases import EPS, Array
from hodlr._spectra.bounds import Separation
from hodlr._spectra.zolotarev import zolotarev_shifts

#: Real shifts gain little near the imaginary axis; beyond this count the sign method is faster.
MOST_SHIFTS = 1600
# ‖r(A)‖ is at most 1 + √2 times the largest |r| on the field of values (Crouzeix and Palencia).
_NON_NORMALITY = 6
#: The shifts that the kernels take at once, and what keeps those apart.
GROUP = 8
_LEAST_GAP = 2.0
_LEAST_RANGE = 16
_MOST_MEASURED = 200
_POWER_STEPS = 8
_POWER_MARGIN = 1.25


class ShiftPlan:
    """Shifts for the matrices of ``pair.separation`` and for their diagonal blocks."""

    def __init__(self, pair: Any, box: Separation) -> None:
        self._box = box
        sides = [(pair.a, -box.shift)] + ([] if pair.lyapunov else [(pair.b, box.shift)])
        self._offsets = box.lower * 16.0 ** np.arange(int(np.log2(box.condition) / 4) + 1)
        self._slopes = [
            _slopes(shifted(matrix, box.sign, shift), self._offsets)
            for matrix, shift in sides
            if not matrix.hermitian
        ]

    def _edge(self, lower: float) -> Array:
        """Return points on the upper edge of a convex region that holds the fields of values."""
        real = np.geomspace(lower, self._box.upper, 40 + 12 * int(np.log(self._box.upper / lower)))
        lines = [(slopes * (real[:, None] + self._offsets)).min(axis=1) for slopes in self._slopes]
        height = np.minimum(np.max(lines, axis=0), self._box.imaginary)
        steps = np.geomspace(1e-3, 1, 20)
        walls = [real[end] + 1j * height[end] * steps for end in (0, -1)]
        return np.concatenate([real + 1j * height, *walls])

    def shifts(self, lower: float, tol: float) -> Array | None:
        """Return decreasing shifts for real parts of at least `lower`, or None if too many."""
        if not self._slopes:
            return zolotarev_shifts(lower, self._box.upper, tol)
        chosen = _leja_points(self._edge(lower), tol, 1)
        return None if chosen is None else np.sort(chosen)[::-1].copy()

    def groups(self, lower: float, tol: float) -> Array | None:
        """Likewise, in rows of `GROUP` shifts that lie far enough apart for partial fractions."""
        if self._slopes:
            chosen = _leja_points(self._edge(lower), tol, GROUP)
            return None if chosen is None else chosen.reshape(-1, GROUP)
        lower = min(lower, self._box.upper / _LEAST_RANGE)
        while True:
            groups = zolotarev_shifts(lower, self._box.upper, tol, GROUP).reshape(GROUP, -1).T
            if _amplification(groups) <= max(tol / EPS / 4, 30):
                return groups
            lower /= 2


def _amplification(groups: Array) -> float:
    """Return by how much partial fractions amplify the rounding errors of the solves."""
    own, other = groups[:, :, None], groups[:, None, :]
    return float(((own + other) / (abs(own - other) + 2 * own * np.eye(GROUP))).prod(axis=2).max())


def _leja_points(edge: Array, tol: float, group: int) -> Array | None:
    """Put each shift where the error is largest, but not near another of its group."""
    sizes, cosines = np.abs(edge), edge.real / np.abs(edge)
    errors = np.ones(edge.size)
    chosen: list[float] = []
    while len(chosen) % group or errors.max() * _NON_NORMALITY > tol:
        if len(chosen) >= MOST_SHIFTS:
            return None
        if len(chosen) % group == 0:
            is_free, largest = np.ones(edge.size, bool), sizes.max()
        if is_free.any():
            shift = sizes[np.where(is_free, errors, -1).argmax()]
        else:
            shift = largest = _LEAST_GAP * largest
        chosen.append(shift)
        spread = (sizes / shift + shift / sizes) / 2
        errors *= (spread - cosines) / (spread + cosines)
        is_free &= spread >= (_LEAST_GAP + 1 / _LEAST_GAP) / 2
    return np.array(chosen)


def _slopes(matrix: StructuredMatrix, offsets: Array) -> Array:
    """Estimate, for each offset s, the least t with ``|Im z| ≤ t (Re z + s)``."""
    real, skew = real_part(matrix), skew_part(matrix)
    slopes = []
    for offset in offsets:
        factors = real.factorize(offset, definite=True)
        x, slope = random_probes(matrix.shape[0], 1, matrix.dtype), 0.0
        # The power method, in the inner product in which (H + s)⁻¹ S is skew.
        for step in range(_POWER_STEPS):
            image = skew.apply(x)
            x = factors.solve(image)
            energy = np.sqrt(abs(np.vdot(image, x)))
            if not frobenius(x) or not energy:
                break
            x, slope = x / energy, float(energy) if step else 0.0
        slopes.append(_POWER_MARGIN * slope)
    return np.array(slopes)


def _multiscale_probe(pencil: Pencil, shifts: Array) -> Array:
    """Return a random vector in which every scale of the spectrum has the same weight."""
    rough = random_probes(pencil.size, 2, seed=5)
    parts = [
        rough,
        *(pencil.factorize(p).solve(rough) for p in shifts[:: -max(1, shifts.size // 4)]),
    ]
    total = np.sum([part / frobenius(part) for part in parts], axis=0)
    return np.asarray(total / frobenius(total))


def contracting_shifts(sides: list[Pencil], box: Separation, tol: float) -> Array | None:
    """Return shifts with which ADI reduces an error by `tol`, or None if that takes too many.

    Beyond Hermitian pencils the reduction is measured, and shifts are added where it lags.
    """
    planned = zolotarev_shifts(box.lower, box.upper, tol / box.distortion)
    if all(side.hermitian for side in sides):
        return planned
    probes = [_multiscale_probe(side, planned) for side in sides]
    shifts, wanted = list(planned), 0.0
    for step in range(_MOST_MEASURED):
        if step == len(shifts):
            if frobenius(probes[0]) * frobenius(probes[-1]) <= tol:
                return np.array(shifts)
            shifts.append(wanted)
        largest, p = 0.0, shifts[step]
        for index, side in enumerate(sides):
            smooth = p * side.factorize(p).solve(side.mass(probes[index]))
            if (size := frobenius(probes[index])) > largest:
                # The probe's own scale, as seen from p.
                largest, wanted = size, p * frobenius(probes[index] - smooth) / frobenius(smooth)
            probes[index] = probes[index] - 2 * smooth
        if not largest < 1e6:
            break
    return None
