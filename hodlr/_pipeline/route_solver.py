"""A route of a linear equation at work, and the inner solves of the methods that need them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import (
    GeneralizedMethod,
    Inner,
    InnerSolver,
    Method,
    RiccatiMethod,
    Setting,
    Solution,
    Solver,
)
from hodlr._equation.operator import Operator
from hodlr._equation.pair import Pair
from hodlr._equation.riccati import Riccati
from hodlr._formats.low_rank import LowRank, LowRankBackend
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.registry import get_backend
from hodlr._pipeline.options import Options
from hodlr._pipeline.routes import Route, cost_of, natural_backend, routes
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL
from hodlr._runtime.errors import (
    FAILURES,
    ConvergenceError,
    SingularError,
    StructureLostError,
    as_failure,
    singular_equation,
)
from hodlr._runtime.planner import TooDearError
from hodlr.solvers.direct import Inverse
from hodlr.solvers.reduction import prepare_reduced

_ADVICE = 'method="'


def explained_residual(tol: float) -> float:
    """Return the relative residual that truncation to `tol` and rounding explain."""
    return 10 * max(tol, 1e3 * EPS)


def zero_matrix(equation: Equation | Riccati, backend: Backend | None) -> StructuredMatrix:
    """Return zero, with the shape and the type of the solution."""
    zero = LowRank(*(np.zeros((size, 0), equation.dtype) for size in equation.c.shape))
    usual = zero.backend if isinstance(equation.c, LowRank) else get_backend("dense")
    return (backend or usual).convert(zero)


def most_telling(errors: list[Exception], riccati: Riccati | None = None) -> Exception:
    """Return the error to raise when all has failed: a verdict on the equation, or the first."""
    if riccati and str(verdict := riccati.not_stabilizable()) in map(str, errors):
        return verdict
    if riccati:  # What one method lacks says least about the equation.
        return min(errors, key=lambda e: (_ADVICE in str(e), isinstance(e, TooDearError)))
    for kind in (SingularError, StructureLostError):
        if found := [error for error in errors[::-1] if isinstance(error, kind)]:
            return min(found, key=lambda error: str(error) == str(singular_equation()))
    return min(errors, key=lambda error: isinstance(error, TooDearError))


def is_final(error: Exception, route: Route, options: Options) -> bool:
    """Return whether the solution does not fit a format that the user chose, by any method."""
    is_lost = isinstance(error, StructureLostError)
    return is_lost and options.backend is not None and not route.method.takes_factors


def change_of_route(error: Exception, old: Route, new: Route) -> str:
    """Return the line that ``progress=True`` shows."""
    return f"{str(error).split('. ')[0].rstrip('.')}. Changing from {old} to {new}."


class RouteSolver:
    """Solves with one operator by one route, unchecked; with `reuse`, many times."""

    def __init__(
        self, operator: Operator, route: Route, options: Options, reuse: bool = False
    ) -> None:
        self._operator, self._route, self._options, self._reuse = operator, route, options, reuse
        self._solvers: dict[float, Solver] = {}
        self._tol = options.tol
        self._inner: Inner | None = None

    def __call__(self, c: StructuredMatrix, tol: float | None = None) -> Solution:
        """Return the solution for `c`. Only a method that prepares quickly uses a looser `tol`."""
        (backend, method, budget), options = self._route, self._options
        tol = tol or options.tol
        tol = tol if method.prepares_quickly else min(tol, self._tol)
        with options.threads_on(backend, max(c.shape)):
            if tol not in self._solvers:
                own = self._solvers.get(options.tol) if options.is_repeated else None
                self._solvers = {options.tol: own} if own else {}
                self._solvers[tol] = self._prepare(tol)
            self._tol = tol
            if c.frobenius_norm() == 0 and not isinstance(method, GeneralizedMethod):
                return Solution(zero_matrix(Equation(self._operator, c), backend), 0)
            solution = self._solvers[tol](c)
        budget.close()
        return solution

    def inverse_norm(self) -> float:
        """Return the norm of the inverse operator where a solve has revealed it, else infinity."""
        solver = self._solvers.get(self._tol)
        return solver.norm if isinstance(solver, Inverse) else math.inf

    def _prepare(self, tol: float) -> Solver:
        (backend, method, budget), options, pair = self._route, self._options, self._operator.pair
        setting = Setting(
            backend or get_backend("dense"), tol, options.progress, self._reuse, budget
        )
        if isinstance(method, GeneralizedMethod):
            options = replace(options, backend=backend, outer=None, is_inner=True)
            self._inner = self._inner or _inner(pair, options, setting)
            return method.prepare(self._operator, replace(self._inner, setting=setting))
        assert isinstance(method, Method)
        if method.takes(pair):
            return method.prepare(pair, setting)
        return prepare_reduced(method, pair, setting)


def riccati_solver(equation: Riccati, route: Route, options: Options) -> InnerSolver:
    """Return the function that solves `equation`, which has its right-hand side already."""
    (backend, method, budget), wanted = route, options.backend or natural_backend(equation)
    assert backend is not None and isinstance(method, RiccatiMethod)

    def linear(other: Equation) -> StructuredMatrix:
        return AnyRoute(other.operator, replace(options, backend=backend, method=None))(other.c).x

    def solve(c: StructuredMatrix, tol: float | None = None) -> Solution:
        with options.threads_on(backend, equation.size):
            setting = Setting(backend, options.tol, options.progress, budget=budget)
            x, steps = method.solve(equation, setting, linear)
            return Solution(wanted.convert(x, max(options.tol / 1000, ROUNDING_TOL)), steps)

    return solve


class AnyRoute:
    """Solves inside another method. A route is kept until it fails, or leaves a large residual."""

    def __init__(self, operator: Operator, options: Options, reuse: bool = False) -> None:
        self._operator, self._options, self._reuse = operator, options, reuse
        self._remaining: Iterator[Route] = iter(())
        self._route: Route | None = None
        self._errors: list[Exception] = []

    def __call__(self, c: StructuredMatrix, tol: float | None = None) -> Solution:
        """Return the solution for `c`."""
        equation, options, errors = Equation(self._operator, c), self._options, self._errors
        if self._route is None:
            errors.clear()
            self._remaining = options.stepping(routes(equation, options, errors))
        route = self._route or self._next_route(errors)
        while True:
            try:
                solution = self._solver(c, tol)
                with options.threads_on(solution.x.backend, max(c.shape)):
                    residual = equation.probed_residual(solution.x)
                if residual <= min(0.1, 10 * explained_residual(tol or options.tol)):
                    return solution
                raise ConvergenceError(
                    f"The {route.method.name} method lost accuracy in an inner solve: its relative "
                    f'residual is {residual:.1e}. Try method="direct".'
                )
            except FAILURES as error:
                if is_final(error, route, options):
                    raise
                errors.append(as_failure(error))
            route = self._next_route(errors)

    def _next_route(self, errors: list[Exception]) -> Route:
        old, self._route = self._route, None
        try:
            self._route = next(self._remaining, None)
        except LinAlgError as error:
            errors.append(error)
        if self._route is None:
            raise most_telling(errors) from None
        if old is not None:
            self._options.progress.note(change_of_route(errors[-1], old, self._route))
        self._solver = RouteSolver(self._operator, self._route, self._options, self._reuse)
        return self._route


def _inner(pair: Pair, options: Options, setting: Setting) -> Inner:
    # Solves in factored form are cheap, and the SMW system may amplify their errors.
    tol = min(options.tol, DEFAULT_TOL)
    on_factors = replace(options, backend=LowRankBackend(), method=None, tol=tol)
    own = cache(lambda reuse: AnyRoute(Operator(pair), options, reuse or options.is_repeated))

    def standard(other: Pair, reuse: bool) -> InnerSolver:
        return own(reuse) if other is pair else AnyRoute(Operator(other), options, reuse)

    low_rank = AnyRoute(Operator(pair), on_factors, True)
    return Inner(standard, low_rank, options.method is None, partial(cost_of, options), setting)
