"""Singular equations that a method would find late."""

from hodlr._equation.equation import Equation
from hodlr._equation.riccati import Riccati
from hodlr._formats.pencil import Pencil
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.solving import best_inverse
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import SingularError, singular_equation
from hodlr._spectra.extent import magnitudes


def is_singular(matrix: StructuredMatrix) -> bool:
    """Return whether `matrix` is singular to working precision."""
    try:
        return best_inverse(matrix).is_singular
    except SingularError:
        return True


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


def check_zero_eigenvalues(equation: Equation | Riccati, only_bands: bool = False) -> None:
    """Raise if both sides of an equation without terms are singular, as with Neumann ends.

    For bands that costs next to nothing, and for other coefficients a factorization.
    """
    if isinstance(equation, Riccati) or equation.operator.terms:
        return
    pair = equation.operator.pair
    if (only_bands and not pair.banded) or (pair.banded and pair.separation):
        return
    if all(map(_has_zero_eigenvalue, pair.sides)) and pair.separation is None:
        raise singular_equation()
