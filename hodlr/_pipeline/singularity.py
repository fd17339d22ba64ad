"""Singular equations that a method would find late, or not at all."""

from hodlr._equation.equation import Equation
from hodlr._equation.method import Setting
from hodlr._equation.pair import Pair
from hodlr._matrix.pencil import Pencil
from hodlr._pipeline.reduction import is_singular
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import SingularError, singular_equation
from hodlr._spectra.extent import magnitudes
from hodlr.backends.dense import DenseBackend
from hodlr.solvers.direct import Direct

# Up to these sizes a Schur form, or one more LU factorization, is cheap beside an iteration.
_SCHUR_SIZE = 256
_LU_SIZE = 2048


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
    least, largest = magnitudes(Pencil((side.folded[0] if side.folded else side).a))
    return least <= 4 * EPS * largest


def _is_narrow(side: Pencil) -> bool:
    return side.folded is not None and getattr(side.folded[0].a, "is_narrow", False)


def check_zero_eigenvalues(pair: Pair) -> None:
    """Raise if both sides are singular, as with Neumann or periodic ends."""
    if all(map(_has_zero_eigenvalue, pair.sides)) and pair.separation is None:
        raise singular_equation()


def check_unexcited_eigenvalues(pair: Pair) -> None:
    """Raise for a singularity that an iteration on the factors of C may never meet."""
    size = max(pair.a.shape[0], pair.b.shape[0])
    if size <= _SCHUR_SIZE:
        if pair.separation is None:
            Direct().prepare(pair, Setting(DenseBackend()))
    elif size <= _LU_SIZE or all(map(_is_narrow, pair.sides)):
        check_zero_eigenvalues(pair)
