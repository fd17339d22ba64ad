"""Real ADI shifts, in groups for the compiled kernels."""

from functools import lru_cache

import numpy as np

from hodlr._matrix.arrays import frozen
from hodlr._runtime.aliases import EPS, Array
from hodlr._spectra.zolotarev import zolotarev_shifts

#: The shifts that the kernels take at once.
GROUP = 8
# On a shorter interval the shifts of a group would crowd.
_LEAST_RANGE = 16


@lru_cache(maxsize=1024)
def unit_shifts(lower: float, tol: float) -> tuple[Array, Array]:
    """Return shifts for ``[lower, 1]``; and others in rows that suit partial fractions."""
    shifts, lower = zolotarev_shifts(lower, 1.0, tol), min(lower, 1 / _LEAST_RANGE)
    while True:
        groups = zolotarev_shifts(lower, 1.0, tol, GROUP).reshape(GROUP, -1).T
        if _amplification(groups) <= max(tol / EPS / 4, 30):
            return frozen(shifts), frozen(groups)
        lower /= 2


def _amplification(groups: Array) -> float:
    """Return by how much partial fractions amplify the rounding errors of the solves."""
    own, other = groups[:, :, None], groups[:, None, :]
    return float(((own + other) / (abs(own - other) + 2 * own * np.eye(GROUP))).prod(axis=2).max())
