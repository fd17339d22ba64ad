"""ADI shifts from the Ritz values on the last columns of the factor.

The idea is Benner, Kürschner and Saak's. Here each Ritz value is weighted by its share of the
residual, which shows where a shift that is already factored does nearly as well as a new one.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hodlr._matrix.arrays import adjoint, hermitian_eigenpairs, matmul
from hodlr._runtime.aliases import EPS, Array

# Directions below this much of a Gram matrix are rounding noise.
_DEPENDENT = 1e-13
# A Ritz value stands for a cluster, of whose squared residual one step leaves at least this.
_LEAST_LEFT = 0.04
# The Ritz values are trusted until they predict this much of the squared residual.
_TRUSTED_GAIN = 1e-4
# A shift this near the real axis is not worth complex arithmetic.
_NEARLY_REAL = 0.3
_COMPLEX_COST = 2.0
_MIRROR_STRETCH = 1.1


class Modes(NamedTuple):
    """Ritz values, and the squared norm of the residual along each Ritz vector."""

    values: Array
    weights: Array


def ritz_modes(tests: Array, of_a: Array, of_e: Array, residual: Array) -> Modes:
    """Project a pencil, given its products with a basis, so that ``testsᴴ of_e`` is Hermitian."""
    mass = matmul(adjoint(tests), of_e)
    norms = np.sqrt(np.abs(mass.diagonal()))
    norms[norms == 0] = 1
    sizes, vectors = hermitian_eigenpairs(mass / np.outer(norms, norms))
    kept = np.abs(sizes) > _DEPENDENT * np.abs(sizes).max()
    right = vectors[:, kept] / np.sqrt(np.abs(sizes[kept])) / norms[:, None]
    left = adjoint(right * np.sign(sizes[kept]))
    if not kept.any():
        return Modes(np.zeros(0, complex), np.zeros(0))
    values, modes = scipy.linalg.eig(left @ matmul(adjoint(tests), of_a) @ right)
    shares = scipy.linalg.lstsq(modes, left @ matmul(adjoint(tests), residual), 1e-8)[0]
    weights = (np.abs(shares) ** 2).sum(axis=1)
    return Modes(values, weights / (weights.sum() or 1) + EPS)


def next_shifts(
    sides: Sequence[Modes], known: Collection[complex], price: float, goal: float, is_real: bool
) -> list[complex]:
    """Return the shifts that promise the most for their cost, all in the right half-plane.

    A shift that is not `known` costs `price` steps more. `goal` is the factor by which the
    residual has yet to fall. If `is_real`, a complex shift stands for a conjugate pair.
    """
    spectra = [_mirrored(side.values) for side in sides]
    fresh = np.concatenate(spectra).conj()
    fresh = np.where(abs(fresh.imag) < _NEARLY_REAL * fresh.real, abs(fresh), fresh)
    shifts = np.concatenate([list(known), fresh[fresh.imag >= 0] if is_real else fresh])
    is_pair = (shifts.imag != 0) & is_real
    costs = np.where(is_pair, _COMPLEX_COST, 1.0)
    prices = np.where(np.arange(shifts.size) < len(known), 0, price)
    left = [
        _left_by(shifts, values) * np.where(is_pair[:, None], _left_by(shifts.conj(), values), 1)
        for values in spectra
    ]
    weights = [side.weights / side.weights.sum() for side in sides]
    chosen: list[complex] = []
    remaining = 1.0
    while remaining > max(goal, _TRUSTED_GAIN) and 2 * len(chosen) < max(map(len, spectra)):
        logs = [np.log(rest @ own) for rest, own in zip(left, weights, strict=True)]
        after = np.mean(logs, axis=0)
        best = int(np.argmax((np.log(remaining) - after) / (costs * (1 + prices))))
        weights = [own * rest[best] for rest, own in zip(left, weights, strict=True)]
        remaining, prices[best] = float(np.exp(after[best])), 0
        shift = complex(shifts[best])
        chosen.append(shift if shift.imag else shift.real)
    return chosen


def _mirrored(values: Array) -> Array:
    """Move Ritz values, which even a stable pencil has on either side, to the right of the axis."""
    sizes = np.abs(values)
    least = np.maximum(1e-8 * sizes, EPS * sizes.max())
    # The exact mirror image of an eigenvalue would make the shifted pencil singular.
    real = np.maximum(values.real, -_MIRROR_STRETCH * values.real)
    # A value on the axis tells the scale alone.
    real = np.where(real > least, real, np.maximum(sizes, least))
    return np.asarray(real + 1j * values.imag)


def _left_by(shifts: Array, values: Array) -> Array:
    """Return what each shift leaves of the squared residual along each mode."""
    ratios = np.abs((values - shifts.conj()[:, None]) / (values + shifts[:, None])) ** 2
    return np.asarray(_LEAST_LEFT + (1 - _LEAST_LEFT) * ratios)
