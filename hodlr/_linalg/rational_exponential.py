"""Near-best rational approximants of ``exp(x)`` on ``x ≤ 0``."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from hodlr._runtime.aliases import Array

#: Beyond this degree the error is that of rounding.
MAX_DEGREE = 14

_SAMPLES = 1024
_HANKEL_SIZE = 75
# x = _STRETCH·(s − 1)/(s + 1) maps (−1, 1] to the half-line.
_STRETCH = 9.0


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
        return float(np.abs(self.residues / self.poles.imag).sum())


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
    poles = np.sort_complex(poles[poles.imag > 0])
    fractions = 1 / (x[:, None] - poles)
    basis = np.column_stack([np.ones(_SAMPLES), fractions.real, -fractions.imag])
    q, r = scipy.linalg.qr(basis, mode="economic")
    fit = np.zeros(basis.shape[1])
    for _ in range(2):  # The second pass removes the rounding errors of the first.
        fit += scipy.linalg.solve_triangular(r, q.T @ (values - basis @ fit))
    real, imaginary = np.split(fit[1:], 2)
    error = float(np.abs(values - basis @ fit).max())
    return Approximant(float(fit[0]), poles, real + 1j * imaginary, error)


def approximant_within(error: float) -> Approximant:
    """Return the approximant of least degree that is within `error`, or else the best."""
    for degree in range(2, MAX_DEGREE, 2):
        if approximant(degree).error <= error:
            return approximant(degree)
    return approximant(MAX_DEGREE)
