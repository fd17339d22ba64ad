"""Choose routes → run one → refine and verify → report."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.info import SolveInfo
from hodlr._equation.method import Setting, Solution
from hodlr._equation.riccati import Riccati
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._pipeline.attempts import THREADED_SIZE
from hodlr._pipeline.course import solve
from hodlr._pipeline.options import Options
from hodlr._pipeline.reduction import is_singular
from hodlr._pipeline.riccati.balancing import dense_form
from hodlr._pipeline.riccati.newton import linearized, lyapunov_equation, newton_error, verified
from hodlr._pipeline.routes import ALWAYS_DENSE
from hodlr._runtime.aliases import ROUNDING_TOL, Array
from hodlr._runtime.errors import NotApplicableError, SingularError, StructureLostError
from hodlr.backends.dense import DenseBackend, DenseMatrix
from hodlr.backends.hierarchical import HODLRBackend, HODLRMatrix
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.direct import Direct
from hodlr.solvers.riccati.doubling import Doubling, solve_by_doubling
from hodlr.solvers.riccati.qz import solve_by_qz
from hodlr.solvers.riccati.radi import RADI

RiccatiMethod: TypeAlias = Doubling | FactoredADI | Direct
RICCATI_METHODS: dict[str, type[RiccatiMethod]] = {
    "doubling": Doubling,
    "adi": FactoredADI,
    "direct": Direct,
}

# From this size on, the matrix products of doubling beat a QZ decomposition.
_DOUBLING_SIZE = 40
# Up to these sizes, a dense solve is quick enough to follow a failure on structured data.
_DOUBLING_FALLBACK_SIZE = 1500
_QZ_FALLBACK_SIZE = 600


class _Route(NamedTuple):
    backend: Backend
    method: RiccatiMethod


class _Answer(NamedTuple):
    """A verified solution of `equation`, which is the user's but for the `units`."""

    equation: Riccati
    units: Array | None
    x: StructuredMatrix
    iterations: int


def _natural_backend(equation: Riccati) -> Backend:
    if isinstance(equation.q, LowRank) and equation.is_thin:
        return LowRankBackend()
    if isinstance(equation.a, DenseMatrix) or isinstance(equation.q, DenseMatrix):
        return DenseBackend()
    return equation.q.backend if isinstance(equation.q, HODLRMatrix) else HODLRBackend()


def _routes(
    equation: Riccati, backend: Backend, method: RiccatiMethod | None, is_open: bool
) -> Iterator[_Route]:
    """Yield the routes to a solution for `backend`; if `is_open`, they may work on another."""
    size, dense = equation.size, DenseBackend()
    is_factored = isinstance(backend, LowRankBackend)
    is_dense = isinstance(backend, DenseBackend) or (is_open and size <= ALWAYS_DENSE)
    if isinstance(method, Doubling):
        yield _Route(dense if is_dense else HODLRBackend() if is_factored else backend, method)
    elif method is not None:
        yield _Route(dense if isinstance(method, Direct) else backend, method)
    elif is_dense:
        routes = [_Route(dense, Doubling()), _Route(dense, Direct())]
        yield from routes if size >= _DOUBLING_SIZE else reversed(routes)
    else:
        if equation.is_thin:
            yield _Route(backend, FactoredADI())
        if not is_factored:
            yield _Route(backend, Doubling())
        if size <= _DOUBLING_FALLBACK_SIZE:
            yield _Route(dense, Doubling())
        if size <= _QZ_FALLBACK_SIZE:
            yield _Route(dense, Direct())


def _by_adi(equation: Riccati, setting: Setting, maxiter: int, options: Options) -> Solution:
    """Solve by RADI, from zero if Q has low rank, or else from the cost without feedback."""
    if not equation.is_thin:
        raise NotApplicableError('The adi method needs a B of few columns. Use method="doubling".')
    with RADI(equation, setting, maxiter) as radi:
        failure = NotApplicableError(
            'The adi method needs a stable A unless Q is a LowRank. Use method="doubling".'
        )
        if isinstance(equation.q, LowRank):
            try:
                x, steps = radi.solve(None)
                return Solution(setting.backend.convert(x, setting.tol / 10), steps)
            except NotApplicableError as error:
                failure = error
        if not radi.has_stable_open_loop():
            raise failure
        inner = replace(options, backend=setting.backend, full_output=False)
        start, _ = solve(lyapunov_equation(equation, equation.a, equation.q), inner)
        rest, steps = radi.solve(start)
    x = setting.backend.combine([(1, start), (1, rest)], setting.tol / 10, hermitian=True)
    return Solution(x, steps)


def _attempt(equation: Riccati, route: _Route, options: Options, balanced: bool) -> _Answer:
    setting, units = Setting(route.backend, options.tol, options.progress), None
    if isinstance(route.method, FactoredADI):
        x, steps = _by_adi(equation, setting, route.method.maxiter, options)
    else:
        if isinstance(route.backend, DenseBackend):
            route.backend.convert(equation.a)  # This refuses what cannot fit.
            equation, units = dense_form(equation, balanced)
        if isinstance(route.method, Direct):
            x, steps = solve_by_qz(equation), 0
        else:
            x, steps = solve_by_doubling(equation, setting)
    return _Answer(equation, units, verified(equation, x, route.method.name, options), steps)


def _check_solvable(equation: Riccati) -> None:
    if equation.e is not None and is_singular(equation.e):
        raise SingularError(
            "E is singular to working precision. Eliminate the algebraic constraints first."
        )
    if not equation.discrete and is_singular(equation.r):
        raise equation.singular_weight()


def solve_riccati(
    equation: Riccati, method: RiccatiMethod | None, options: Options, balanced: bool
) -> tuple[StructuredMatrix, SolveInfo | None]:
    """Return the verified, stabilizing solution, and the report if the options ask for one."""
    backend = options.backend or _natural_backend(equation)
    if equation.size == 0:
        x = backend.convert(equation.q)
        return x, SolveInfo(backend.name, (method or Direct).name, 0, 0.0, 0.0, x.nbytes, 0.0)
    with options.threads():
        _check_solvable(equation)
    failure: Exception | None = None
    is_settled = False
    for route in _routes(equation, backend, method, options.backend is None):
        if failure is not None:
            cause = str(failure).split(". ")[0].rstrip(".")
            options.progress.note(
                f"{cause}. Changing to {route.method.name} on {route.backend.name}."
            )
        threaded = route.backend if equation.size >= THREADED_SIZE else None
        try:
            with options.threads(threaded), np.errstate(over="ignore", invalid="ignore"):
                answer = _attempt(equation, route, options, balanced)
                return _reported(equation, answer, backend, route.method.name, options)
        except (LinAlgError, MemoryError) as error:
            # No other method makes the solution fit a format that the user chose.
            if isinstance(error, StructureLostError) and options.backend:
                raise
            # The verdict of the most general method counts.
            if failure is None or not (is_settled or isinstance(error, MemoryError)):
                failure, is_settled = error.with_traceback(None), isinstance(route.method, Direct)
    assert failure is not None
    raise failure


def _reported(
    equation: Riccati, answer: _Answer, backend: Backend, name: str, options: Options
) -> tuple[StructuredMatrix, SolveInfo | None]:
    units = answer.units
    restored = answer.x if units is None else answer.x._rescaled(units, units)
    x = backend.convert(restored, max(options.tol / 1000, ROUNDING_TOL))
    if not options.full_output:
        return x, None
    seconds = time.perf_counter() - options.started
    residual = linearized(equation, restored).probed_residual(restored, 16)
    error = newton_error(answer.equation, answer.x, units, options)
    return x, SolveInfo(backend.name, name, answer.iterations, residual, error, x.nbytes, seconds)
