"""The forms of a Riccati equation: without its penalties, and dense in balanced units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from hodlr._equation.riccati import Riccati
from hodlr._matrix.arrays import matmul
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._pipeline.forms import Form, mapped
from hodlr._pipeline.options import Options
from hodlr._pipeline.penalties import without_rows
from hodlr._pipeline.reduction import is_singular
from hodlr._pipeline.riccati.routes import dense_is_due, natural_backend
from hodlr._runtime.aliases import ROUNDING_TOL, Array
from hodlr._runtime.errors import SingularError
from hodlr._spectra.penalties import penalized_rows
from hodlr.backends.dense import DenseBackend
from hodlr.solvers.riccati.precise import PreciseDoubling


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


def _in_units(equation: Riccati, states: Array, inputs: Array) -> Riccati:
    """Return the equation, on dense matrices, whose solution is ``diag(states) X diag(states)``."""

    def scaled(matrix: StructuredMatrix, rows: Array, columns: Array) -> StructuredMatrix:
        array = rows[:, None] * matrix.toarray() * columns
        return adopt_array(array, matrix.hermitian and rows is columns)

    return Riccati(
        scaled(equation.a, 1 / states, states),
        scaled(equation.b, 1 / states, inputs),
        scaled(equation.q, states, states),
        scaled(equation.r, inputs, inputs),
        equation.e and scaled(equation.e, 1 / states, states),
        equation.s and scaled(equation.s, states, inputs),
        equation.discrete,
    )


def _dense_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    DenseBackend().convert(equation.a)  # This refuses what cannot fit.
    backend = options.backend or natural_backend(equation)
    tol = max(options.tol / 1000, ROUNDING_TOL)
    choices = [_units(equation)] if options.is_balanced else []
    if not choices or any((units != 1).any() for units in choices[0]):
        choices.append((np.ones(equation.size), np.ones(equation.b.shape[1])))
    for states, inputs in choices:

        def restore(x: StructuredMatrix, back: Array = 1 / states) -> StructuredMatrix:
            return backend.convert(x, tol)._rescaled(back, back)

        form = mapped(equation, _in_units(equation, states, inputs), lambda q: q, restore, 1.0)
        yield form._replace(arithmetic="dense")


def _whole_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    is_first, is_last = dense_is_due(equation, options)
    if not is_first:
        yield Form(equation)
    if is_first or is_last:
        yield from _dense_forms(equation, options)


def _split_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    """Yield the forms without the states that a penalty holds at 0. Newton's steps do the rest."""
    rows, mask = penalized_rows(equation.pencil), np.ones(equation.size)
    if rows.size == 0 or equation.discrete:
        return
    mask[rows], inputs = 0, np.ones(equation.b.shape[1])
    pencil, _ = without_rows((equation.pencil, []), mask, False, is_stable=True)
    b, s = (m and m._rescaled(mask, inputs) for m in (equation.b, equation.s))
    rest = replace(equation, a=pencil.a, b=b, q=equation.q._rescaled(mask, mask), e=pencil.e, s=s)
    form = mapped(equation, rest, lambda q: q, lambda x: x._rescaled(mask, mask), 1.0)
    for split in (_split_forms, _whole_forms):
        yield from map(form.then, split(rest, options))


def forms(equation: Riccati, options: Options) -> Iterator[Form]:
    """Yield the forms, the most promising first."""
    if equation.e is not None and is_singular(equation.e):
        raise SingularError(
            "E is singular to working precision. Eliminate the algebraic constraints first."
        )
    if not equation.discrete and is_singular(equation.r):
        raise equation.singular_weight()
    yield from _split_forms(equation, options)
    yield from _whole_forms(equation, options)
    if options.method is None and PreciseDoubling.suits(equation):
        yield Form(equation, arithmetic="precise")
