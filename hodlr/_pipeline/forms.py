"""The forms of a linear equation: deflated, Hermitian, without penalties, balanced, reordered."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from hodlr._equation.equation import Equation
from hodlr._equation.method import InnerSolver, Solution
from hodlr._equation.operator import Operator
from hodlr._equation.riccati import Riccati
from hodlr._formats.low_rank import LowRank
from hodlr._formats.reordered import in_original_order, permuted
from hodlr._matrix.interface import StructuredMatrix
from hodlr._pipeline.options import Options
from hodlr._pipeline.penalties import split
from hodlr._pipeline.route_solver import AnyRoute
from hodlr._runtime.costs import Work
from hodlr._runtime.planner import WORTH_PLANNING
from hodlr._singular.deflation import NullSpace, formed
from hodlr._singular.updates import without_updates
from hodlr._transforms.balancing import Balanced, balanced
from hodlr._transforms.mixed_units import may_need_balancing
from hodlr._transforms.reordering import narrowed
from hodlr.backends.dense import DenseBackend

_Map: TypeAlias = Callable[[StructuredMatrix], StructuredMatrix]
#: Makes a solver of one equation from that of another.
Lift: TypeAlias = Callable[[InnerSolver], InnerSolver]


class Form(NamedTuple):
    """An equation through which the user's can be solved."""

    equation: Equation | Riccati
    lift: Lift = lambda solver: solver
    #: How many times the norm of the user's inverse operator may exceed that of this one.
    spread: float = 1.0
    #: Whether a Riccati equation is solved densely, whatever the format of the answer.
    is_dense: bool = False

    def then(self, other: "Form") -> "Form":
        """Return `other`, which is a form of this form's equation, as a form of the user's."""
        spread = self.spread * other.spread
        return other._replace(lift=lambda solver: self.lift(other.lift(solver)), spread=spread)


def mapped(
    own: Equation | Riccati, other: Equation | Riccati, enter: _Map, restore: _Map, spread: float
) -> Form:
    """Return the form for which right-hand sides `enter`, and whose solutions are restored."""

    def lift(solver: InnerSolver) -> InnerSolver:
        def solve(c: StructuredMatrix, tol: float | None = None) -> Solution:
            x, steps = solver(other.c if c is own.c else enter(c), tol)
            return Solution(restore(x), steps)

        return solve

    return Form(other, lift, spread)


def _in_units(equation: Equation, other: Balanced) -> Form:
    before, after = other.of_c, other.of_x
    spread = math.prod(float(scales.max()) for scales in (*before, *after))
    enter, restore = (lambda m, by=by: m._rescaled(*by) for by in (before, after))
    return mapped(equation, other.equation, enter, restore, max(spread, 2.0))


def _is_large(equation: Equation | Riccati) -> bool:
    """Return whether a dense solve takes far longer than a search for structure."""
    return Work(schur_entry=max(equation.c.shape) ** 2).seconds > 4 * WORTH_PLANNING


def reordered(form: Form, options: Options) -> Form:
    """Return the form in an order that leaves its ranks far lower, or else as it is."""
    equation = form.equation
    found = narrowed(equation) if options.backend is None and _is_large(equation) else None
    if found is None:
        return form
    other, rows, columns, *more = found
    enter, restore = (
        partial(permuted, rows=rows, columns=columns),
        partial(in_original_order, orderings=[rows, columns, *more]),
    )
    return form.then(mapped(equation, other, enter, restore, 1.0))


def _whole_forms(equation: Equation, options: Options) -> Iterator[Form]:
    own_is_due = may_need_balancing(equation)
    if not own_is_due:
        yield reordered(Form(equation), options)
    for other in balanced(equation):
        if own_is_due and not other.is_better:
            own_is_due = False
            yield reordered(Form(equation), options)
        yield reordered(_in_units(equation, other), options)
    if own_is_due:
        yield reordered(Form(equation), options)


def _split_forms(equation: Equation, options: Options) -> Iterator[Form]:
    if (found := split(equation, options)) is not None:
        yield from map(Form(found.rest, found.lift, math.inf).then, _forms(found.rest, options))


def _forms(equation: Equation, options: Options) -> Iterator[Form]:
    # ADI takes penalties as they are.
    is_factored = isinstance(equation.c, LowRank) and _is_large(equation)
    is_factored = is_factored and (options.method is None or options.method.takes_factors)
    for kind in (_split_forms, _whole_forms)[:: -1 if is_factored else 1]:
        yield from kind(equation, options)


def _deflated_forms(equation: Equation, options: Options) -> Iterator[Form]:
    """Yield the forms of other operators, which have the same solution for another C."""
    null, kept = equation.operator.deflation, equation.operator.kept
    assert isinstance(null, NullSpace)
    dense = replace(options, backend=DenseBackend(), method=None, outer=None)
    borders = kept("borders", lambda: null.borders(lambda thin: AnyRoute(thin, dense, True)))
    ways: list[tuple[Operator, _Map] | None] = [(null.moved, lambda c: c)]
    if not isinstance(equation.c, LowRank):
        ways.insert(0, kept("bands", lambda: without_updates(null.moved, options.tol)))
    for operator, further in filter(None, ways):

        def enter(c: StructuredMatrix, further: _Map = further) -> StructuredMatrix:
            return formed(further(null.source(c, borders(c))))

        other = Equation(operator, enter(equation.c))
        form = mapped(equation, other, enter, lambda x: x, math.inf)
        yield from map(form.then, forms(other, options))


def forms(equation: Equation, options: Options) -> Iterator[Form]:
    """Yield the forms, the most promising first."""
    if equation.operator.given.finite:
        yield Form(equation)
    elif equation.operator.deflation:
        yield from _deflated_forms(equation, options)
    else:
        if (near := equation.symmetrized()) is not equation:
            form = mapped(equation, near, lambda c: c, lambda x: x, 1.0)
            yield from map(form.then, _forms(near, options))
        yield from _forms(equation, options)
