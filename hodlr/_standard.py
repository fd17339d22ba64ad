"""The standard equation on checked input, with its report."""

import time

from hodlr._driver import StandardSolver, sylvester_equation
from hodlr._info import SolveInfo
from hodlr._matrix import StructuredMatrix
from hodlr._options import Options
from hodlr.solvers._pair import Pair


def solve_standard(
    pair: Pair, c: StructuredMatrix, options: Options, full_output: bool, started: float
) -> StructuredMatrix | tuple[StructuredMatrix, SolveInfo]:
    """Solve ``A X + X B = C``; `started` is the `time.perf_counter` of the user's call."""
    x, iterations, route = StandardSolver(pair, options)(c)
    if not full_output:
        return x
    seconds = time.perf_counter() - started
    with options.threads(route.backend):
        residual = sylvester_equation(pair, c).residual(x)
    names = route.backend.name, route.method.name
    return x, SolveInfo(*names, iterations, residual, None, x.nbytes, seconds)
