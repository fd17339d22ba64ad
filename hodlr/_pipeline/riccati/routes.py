"""The routes of a Riccati equation, and their solvers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hodlr._equation.method import InnerSolver, Setting, Solution
from hodlr._equation.riccati import Riccati
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._pipeline.options import Options
from hodlr._pipeline.route_solver import AnyRoute
from hodlr._pipeline.routes import ALWAYS_DENSE, Route
from hodlr._runtime.aliases import ROUNDING_TOL
from hodlr.backends.dense import DenseBackend, DenseMatrix
from hodlr.backends.hierarchical import HODLRBackend, HODLRMatrix
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.direct import Direct
from hodlr.solvers.riccati.doubling import Doubling, solve_by_doubling
from hodlr.solvers.riccati.precise import PreciseDoubling, solve_precisely
from hodlr.solvers.riccati.qz import solve_by_qz
from hodlr.solvers.riccati.radi import solve_by_adi

RICCATI_METHODS: dict[str, Any] = {"doubling": Doubling, "adi": FactoredADI, "direct": Direct}

# From this size on, the matrix products of doubling beat a QZ decomposition.
_DOUBLING_SIZE = 40
# Up to these sizes, a dense solve is quick enough to follow a failure on structured data.
_DOUBLING_FALLBACK_SIZE = 1500
_QZ_FALLBACK_SIZE = 600


def natural_backend(equation: Riccati) -> Backend:
    """Return the backend whose format suits the solution."""
    if isinstance(equation.q, LowRank) and equation.is_thin:
        return LowRankBackend()
    if isinstance(equation.a, DenseMatrix) or isinstance(equation.q, DenseMatrix):
        return DenseBackend()
    return equation.q.backend if isinstance(equation.q, HODLRMatrix) else HODLRBackend()


def dense_is_due(equation: Riccati, options: Options) -> tuple[bool, bool]:
    """Return whether the work is dense from the start, and whether it may be after a failure."""
    if isinstance(options.method, FactoredADI | Direct):
        return isinstance(options.method, Direct), False
    is_dense = isinstance(options.backend or natural_backend(equation), DenseBackend)
    is_small = options.backend is None and equation.size <= ALWAYS_DENSE
    return is_dense or is_small, options.method is None and equation.size <= _DOUBLING_FALLBACK_SIZE


def routes(equation: Riccati, options: Options, arithmetic: str) -> Iterator[Route]:
    """Yield the routes for one of the forms."""
    backend, method = options.backend or natural_backend(equation), options.method
    is_factored = isinstance(backend, LowRankBackend)
    if arithmetic == "precise":
        methods: list[Any] = [PreciseDoubling()]
    elif arithmetic == "dense":
        backend, methods = DenseBackend(), [Doubling(), Direct()]
        methods = methods[::-1] if equation.size < _DOUBLING_SIZE else methods
        if equation.size > _QZ_FALLBACK_SIZE and not dense_is_due(equation, options)[0]:
            methods.pop()
    elif method is None:
        methods = [FactoredADI()] * equation.is_thin + [Doubling()] * (not is_factored)
    elif is_factored and isinstance(method, Doubling):
        backend = HODLRBackend()
    yield from (Route(backend, each) for each in ([method] if method else methods))


def solver(equation: Riccati, route: Route, options: Options) -> InnerSolver:
    """Return the function that solves `equation`, which has its right-hand side already."""
    backend, method = route
    assert backend is not None
    setting = Setting(backend, options.tol, options.progress)
    wanted = options.backend or natural_backend(equation)

    def cost_without_feedback() -> StructuredMatrix:
        linear = equation.lyapunov_equation(equation.a, equation.q)
        return AnyRoute(linear.operator, replace(options, backend=backend, method=None))(linear.c).x

    def solve(c: StructuredMatrix, tol: float | None = None) -> Solution:
        with options.threads_on(backend, equation.size):
            if isinstance(method, FactoredADI):
                return solve_by_adi(equation, setting, method.maxiter, cost_without_feedback)
            if isinstance(method, Direct):
                return Solution(solve_by_qz(equation), 0)
            if isinstance(method, PreciseDoubling):
                return Solution(backend.convert(solve_precisely(equation), ROUNDING_TOL), 0)
            x, steps = solve_by_doubling(equation, setting)
            return Solution(
                x if isinstance(backend, DenseBackend) else wanted.convert(x, ROUNDING_TOL), steps
            )

    return solve
