"""The ways to solve an equation: every route on every form, in the order of their promise."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from hodlr._equation.equation import Equation
from hodlr._equation.method import InnerSolver
from hodlr._equation.riccati import Riccati
from hodlr._pipeline.forms import Form, forms
from hodlr._pipeline.options import THREADED_SIZE, Options
from hodlr._pipeline.riccati_forms import riccati_forms
from hodlr._pipeline.route_solver import RouteSolver, riccati_solver
from hodlr._pipeline.routes import Route, routes
from hodlr._runtime.errors import FAILURES, StructureLostError, as_failure
from hodlr._runtime.threads import use_workers
from hodlr.backends.dense import DenseBackend


class Attempt(NamedTuple):
    """A route on a form."""

    form: Form
    route: Route
    #: For the equation of the form, and for the user's.
    solver: InnerSolver
    solve: InnerSolver


def threads_for(equation: Equation | Riccati, options: Options) -> AbstractContextManager[Any]:
    """Set the limit for a small equation once. That for a large one follows each step."""
    is_small = max(equation.c.shape) < THREADED_SIZE
    return options.threads() if is_small else use_workers(options.workers)


def _on_form(form: Form, options: Options, errors: list[Exception]) -> Iterator[Attempt]:
    equation = form.equation
    if isinstance(equation, Riccati) and form.is_dense:
        options = replace(options, backend=DenseBackend())
    for route in routes(equation, options, errors):
        if isinstance(equation, Riccati):
            solver = riccati_solver(equation, route, options)
            yield Attempt(form, route, solver, form.lift(solver))
            continue
        if route.method.finds_units and 1 < form.spread < math.inf and errors:
            return
        operator, key, count = equation.operator, route[:2], len(errors)
        make = partial(RouteSolver, operator, route, options, options.is_repeated)
        solver = operator.kept(key, make) if options.is_repeated else make()
        yield Attempt(form, route, solver, form.lift(solver))
        if len(errors) > count:
            operator.kept.forget(key)


def attempts(
    equation: Equation | Riccati, options: Options, errors: list[Exception]
) -> Iterator[Attempt]:
    """Yield the attempts. One whose failure the caller does not add to `errors` ends its form."""
    is_linear = isinstance(equation, Equation)
    own_forms: Any = forms if is_linear else riccati_forms
    try:
        for form in options.stepping(own_forms(equation, options)):
            try:
                yield from options.stepping(_on_form(form, options, errors))
            except FAILURES as error:
                errors.append(as_failure(error))
            # Other units do not make a solution smaller.
            if is_linear and errors and isinstance(errors[-1], MemoryError | StructureLostError):
                return
    except FAILURES as error:
        errors.append(as_failure(error))
