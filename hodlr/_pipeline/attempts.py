"""The routes of an equation, tried in turn until one gives a verified solution."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import GeneralizedMethod, Inner, InnerSolver, Setting, Solution, Solver
from hodlr._equation.operator import Operator
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._pipeline.options import Options
from hodlr._pipeline.reduction import prepare_reduced
from hodlr._pipeline.routes import Route, routes
from hodlr._pipeline.singularity import check_unexcited_eigenvalues
from hodlr._pipeline.verification import verified
from hodlr._runtime.aliases import DEFAULT_TOL
from hodlr._runtime.errors import SingularError, StructureLostError
from hodlr._runtime.threads import use_workers

#: Below this size, waking the BLAS threads costs more than they save.
THREADED_SIZE = 200


def zero_matrix(equation: Equation) -> LowRank:
    """Return zero, with the shape and the type of the solution."""
    return LowRank(*(np.zeros((size, 0), equation.dtype) for size in equation.c.shape))


def most_telling(errors: list[Exception]) -> Exception:
    """Return the error to raise when all has failed: a verdict on the equation, or the first."""
    for kind in (SingularError, StructureLostError):
        for error in reversed(errors):
            if isinstance(error, kind):
                return error
    return errors[0]


class Attempts:
    """Solves with one operator and, with `reuse`, for many right-hand sides.

    The first right-hand side chooses the route, which is kept until it fails.
    """

    def __init__(self, operator: Operator, options: Options, reuse: bool = False) -> None:
        self._operator, self._options, self._reuse = operator, options, reuse
        self._remaining: Iterator[Route] | None = None
        self._solver: Solver | None = None
        self._solver_tol = options.tol
        self._inner: Inner | None = None
        self._is_regular = False
        #: The routes taken so far; the last is in use.
        self.tried: list[Route] = []

    def __call__(self, c: StructuredMatrix, tol: float | None = None) -> Solution:
        """Return the verified solution for `c`, which must not be empty."""
        equation, options = Equation(self._operator, c), self._options
        errors: list[Exception] = []
        if self._remaining is None:
            self._remaining = routes(equation, options)
            self._take_next_route(errors)
        while True:
            try:
                with self.threads(c):
                    if c.frobenius_norm() == 0:
                        return self.unverified(c)
                    method = self.tried[-1].method
                    return verified(equation, self.unverified, method, tol or options.tol)
            except (LinAlgError, MemoryError) as error:
                # No other method makes the solution fit a format that the user chose.
                is_final = options.backend and not self.tried[-1].method.takes_factors
                if isinstance(error, StructureLostError) and is_final:
                    raise
                errors.append(error.with_traceback(None))
            self._take_next_route(errors)

    def _take_next_route(self, errors: list[Exception]) -> None:
        assert self._remaining is not None
        self._solver = None
        try:
            with self._options.threads():
                route = next(self._remaining, None)
        except LinAlgError as error:
            route = None
            errors.append(error)
        if route is None:
            self._remaining = None
            raise most_telling(errors) from None
        if errors:
            cause = str(errors[-1]).split(". ")[0].rstrip(".")
            self._options.progress.note(f"{cause}. Changing from {self.tried[-1]} to {route}.")
        self.tried.append(route)

    def threads(self, c: StructuredMatrix) -> AbstractContextManager[Any]:
        """Return the threads that suit the route in use."""
        backend = self.tried[-1].backend
        if backend is None:  # The inner solves choose theirs.
            return use_workers(self._options.workers)
        return self._options.threads(None if max(c.shape) < THREADED_SIZE else backend)

    def unverified(self, c: StructuredMatrix, tol: float | None = None) -> Solution:
        """Solve by the route in use. A method that prepares quickly is held to `tol` alone."""
        route = self.tried[-1]
        tol = tol if tol and route.method.prepares_quickly else self._options.tol
        if self._solver is None or tol != self._solver_tol:
            self._solver, self._solver_tol = self._prepare(route, tol), tol
        if c.frobenius_norm() == 0 and not isinstance(route.method, GeneralizedMethod):
            assert route.backend is not None
            return Solution(route.backend.convert(zero_matrix(Equation(self._operator, c))), 0)
        return self._solver(c)

    def _prepare(self, route: Route, tol: float) -> Solver:
        options, pair = self._options, self._operator.pair
        if isinstance(route.method, GeneralizedMethod):
            options = replace(options, backend=route.backend, outer=None, is_inner=True)
            self._inner = self._inner or _inner(pair, options)
            return route.method.prepare(self._operator, replace(self._inner, tol=tol))
        assert route.backend is not None
        setting = Setting(route.backend, tol, options.progress, self._reuse)
        if route.method.takes_factors and not self._is_regular:
            check_unexcited_eigenvalues(pair)
            self._is_regular = True
        if route.method.takes(pair):
            return route.method.prepare(pair, setting)
        return prepare_reduced(route.method, pair, setting)


def _inner_solver(pair: Pair, options: Options, reuse: bool) -> InnerSolver:
    attempts = Attempts(Operator(pair), options, reuse)

    def solve(c: StructuredMatrix, tol: float | None = None) -> Solution:
        try:
            return attempts(c, tol)
        except SingularError as error:
            raise SingularError(
                f"The methods need A X + X B = C to be solvable without the terms. {error}"
            ) from None

    return solve


def _inner(pair: Pair, options: Options) -> Inner:
    # Solves in factored form are cheap, and the SMW system may amplify their errors.
    tol = min(options.tol, DEFAULT_TOL)
    on_factors = replace(options, backend=LowRankBackend(), method=None, tol=tol)
    own = cache(lambda reuse: _inner_solver(pair, options, reuse))
    return Inner(
        standard=lambda other, reuse: (
            own(reuse) if other is pair else _inner_solver(other, options, reuse)
        ),
        low_rank=_inner_solver(pair, on_factors, True),
        is_automatic=options.method is None,
        tol=options.tol,
        progress=options.progress,
    )
