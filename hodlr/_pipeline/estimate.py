"""An estimate of the forward error that owes nothing to the method that found X."""

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.pair import Pair
from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._spectra.shifts import ShiftPlan

_PROBES = 8
# The error needs one digit.
_ADI_TOL = 0.05


def estimate_error(pair: Pair, c: StructuredMatrix, x: StructuredMatrix) -> float | None:
    """Estimate ``‖x − X‖_F / ‖X‖_F``, or return None if the fields of values are not apart.

    The error E solves ``A E + E B = R`` for the residual R. Unrolled ADI,
    ``E ≈ Σ 2pⱼ rⱼ(A) R rⱼ(B)``, gives its products with random vectors.
    """
    box, size = pair.separation, x.norm()
    if size == 0:
        return 0.0 if c.norm() == 0 else None
    if box is None:
        return None
    pair = pair.banded or pair
    a, b = pair.a, pair.b
    try:
        shifts = ShiftPlan(pair, box).shifts(box.lower, _ADI_TOL)
        if shifts is None:
            return None
        powers, rest = [], random_probes(x.shape[1], _PROBES, seed=2)
        for p in box.sign * shifts:
            powers.append(b.factorize(p + box.sign * box.shift).solve(rest))
            rest = rest - 2 * p * powers[-1]
        error = np.zeros((x.shape[0], _PROBES))
        for p in box.sign * shifts[::-1]:
            z = powers.pop()
            plain, of_b = np.hsplit(x.apply(np.hstack([z, b.apply(z)])), 2)
            residual = c.apply(z) - a.apply(plain) - of_b
            error = error + 2 * p * a.factorize(p - box.sign * box.shift).solve(residual - error)
    except (LinAlgError, MemoryError):
        return None
    return frobenius(error) / float(np.sqrt(_PROBES)) / size
