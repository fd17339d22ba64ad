"""Real ADI shifts that are sure to reach a tolerance on the fields of values of a pair."""

import numpy as np

from hodlr._arrays import frobenius, random_probes
from hodlr._matrix import StructuredMatrix
from hodlr._typing import Array
from hodlr.solvers._pair import Pair
from hodlr.solvers._spectrum import Separation, real_part, shifted, skew_part
from hodlr.solvers._zolotarev import zolotarev_shifts

#: Real shifts gain little near the imaginary axis; beyond this count they are no use.
MOST_SHIFTS = 400
# ‖r(A)‖ is at most 1 + √2 times the largest |r| on the field of values (Crouzeix and Palencia).
_NON_NORMALITY = 6
_POWER_STEPS = 8
_POWER_MARGIN = 1.25


class ShiftPlan:
    """Shifts for the matrices of ``pair.separation`` and for their diagonal blocks."""

    def __init__(self, pair: Pair, box: Separation) -> None:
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
        edge = self._edge(lower)
        sizes, cosines = np.abs(edge), edge.real / np.abs(edge)
        errors = np.ones(edge.size)
        chosen: list[float] = []
        # Each shift goes where the error is largest (Leja points).
        while errors[worst := int(errors.argmax())] * _NON_NORMALITY > tol:
            if len(chosen) == MOST_SHIFTS:
                return None
            chosen.append(sizes[worst])
            spread = (sizes / sizes[worst] + sizes[worst] / sizes) / 2
            errors *= (spread - cosines) / (spread + cosines)
        return np.sort(chosen)[::-1].copy()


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
