"""Estimates of the forward error ``‖x − X‖_F / ‖X‖_F``."""

import math

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import InnerSolver
from hodlr._equation.pair import Pair
from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.updated import UpdatedMatrix
from hodlr._runtime.aliases import Array
from hodlr._spectra.shifts import contracting_shifts
from hodlr.solvers.adi.estimate import error_images

#: An error needs one digit.
LOOSE_TOL = 0.02
_PROBES = 8
# Up to this size a second solve is cheaper than a search for shifts.
_SMALL = 200


def _error_images(
    pair: Pair, c: StructuredMatrix, x: StructuredMatrix, probes: Array
) -> Array | None:
    """Return ``(X − x) · probes`` from ADI steps that start at x, or None if none contract.

    Only shifted solves occur. A residual would have rounding errors of ``eps·‖A‖``.
    """
    box = pair.likely_separation
    if box is None or pair.banded is None:
        return None
    left = pair.banded.left.moved(box.sign, -box.shift)
    right = left.H if pair.lyapunov else pair.banded.right.moved(box.sign, box.shift)
    shifts = contracting_shifts([left] if pair.lyapunov else [left, right], box, LOOSE_TOL)
    if shifts is None:
        return None
    powers, rest = [], probes
    for p in shifts:
        powers.append(right.factorize(p, definite=right.hermitian).solve(rest))
        rest = rest - 2 * p * right.mass(powers[-1])
    images, old = np.hsplit(x.apply(np.hstack([rest, probes])), 2)
    for p in shifts[::-1]:
        change = box.sign * c.apply(powers.pop()) - left.mass(images)
        images = images + 2 * p * left.factorize(p, definite=left.hermitian).solve(change)
    return np.asarray(images - old)


def estimate_error(
    equation: Equation,
    x: StructuredMatrix,
    solver: InnerSolver,
    units: tuple[Array, Array] | None = None,
) -> float:
    """Estimate the error of `x`, with its rows and columns multiplied by `units`.

    On bands and for factors, ADI gives its products with random vectors. Otherwise `solver`
    loosely solves for it from the residual.
    """
    size = (x if units is None else x._rescaled(*units)).norm()
    if size == 0:
        return 0.0 if equation.c.norm() == 0 else 1.0
    pair, images = equation.operator.pair, None
    rows, columns = (1.0, 1.0) if units is None else (scales[:, None] for scales in units)
    try:
        if not equation.operator.terms and (max(x.shape) > _SMALL or pair.hermitian):
            probes = columns * random_probes(x.shape[1], _PROBES, seed=2)
            images = _error_images(pair, equation.c, x, probes) if pair.banded else None
            if images is None and (isinstance(x, LowRank) or isinstance(pair.a, UpdatedMatrix)):
                images = error_images(pair, equation.c, x, probes)
        if images is not None:
            return frobenius(rows * images) / math.sqrt(_PROBES) / size
        residual = equation.residual_matrix(x)
        if isinstance(residual, LowRank) and max(x.shape) > _SMALL:
            # It has twice the rank of x. Its largest terms come first, and must do.
            residual = LowRank(residual.u[:, :_PROBES], residual.v[:, :_PROBES])
        error = solver(residual, LOOSE_TOL).x
    except (LinAlgError, MemoryError):
        return math.inf
    return (error if units is None else error._rescaled(*units)).norm() / size
