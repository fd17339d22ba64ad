"""What the equations that are reduced to standard solves have in common."""

import time
from collections.abc import Sequence

import numpy as np

from hodlr._backend import Backend, get_backend
from hodlr._errors import ConvergenceError, SingularError
from hodlr._info import SolveInfo
from hodlr._lowrank import LowRank
from hodlr._matrix import StructuredMatrix
from hodlr._options import Options
from hodlr._residual import Equation
from hodlr._typing import EPS, ROUNDING_TOL
from hodlr.solvers._base import Solution, Solver
from hodlr.solvers._generalized import add

_DENSE_SIZE = 512
_REFINEMENTS = 3


def closed_backend(matrices: Sequence[StructuredMatrix]) -> Backend:
    """Return a backend that can hold any product, sum or inverse of `matrices`."""
    if max(max(matrix.shape) for matrix in matrices) <= _DENSE_SIZE:
        return get_backend("dense")
    # A small dense coefficient beside a large sparse one is no reason for dense storage.
    largest = max(matrix.shape[0] * matrix.shape[1] for matrix in matrices)
    backends = [
        matrix.backend
        for matrix in matrices
        if matrix.shape[0] * matrix.shape[1] == largest
        and not isinstance(matrix, LowRank)
        and matrix.tosparse() is None
    ]
    return max(backends, key=lambda backend: backend.priority, default=None) or get_backend("hodlr")


def zero_solution(matrices: Sequence[StructuredMatrix], options: Options) -> Solution:
    """Return the solution of an equation without unknowns; `matrices` ends with C."""
    c, dtype = matrices[-1], np.result_type(*{matrix.dtype for matrix in matrices})
    zero = LowRank(*(np.zeros((size, 0), dtype) for size in c.shape))
    backend = options.backend or (zero.backend if isinstance(c, LowRank) else get_backend("dense"))
    return Solution(backend.convert(zero), 0)


def refined_solution(
    equation: Equation,
    solve: Solver,
    tol: float,
    *,
    hermitian: bool,
    method: str,
    singular: SingularError,
) -> Solution:
    """Solve `equation`, and win back from its own residual what a reduction lost."""
    x, iterations = solve(equation.c)
    # So large a solution leaves no digit of C in the residual, which would pass any check.
    if not 16 * EPS * equation.norm * x.norm() <= equation.c.norm():
        raise singular
    for _ in range(_REFINEMENTS):
        try:
            equation.verify(x, tol, method)
        except ConvergenceError:
            products = [
                (-alpha, *(factor for factor in (left, x, right) if factor is not None))
                for alpha, left, right in equation.terms
            ]
            residual = x.backend.combine([(1, equation.c), *products], ROUNDING_TOL)
            if hermitian:
                halves = [(0.5, residual), (0.5, residual.H)]
                residual = x.backend.combine(halves, ROUNDING_TOL, hermitian=True)
            x = add(x, 1, solve(residual).x, tol, hermitian)
        else:
            return Solution(x, iterations)
    equation.verify(x, tol, method)
    return Solution(x, iterations)


def report(
    equation: Equation, solution: Solution, method: str, options: Options, started: float
) -> SolveInfo:
    """Describe a finished solve; `started` is the `time.perf_counter` of the user's call."""
    seconds = time.perf_counter() - started
    x, iterations = solution
    with options.threads(x.backend):
        residual = 0.0 if 0 in x.shape else equation.residual(x)
    return SolveInfo(x.backend.name, method, iterations, residual, None, x.nbytes, seconds)
