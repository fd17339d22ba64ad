"""Singular equations that a method would find late."""

from hodlr._equation.equation import Equation
from hodlr._equation.pair import Pair
from hodlr._matrix.pencil import Pencil
from hodlr._pipeline.reduction import is_singular
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import SingularError, singular_equation
from hodlr._spectra.extent import magnitudes


def check_mass_matrix(equation: Equation) -> None:
    """Refuse a singular E in continuous time, whose infinite eigenvalues mirror themselves."""
    operator = equation.operator
    e = operator.given.e
    if e is not None and operator.lyapunov and not operator.is_discrete and is_singular(e):
        raise SingularError(
            "The mass matrix E is singular to working precision, so the equation has no unique "
            "solution. Eliminate the algebraic constraints or the boundary rows first."
        )


def _has_zero_eigenvalue(side: Pencil) -> bool:
    a = (side.folded[0] if side.folded else side).a
    least, largest = magnitudes(Pencil(a))
    return least <= 4 * EPS * largest and is_singular(a)


def check_zero_eigenvalues(pair: Pair) -> None:
    """Raise if both sides are singular, as with Neumann or periodic ends."""
    if all(map(_has_zero_eigenvalue, pair.sides)) and pair.separation is None:
        raise singular_equation()
