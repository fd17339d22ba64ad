"""The forms of a Riccati equation: without its penalties, and dense in balanced units."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from hodlr._equation.equation import dense_matrix
from hodlr._equation.riccati import Riccati
from hodlr._equation.singularity import check_mass_matrix, is_singular
from hodlr._formats.low_rank import LowRank
from hodlr._formats.parts import truncated_sum
from hodlr._matrix.arrays import matmul
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._pipeline.forms import Form, mapped, reordered
from hodlr._pipeline.options import Options
from hodlr._pipeline.penalties import without_rows
from hodlr._pipeline.routes import AFTER_GENERAL, cheapest, natural_backend
from hodlr._runtime.aliases import ROUNDING_TOL, Array
from hodlr._runtime.costs import Work
from hodlr._spectra.penalties import penalized_rows
from hodlr.backends.dense import DenseBackend

# The longest delay from a free input to the cost that is looked for.
_FREE_STEPS = 16
# Units within this range gain nothing.
_EVEN = 4
# So small an equation is solved densely, and to ask would take a tenth of the time.
_TINY = 16


def _rounded(scales: Array) -> Array:
    return np.asarray(np.exp2(np.rint(np.log2(scales))))


def _units(equation: Riccati) -> tuple[Array, Array]:
    """Return units in which R has a diagonal near 1 and the Hamiltonian matrix is balanced."""
    a, b, q = (abs(matrix._entries()) for matrix in (equation.a, equation.b, equation.q))
    costs, size = abs(equation.r.diagonal()), len(a)
    if equation.discrete:
        costs = costs + (b * matmul(q, b)).sum(axis=0)
    inputs = _rounded((costs if costs.all() else np.where(costs, costs, costs.max() or 1)) ** -0.5)
    b = b * inputs
    if equation.s is not None:
        s = abs(equation.s._entries()) * inputs
        a, q = a + matmul(b, s.T), q + matmul(s, s.T)
    if equation.e is not None:
        e = abs(equation.e._entries())
        a = a + e * (1 if equation.discrete else a.trace() / (e.trace() or np.inf))
    sizes = np.empty((2 * size, 2 * size), order="F")
    sizes[:size, :size], sizes[:size, size:] = a, matmul(b, b.T)
    sizes[size:, :size], sizes[size:, size:] = q, a.T
    if not sizes.sum() < np.inf:
        return np.ones(size), inputs
    scales = np.sqrt(scipy.linalg.lapack.dgebal(sizes, 1, 0, 1)[3])  # Scale, and do not permute.
    return _rounded(scales[:size] / scales[size:]), inputs


def _densely_scaled(matrix: StructuredMatrix, rows: Array, columns: Array) -> StructuredMatrix:
    return adopt_array(
        rows[:, None] * matrix.toarray() * columns, matrix.hermitian and rows is columns
    )


def _balanced_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    states, inputs = _units(equation)
    backend, back = options.backend or natural_backend(equation), 1 / states

    def restore(x: StructuredMatrix) -> StructuredMatrix:
        return backend.convert(x, max(options.tol / 1000, ROUNDING_TOL))._rescaled(back, back)

    units = [*states.tolist(), *inputs.tolist()]
    if max(*units, 1) > _EVEN * min(*units, 1):
        other = equation.moved(_densely_scaled, back, states, inputs)
        yield mapped(equation, other, lambda q: q, restore, 1.0)._replace(is_dense=True)


def _whole_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    own = reordered(Form(equation), options)
    is_dense = not (options.method or options.backend) and equation.size <= _TINY
    if not is_dense and (first := cheapest(own.equation, options)):
        is_dense = first.backend == DenseBackend() and not first.method.takes_factors
    if is_dense and options.is_balanced:
        yield from _balanced_forms(equation, options)
    yield own
    is_quick = Work(product=100 * equation.size**3).seconds < AFTER_GENERAL[0]
    if not is_dense and options.is_balanced and options.method is None and is_quick:
        yield from _balanced_forms(equation, options)


def _split_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    """Yield the forms without the states that a penalty holds at 0. Newton's steps do the rest."""
    rows, mask = penalized_rows(equation.pencil), np.ones(equation.size)
    if rows.size == 0 or equation.discrete:
        return
    mask[rows], inputs = 0, np.ones(equation.b.shape[1])
    pencil, _ = without_rows((equation.pencil, []), mask, False, is_stable=True)
    rest = replace(
        equation.moved(lambda m, *by: m._rescaled(*by), mask, mask, inputs), a=pencil.a, e=pencil.e
    )
    form = mapped(equation, rest, lambda q: q, lambda x: x._rescaled(mask, mask), 1.0)
    for split in (_split_forms, _whole_forms):
        yield from map(form.then, split(rest, options))


def _stepped_forms(equation: Riccati) -> Iterator[Form]:
    """Yield the forms for X less the cost of the first steps, after which no input is free."""
    form, own = Form(equation), equation
    for _ in range(_FREE_STEPS):
        a, b, q = own.a, own.b, own.q
        of_b, later = (
            q.apply(b.toarray()),
            q.backend.combine([(1, a.H, q, a)], ROUNDING_TOL, hermitian=True),
        )
        r = dense_matrix(own.r.toarray() + b.H.apply(of_b), True)
        s = adopt_array(own.cross_columns() + a.H.apply(of_b), False)
        other = replace(own, q=later, r=r, s=s)
        restore = partial(truncated_sum, q, 1, tol=ROUNDING_TOL, hermitian=True)
        form, own = form.then(mapped(own, other, lambda c: c, restore, 1.0)), other
        if not is_singular(r):
            yield form
            return


def riccati_forms(equation: Riccati, options: Options) -> Iterator[Form]:
    """Yield the forms, the most promising first."""
    check_mass_matrix(equation)
    has_free_inputs = (equation.is_thin or not equation.discrete) and is_singular(equation.r)
    if has_free_inputs and not equation.discrete:
        raise equation.singular_weight()
    if equation.finite:
        yield Form(equation)
        return
    if has_free_inputs and equation.e is None and isinstance(equation.q, LowRank):
        yield from _stepped_forms(equation)
    yield from _split_forms(equation, options)
    yield from _whole_forms(equation, options)
