"""The checks that every solution passes, and the refinement of one that falls short."""

import math

from hodlr._equation.equation import Equation
from hodlr._equation.method import GeneralizedMethod, InnerSolver, Method, Solution
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.parts import truncated_sum
from hodlr._pipeline.estimate import LOOSE_TOL, estimate_error
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL
from hodlr._runtime.errors import ConvergenceError, singular_equation

#: Where the equation is too near singular to reach `tol`, this error is still accepted.
LARGEST_ERROR = 1e-3
# Errors of the size of tol add up over levels and steps.
_SLACK = 100
_REFINEMENTS = 3
# The growth of X against C bounds the condition number from below, and often this far.
_GROWTH_MARGIN = 100


def residual_floor(tol: float) -> float:
    """Return the relative residual that truncation to `tol` and rounding explain."""
    return max(tol, 1e3 * EPS)


def is_small(residual: float, tol: float) -> bool:
    """Return whether a relative residual passes."""
    return residual <= min(0.1, _SLACK * residual_floor(tol))


def refined(
    equation: Equation, x: StructuredMatrix, solver: InnerSolver, tol: float
) -> StructuredMatrix:
    """Return `x` after a step of iterative refinement."""
    correction = solver(equation.residual_matrix(x)).x
    return truncated_sum(x, 1, correction, tol, equation.operator.keeps_hermitian(equation.c))


def _with_small_residual(
    equation: Equation, x: StructuredMatrix, solver: InnerSolver, name: str, tol: float
) -> StructuredMatrix:
    """Win back from the equation's own residual what a reduction lost, or raise."""
    floor, residual, last = residual_floor(tol), equation.probed_residual(x), math.inf
    for _ in range(0 if equation.operator.is_standard else _REFINEMENTS):
        if not 10 * floor < residual < last / 2:
            break
        x = refined(equation, x, solver, tol)
        residual, last = equation.probed_residual(x), residual
    if not is_small(residual, tol):
        cause = "far from normal or nearly singular"
        if equation.operator.terms:
            cause = "nearly singular, with its terms or without them"
        raise ConvergenceError(
            f"The {name} method lost accuracy: its relative residual is {residual:.1e} for "
            f'tol={tol:.1e}. The equation may be {cause}. Try method="direct". '
            "A larger tol may pass."
        )
    return x


def _is_decided_by_rounding(equation: Equation, x: StructuredMatrix, solver: InnerSolver) -> bool:
    """Return whether a change of the first product by rounding errors would change `x` wholly."""
    _, left, right = equation.operator.products[0]
    factors = [factor for factor in (left, x, right) if factor is not None]
    response = solver(x.backend.combine([(1, *factors)], ROUNDING_TOL), LOOSE_TOL).x
    return not 16 * EPS * response.norm() < x.norm()


def verified(
    equation: Equation, solver: InnerSolver, method: Method | GeneralizedMethod, tol: float
) -> Solution:
    """Return `solver`'s solution if it passes all checks, and raise otherwise."""
    operator = equation.operator
    x, iterations = solver(equation.c, tol)
    growth = operator.rough_norm * (x.frobenius_norm() / equation.c.frobenius_norm())
    # So large a solution leaves no digit of C in the residual, which would pass any check.
    may_hide_c = not operator.is_standard and not 16 * EPS * growth < 1
    if may_hide_c and (operator.terms or _is_decided_by_rounding(equation, x, solver)):
        raise singular_equation()
    x = _with_small_residual(equation, x, solver, method.name, tol)
    if method.checks_itself:
        return Solution(x, iterations)
    box = None if method.takes_factors and growth < 1e8 else operator.pair.separation
    if (box.condition if box else _GROWTH_MARGIN * growth) * DEFAULT_TOL >= 1:
        error = estimate_error(equation, x, solver)
        if not error <= max(10 * tol, LARGEST_ERROR):
            raise ConvergenceError(
                f"The solution may be wrong by {min(error, 1):.1e} of its norm, as the equation "
                'is singular or nearly so. Check it, or regularize it. Try method="direct".'
            )
    return Solution(x, iterations)
