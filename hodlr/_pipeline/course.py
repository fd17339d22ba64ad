"""The standard equation on checked input: scaled, reordered, solved and reported on."""

import math
import time

from numpy.linalg import LinAlgError

from hodlr._equation.info import SolveInfo
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.reordered import in_original_order
from hodlr._pipeline.attempts import StandardSolver, sylvester_equation
from hodlr._pipeline.estimate import estimate_error
from hodlr._pipeline.options import Options
from hodlr._pipeline.reordering import narrowed
from hodlr._pipeline.routes import ALWAYS_DENSE
from hodlr._reduced import zero_solution

# Data within this power of two of 1 can be squared twice without overflow or underflow.
_SAFE_EXPONENT = 100


def _excess_exponent(*matrices: StructuredMatrix) -> int:
    """Return the power of two to take out of `matrices`; 0 if they are safe as they are."""
    size = max(matrix.norm() for matrix in matrices)
    if not math.isfinite(size):
        raise ValueError("The norm of a matrix overflows float64. Rescale the equation.")
    exponent = math.frexp(size)[1]
    return exponent if abs(exponent) > _SAFE_EXPONENT else 0


def _times_power_of_two(matrix: StructuredMatrix, exponent: int) -> StructuredMatrix:
    while exponent:
        step = max(-1000, min(exponent, 1000))
        matrix, exponent = matrix.scaled(2.0**step), exponent - step
    return matrix


def solve_standard(
    pair: Pair, c: StructuredMatrix, options: Options, full_output: bool, started: float
) -> StructuredMatrix | tuple[StructuredMatrix, SolveInfo]:
    """Solve ``A X + X B = C``; `started` is the `time.perf_counter` of the user's call."""
    if 0 in c.shape:
        x = zero_solution([pair.a, pair.b, c], options).x
        method = options.method.name if options.method else "direct"
        info = SolveInfo(x.backend.name, method, 0, 0.0, 0.0, x.nbytes, 0.0)
        return (x, info) if full_output else x
    with options.planning():
        a_exponent, c_exponent = _excess_exponent(pair.a, pair.b), _excess_exponent(c)
        if a_exponent:
            a = _times_power_of_two(pair.a, -a_exponent)
            b = a.H if pair.lyapunov else _times_power_of_two(pair.b, -a_exponent)
            pair = Pair(a, b, pair.lyapunov)
        c = _times_power_of_two(c, -c_exponent)
        may_reorder = options.backend is None and max(c.shape) > ALWAYS_DENSE
        reordering = narrowed(pair, c) if may_reorder else None
        if reordering:
            pair, c = reordering[:2]
    solved, iterations, route = StandardSolver(pair, options)(c)
    with options.planning():
        exponent = c_exponent - a_exponent
        if exponent and solved.norm() and not -1021 <= math.log2(solved.norm()) + exponent < 1024:
            raise LinAlgError("The solution is out of the range of float64. Rescale A, B or C.")
        x = _times_power_of_two(solved, exponent)
        if reordering:
            x = in_original_order(x, *reordering[2:])
    if not full_output:
        return x
    seconds = time.perf_counter() - started
    with options.threads(route.backend):
        residual = sylvester_equation(pair, c).residual(solved)
        error = estimate_error(pair, c, solved)
    names = route.backend.name, route.method.name
    return x, SolveInfo(*names, iterations, residual, error, x.nbytes, seconds)
