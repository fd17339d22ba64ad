"""What the equations that are reduced to standard solves have in common."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.info import SolveInfo
from hodlr._equation.method import Solution, Solver
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.registry import get_backend
from hodlr._pipeline.options import Options
from hodlr._runtime.aliases import EPS, ROUNDING_TOL
from hodlr._runtime.errors import ConvergenceError, SingularError
from hodlr.solvers._generalized import add

_DENSE_SIZE = 512
_REFINEMENTS = 3
_SAFE_POWER = 400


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
    singular: str,
    advice: str,
) -> Solution:
    """Solve `equation`, and win back from its own residual what a reduction lost.

    `singular` is the message for a singular equation, and `advice` ends that for a failure.
    """
    c_norm = equation.c.norm()
    # Corrections are far smaller than X, and must not underflow.
    power = math.frexp(c_norm)[1] - math.frexp(equation.norm)[1]
    power = power if c_norm and abs(power) > _SAFE_POWER else 0
    equation = replace(equation, c=times_power_of_two(equation.c, -power))
    x, iterations = solve(equation.c)
    # So large a solution leaves no digit of C in the residual, which would pass any check.
    if 16 * EPS * equation.norm * x.norm() > equation.c.norm():
        raise SingularError(singular)
    last = math.inf
    for _ in range(_REFINEMENTS):
        size = equation.probed_residual(x)
        if not 10 * max(tol, 1e3 * EPS) < size < last / 2:
            break
        x, last = add(x, 1, solve(_residual(equation, x, hermitian)).x, tol, hermitian), size
    try:
        equation.verify(x, tol, "")
    except ConvergenceError:
        raise ConvergenceError(
            f"The solution's relative residual is {equation.probed_residual(x):.1e} for "
            f"tol={tol:.1e}, even after refinement. {advice}"
        ) from None
    return Solution(times_power_of_two(x, power), iterations)


def _residual(equation: Equation, x: StructuredMatrix, hermitian: bool) -> StructuredMatrix:
    products = [
        (-alpha, *(factor for factor in (left, x, right) if factor is not None))
        for alpha, left, right in equation.terms
    ]
    return x.backend.combine([(1, equation.c), *products], ROUNDING_TOL, hermitian=hermitian)


def times_power_of_two(x: StructuredMatrix, power: int) -> StructuredMatrix:
    """Return ``2**power · x``, where the factor alone may be out of range."""
    if power == 0 or (norm := x.norm()) == 0:
        return x
    if not -1021 <= math.frexp(norm)[1] + power <= 1023:
        raise LinAlgError("The solution is out of the range of float64. Rescale the equation.")
    if abs(power) > 1000:
        return x.scaled(2.0 ** (power // 2)).scaled(2.0 ** (power - power // 2))
    return x.scaled(2.0**power)


def report(
    equation: Equation, solution: Solution, method: str, options: Options, started: float
) -> SolveInfo:
    """Describe a finished solve; `started` is the `time.perf_counter` of the user's call."""
    seconds = time.perf_counter() - started
    x, iterations = solution
    with options.threads(x.backend):
        residual = 0.0 if 0 in x.shape else equation.residual(x)
    return SolveInfo(x.backend.name, method, iterations, residual, None, x.nbytes, seconds)
