"""A route of a linear equation at work, and the inner solves of the methods that need them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import GeneralizedMethod, Inner, InnerSolver, Setting, Solution, Solver
from hodlr._equation.operator import Operator
from hodlr._equation.pair import Pair
from hodlr._equation.riccati import Riccati
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._matrix.registry import get_backend
from hodlr._pipeline.options import Options
from hodlr._pipeline.reduction import prepare_reduced
from hodlr._pipeline.routes import Route, routes
from hodlr._runtime.aliases import DEFAULT_TOL, EPS
from hodlr._runtime.errors import (
    FAILURES,
    ConvergenceError,
    NotApplicableError,
    SingularError,
    StructureLostError,
    as_failure,
    singular_equation,
)
from hodlr.solvers.direct import Inverse


def explained_residual(tol: float) -> float:
    """Return the relative residual that truncation to `tol` and rounding explain."""
    return 10 * max(tol, 1e3 * EPS)


def zero_matrix(equation: Equation | Riccati, backend: Backend | None) -> StructuredMatrix:
    """Return zero, with the shape and the type of the solution."""
    zero = LowRank(*(np.zeros((size, 0), equation.dtype) for size in equation.c.shape))
    usual = zero.backend if isinstance(equation.c, LowRank) else get_backend("dense")
    return (backend or usual).convert(zero)


def most_telling(errors: list[Exception], is_riccati: bool = False) -> Exception:
    """Return the error to raise when all has failed: a verdict on the equation, or the first."""
    for kind in (NotApplicableError,) if is_riccati else (SingularError, StructureLostError):
        if found := [error for error in reversed(errors) if isinstance(error, kind)]:
            return min(found, key=lambda error: str(error) == str(singular_equation()))
    return errors[0]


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
        self._solver: Solver | None = None
        self._tol = options.tol
        self._inner: Inner | None = None

    def __call__(self, c: StructuredMatrix, tol: float | None = None) -> Solution:
        """Return the solution for `c`. Only a method that prepares quickly uses a looser `tol`."""
        (backend, method), options = self._route, self._options
        tol = tol or options.tol
        tol = tol if method.prepares_quickly else min(tol, self._tol)
        with options.threads_on(backend, max(c.shape)):
            if self._solver is None or tol != self._tol:
                self._solver, self._tol = self._prepare(tol), tol
            if c.frobenius_norm() == 0 and not isinstance(method, GeneralizedMethod):
                return Solution(zero_matrix(Equation(self._operator, c), backend), 0)
            return self._solver(c)

    def inverse_norm(self) -> float:
        """Return the norm of the inverse operator where a solve has revealed it, else infinity."""
        return self._solver.norm() if isinstance(self._solver, Inverse) else math.inf

    def _prepare(self, tol: float) -> Solver:
        (backend, method), options, pair = self._route, self._options, self._operator.pair
        if isinstance(method, GeneralizedMethod):
            options = replace(options, backend=backend, outer=None, is_inner=True)
            self._inner = self._inner or _inner(pair, options)
            return method.prepare(self._operator, replace(self._inner, tol=tol))
        assert backend is not None
        setting = Setting(backend, tol, options.progress, self._reuse)
        if method.takes(pair):
            return method.prepare(pair, setting)
        return prepare_reduced(method, pair, setting)


class AnyRoute:
    """Solves inside another method. A route is kept until it fails, or leaves a large residual."""

    def __init__(self, operator: Operator, options: Options, reuse: bool = False) -> None:
        self._operator, self._options, self._reuse = operator, options, reuse
        self._remaining: Iterator[Route] = iter(())
        self._route: Route | None = None

    def __call__(self, c: StructuredMatrix, tol: float | None = None) -> Solution:
        """Return the solution for `c`."""
        equation, options = Equation(self._operator, c), self._options
        errors: list[Exception] = []
        if self._route is None:
            self._remaining = options.stepping(routes(equation, options))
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


def _inner(pair: Pair, options: Options) -> Inner:
    # Solves in factored form are cheap, and the SMW system may amplify their errors.
    tol = min(options.tol, DEFAULT_TOL)
    on_factors = replace(options, backend=LowRankBackend(), method=None, tol=tol)
    own = cache(lambda reuse: AnyRoute(Operator(pair), options, reuse))

    def standard(other: Pair, reuse: bool) -> InnerSolver:
        return own(reuse) if other is pair else AnyRoute(Operator(other), options, reuse)

    low_rank = AnyRoute(Operator(pair), on_factors, True)
    return Inner(standard, low_rank, options.method is None, options.tol, options.progress)
