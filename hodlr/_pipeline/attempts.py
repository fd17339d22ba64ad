"""The course of a standard solve: choose a route, run it, check the answer, or try the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import Setting, Solution, Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._pipeline.estimate import estimate_error
from hodlr._pipeline.options import Options
from hodlr._pipeline.routes import Route, routes
from hodlr._runtime.aliases import DEFAULT_TOL, EPS
from hodlr._runtime.errors import ConvergenceError, SingularError, StructureLostError
from hodlr.solvers.direct.method import Direct

_LARGEST_ERROR = 1e-3
# Below this size, waking the BLAS threads costs more than they save.
_THREADED_SIZE = 200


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
        if self._remaining is None:
            self._remaining = routes(self._pair, c, self._options)
            self._take_next_route()
        reported: Exception | None = None
        while self._route is not None:
            try:
                return Outcome(*self._run(self._route, c), self._route)
            except (LinAlgError, MemoryError) as error:
                # No other method makes the solution fit a format that the user chose.
                if isinstance(error, StructureLostError) and self._options.backend:
                    raise
                if reported is None or isinstance(error, SingularError):
                    reported = error.with_traceback(None)
                self._take_next_route()
        self._remaining = None
        assert reported is not None
        raise reported

    def _take_next_route(self) -> None:
        assert self._remaining is not None
        self._solver = None
        with self._options.planning():
            self._route = next(self._remaining, None)

    def _run(self, route: Route, c: StructuredMatrix) -> Solution:
        pair, options = self._pair, self._options
        is_small = max(c.shape) < _THREADED_SIZE
        with options.planning() if is_small else options.threads(route.backend):
            if self._solver is None:
                setting = Setting(route.backend, options.tol, options.progress, self._reuse)
                self._solver = route.method.prepare(pair, setting)
            if c.norm() == 0:
                dtype = np.result_type(pair.dtype, c.dtype)
                zero = LowRank(*(np.zeros((size, 0), dtype) for size in c.shape))
                return Solution(route.backend.convert(zero), 0)
            solution = self._solver(c)
            sylvester_equation(pair, c).verify(solution.x, options.tol, route.method.name)
            # The direct method tests doubtful solutions itself.
            if not isinstance(route.method, Direct):
                _verify_if_doubtful(pair, c, solution.x, options.tol)
            return solution


def _verify_if_doubtful(pair: Pair, c: StructuredMatrix, x: StructuredMatrix, tol: float) -> None:
    """Check the forward error where the equation is too near singular for a residual to tell."""
    box = pair.separation
    if box is not None and box.condition * DEFAULT_TOL < 1:
        return
    error = estimate_error(pair, c, x)
    if error is None:
        # So large a solution leaves no digit of C in the residual.
        error = 0.0 if 16 * EPS * sum(pair.norms) * x.norm() <= c.norm() else 1.0
    if not error <= max(10 * tol, _LARGEST_ERROR):
        raise ConvergenceError(
            f"The solution may be wrong by {error:.1e} of its norm, as the equation is nearly "
            'singular. Rescale or regularize it, or use method="direct".'
        )
