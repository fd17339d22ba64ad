"""The course of a standard solve: choose a route, run it, check the answer, or try the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._errors import SingularError
from hodlr._lowrank import LowRank
from hodlr._matrix import StructuredMatrix
from hodlr._options import Options
from hodlr._residual import Equation
from hodlr._routes import Route, routes
from hodlr.solvers._base import Setting, Solution, Solver
from hodlr.solvers._pair import Pair


class Outcome(NamedTuple):
    """A verified solution and the route that gave it."""

    x: StructuredMatrix
    iterations: int
    route: Route


def sylvester_equation(pair: Pair, c: StructuredMatrix) -> Equation:
    """Return ``A X + X B = C``."""
    return Equation([(1, pair.a, None), (1, None, pair.b)], c, sum(pair.norms))


class StandardSolver:
    """Solves ``A X + X B = C`` for one pair and, with `reuse`, many right-hand sides.

    The first right-hand side chooses the route, which is kept until it fails.
    """

    def __init__(self, pair: Pair, options: Options, *, reuse: bool = False) -> None:
        self._pair, self._options, self._reuse = pair, options, reuse
        self._remaining: Iterator[Route] | None = None
        self._route: Route | None = None
        self._solver: Solver | None = None

    def __call__(self, c: StructuredMatrix) -> Outcome:
        """Return the solution for `c`, which must not be empty."""
        with self._options.threads():
            if self._remaining is None:
                self._remaining = iter(routes(self._pair, c, self._options))
                self._route = next(self._remaining)
            first_error: Exception | None = None
            while self._route is not None:
                try:
                    return Outcome(*self._run(self._route, c), self._route)
                except SingularError:
                    raise
                except (LinAlgError, MemoryError) as error:
                    first_error = first_error or error.with_traceback(None)
                    self._solver = None
                    self._route = next(self._remaining, None)
        self._remaining = None
        assert first_error is not None
        raise first_error

    def _run(self, route: Route, c: StructuredMatrix) -> Solution:
        pair, options = self._pair, self._options
        with options.threads(route.backend):
            if self._solver is None:
                setting = Setting(route.backend, options.tol, options.progress, self._reuse)
                self._solver = route.method.prepare(pair, setting)
            if c.norm() == 0:
                dtype = np.result_type(pair.dtype, c.dtype)
                zero = LowRank(*(np.zeros((size, 0), dtype) for size in c.shape))
                return Solution(route.backend.convert(zero), 0)
            solution = self._solver(c)
            sylvester_equation(pair, c).verify(solution.x, options.tol, route.method.name)
            return solution
