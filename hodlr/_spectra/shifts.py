"""Real ADI shifts: in groups for the compiled kernels, and one by one for any pencil."""

from functools import lru_cache

import numpy as np

from hodlr._matrix.arrays import frobenius, frozen, random_probes
from hodlr._matrix.pencil import Pencil
from hodlr._runtime.aliases import EPS, Array
from hodlr._spectra.bounds import Separation
from hodlr._spectra.zolotarev import zolotarev_shifts

#: The shifts that the kernels take at once.
GROUP = 8
# On a shorter interval the shifts of a group would crowd.
_LEAST_RANGE = 16
_MOST_MEASURED = 200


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
