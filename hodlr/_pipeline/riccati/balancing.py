"""Units for the states and inputs, in powers of two, that balance a dense Riccati equation."""

import numpy as np
import scipy.linalg

from hodlr._equation.riccati import Riccati
from hodlr._matrix.arrays import matmul
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array


def _rounded(scales: Array) -> Array:
    return np.asarray(np.exp2(np.round(np.log2(scales))))


def _units(equation: Riccati) -> tuple[Array, Array]:
    """Return units in which R has a diagonal near 1 and the Hamiltonian matrix is balanced."""
    a, b, q = (abs(matrix.toarray()) for matrix in (equation.a, equation.b, equation.q))
    costs = abs(equation.r.diagonal())
    if equation.discrete:
        costs = costs + (b * matmul(q, b)).sum(axis=0)
    inputs = _rounded(np.where(costs > 0, costs, costs.max(initial=0) or 1) ** -0.5)
    b, s = b * inputs, abs(equation.cross_columns()) * inputs
    a = a + matmul(b, s.T)
    if equation.e is not None:
        e = abs(equation.e.toarray())
        a = a + e * (1 if equation.discrete else a.trace() / (e.trace() or np.inf))
    sizes = np.block([[a, matmul(b, b.T)], [q + matmul(s, s.T), a.T]])
    if not np.isfinite(sizes).all():
        return np.ones(len(a)), inputs
    scales = scipy.linalg.lapack.dgebal(sizes, scale=1, overwrite_a=1)[3]
    return _rounded(np.sqrt(scales[: len(a)]) / np.sqrt(scales[len(a) :])), inputs


def dense_form(equation: Riccati, balanced: bool) -> tuple[Riccati, Array]:
    """Return the equation on dense matrices, and the d for which ``X = diag(d) Y diag(d)``."""
    states, inputs = _units(equation) if balanced else map(np.ones, equation.b.shape)

    def scaled(matrix: StructuredMatrix, rows: Array, columns: Array) -> StructuredMatrix:
        array = rows[:, None] * matrix.toarray() * columns
        return adopt_array(array, matrix.hermitian and rows is columns)

    form = Riccati(
        scaled(equation.a, 1 / states, states),
        scaled(equation.b, 1 / states, inputs),
        scaled(equation.q, states, states),
        scaled(equation.r, inputs, inputs),
        None if equation.e is None else scaled(equation.e, 1 / states, states),
        None if equation.s is None else scaled(equation.s, states, inputs),
        equation.discrete,
    )
    return form, 1 / states
