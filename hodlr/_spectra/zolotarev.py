"""The optimal ADI shifts for spectra in a positive interval."""

import math

import numpy as np
from scipy.special import ellipkm1

from hodlr._runtime.aliases import Array

# sech(x) is below rounding level from here on.
_NEGLIGIBLE = 40.0


def zolotarev_shifts(lower: float, upper: float, tol: float, multiple: int = 1) -> Array:
    """Return decreasing shifts ``p`` with ``Π ((z − p)/(z + p))² ≤ tol`` on ``[lower, upper]``.

    The product bounds the relative error of ADI for Hermitian coefficients. Unless the
    interval is a point, the count is rounded up to a `multiple`.
    """
    ratio = lower / upper
    if ratio >= 1:
        return np.array([float(upper)])
    # Both periods come from complementary parameters: 1 − ratio² rounds to 1 too early.
    period = float(ellipkm1(ratio * ratio)) if ratio > 1e-9 else math.log(4 / ratio)
    co_period = float(ellipkm1((1 - ratio) * (1 + ratio)))
    spacing = math.pi * period / co_period
    count = multiple * max(1, math.ceil(math.log(4 / tol) * spacing / (2 * math.pi**2 * multiple)))
    # dn is a periodic sum of sech pulses, all positive, so no digit cancels.
    reach = math.ceil(_NEGLIGIBLE / spacing) + 1
    points = (2 * np.arange(count) + 1) / (4 * count)
    decay = np.exp(-spacing * np.abs(points[:, None] - np.arange(-reach, reach + 1)))
    dn = math.pi / co_period * (decay / (1 + decay * decay)).sum(axis=1)
    return np.asarray(upper * dn)


def representable(shifts: Array, diagonal: float) -> Array:
    """Move `shifts` slightly, so that ``diagonal + shift`` is exact.

    On a constant diagonal every row would round alike, and so move the smallest
    eigenvalue by ``eps·diagonal``. ADI is exact for any shifts and loses nothing.
    """
    rounded = (diagonal + shifts) - diagonal
    return np.where(np.abs(rounded - shifts) <= 1e-2 * np.abs(shifts), rounded, shifts)
