"""Near-best rational approximants of ``exp(t·x)`` on ``x ≤ 0``, for one t or for several."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from hodlr._runtime.aliases import EPS, Array

#: Beyond this degree the error is that of rounding.
MAX_DEGREE = 14

_SAMPLES = 1024
_HANKEL_SIZE = 75
# x = _STRETCH·(s − 1)/(s + 1) maps (−1, 1] to the half-line.
_STRETCH = 9.0
_MOST_SUPPORTS = 44
# The least error that a fit with shared poles is asked for.
_FIT_FLOOR = 3e-14


class Approximant(NamedTuple):
    """``exp(x) ≈ constant + Σ Re(residue / (x − pole))``, with one pole of each conjugate pair."""

    constant: float
    poles: Array
    residues: Array
    #: The largest error on ``x ≤ 0``.
    error: float

    @property
    def growth(self) -> float:
        """How much the sum can magnify relative errors of its terms."""
        distances = np.where(self.poles.real > 0, np.abs(self.poles), self.poles.imag)
        return float(np.abs(self.residues / distances).sum())


@cache
def approximant(degree: int) -> Approximant:
    """Return the approximant of an even `degree`, by the Carathéodory–Fejér method.

    The poles are the roots outside the unit circle of a singular vector of the Hankel matrix
    of Chebyshev coefficients. With the poles known, the residues are a linear fit.
    """
    angles = np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    x = -_STRETCH * np.tan(angles / 2) ** 2
    values = np.exp(x)
    coefficients = scipy.fft.dct(values)[1 : _HANKEL_SIZE + 1] / _SAMPLES
    vector = scipy.linalg.svd(scipy.linalg.hankel(coefficients))[2][degree]
    roots = np.roots(vector)
    roots = roots[np.argsort(-np.abs(roots))[:degree]]
    poles: Array = _STRETCH * ((roots - 1) / (roots + 1)) ** 2
    return _with_poles(np.sort_complex(poles[poles.imag > 0]), x, values[:, None])[0]


def _with_poles(poles: Array, x: Array, values: Array) -> list[Approximant]:
    """Fit the residues for each column of `values` at the points `x`."""
    fractions, is_pair = 1 / (x[:, None] - poles), poles.imag > 0
    basis = np.column_stack([np.ones(x.size), fractions.real, -fractions.imag[:, is_pair]])
    q, r = scipy.linalg.qr(basis, mode="economic")
    fit = np.zeros((basis.shape[1], values.shape[1]))
    for _ in range(2):  # The second pass removes the rounding errors of the first.
        fit += scipy.linalg.solve_triangular(r, q.T @ (values - basis @ fit))
    residues = fit[1 : poles.size + 1].astype(complex)
    residues[is_pair] += 1j * fit[poles.size + 1 :]
    errors = np.abs(values - basis @ fit).max(axis=0)
    return [
        Approximant(float(c), poles, *own)
        for c, *own in zip(fit[0], residues.T.copy(), errors, strict=True)
    ]


def _common_poles(u: Array, values: Array) -> Array:
    """Return poles with which all columns of `values` can be fitted within 1, by the AAA method."""
    supports: list[int] = []
    errors = np.abs(values - values.mean(axis=0)).max(axis=1)
    while len(supports) < 2 or (errors.max() > 1 and len(supports) < _MOST_SUPPORTS):
        supports.append(int(errors.argmax()))
        others = np.delete(np.arange(u.size), supports)
        cauchy = 1 / (u[others, None] - u[supports])
        differences = values[others].T[:, :, None] - values[supports].T[:, None, :]
        loewner = (differences * cauchy).reshape(-1, len(supports))
        scales = np.linalg.norm(loewner, axis=0) + 1e-300
        weights = np.linalg.svd(np.linalg.qr(loewner / scales, "r"))[2][-1] / scales
        fitted = (cauchy * weights) @ values[supports] / (cauchy @ weights)[:, None]
        errors = np.full(u.size, -1.0)
        errors[others] = np.abs(fitted - values[others]).max(axis=1)
    arrow = np.diag(np.append(0, u[supports]))
    arrow[0, 1:], arrow[1:, 0] = weights / np.abs(weights).max(), 1
    poles = scipy.linalg.eigvals(arrow, np.diag(np.minimum(np.arange(len(arrow)), 1.0)))
    return np.asarray(poles[np.isfinite(poles)])


def shared_approximants(times: Array, reach: float, tols: Array) -> list[Approximant] | None:
    """Return approximants of each ``exp(time·x)`` on ``−reach ≤ x ≤ 0`` with the same poles.

    The largest time is 1. The result is None if one misses its tolerance.
    """
    tols, reach = np.maximum(tols, _FIT_FLOOR), max(reach, 1.0)
    # u = x / (x − stretch) maps the interval into [0, 1).
    stretch = min(_STRETCH / np.sqrt(times.min()), reach)
    u = reach / (reach + stretch) * np.sin(np.linspace(0, np.pi / 2, _SAMPLES)) ** 2
    x = np.maximum(stretch * u / np.minimum(u - 1, -1e-300), -reach)
    values = np.exp(x[:, None] * times)
    # The functions are so alike that a few combinations stand for all.
    weighted = (values / tols)[:: _SAMPLES // 256]
    vectors, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
    few = (vectors * sizes)[:, : max(1, np.count_nonzero(sizes > 1))]
    with np.errstate(all="ignore"):
        roots = _common_poles(u[:: _SAMPLES // 256], few)
        poles = stretch * roots / (roots - 1)
    poles = poles[np.isfinite(poles) & ((poles.imag > 0) | ((poles.imag == 0) & (poles.real > 0)))]
    fits = _with_poles(poles, x, values)
    is_good = (
        max(fit.error, EPS * fit.growth / 8) <= 2 * tol for fit, tol in zip(fits, tols, strict=True)
    )
    return fits if all(is_good) else None


def approximant_within(error: float) -> Approximant:
    """Return the approximant of least degree that is within `error`, or else the best."""
    for degree in range(2, MAX_DEGREE, 2):
        if approximant(degree).error <= error:
            return approximant(degree)
    return approximant(MAX_DEGREE)
