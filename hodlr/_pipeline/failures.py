"""The wording of a failure: for the user's equation, and with no advice that cannot work."""

import re

from hodlr._equation.equation import Equation
from hodlr._pipeline.options import Options
from hodlr._pipeline.reduction import is_singular
from hodlr._pipeline.routes import Route, fits_densely
from hodlr._runtime.errors import (
    ConvergenceError,
    NotApplicableError,
    SingularError,
    singular_equation,
)

_OPTION = re.compile(r'(?:method|backend)="([\w-]+)"')


def check_mass_matrix(equation: Equation) -> None:
    """Refuse a singular E in continuous time, whose infinite eigenvalues mirror themselves."""
    operator = equation.operator
    e = operator.given.e
    if e is not None and operator.lyapunov and not operator.is_discrete and is_singular(e):
        raise SingularError(
            "The mass matrix E is singular to working precision, so the equation has no unique "
            "solution. Eliminate the algebraic constraints or the boundary rows first."
        )


def _hopeless(equation: Equation, options: Options, tried: list[Route]) -> set[str]:
    """Return the names of the methods and backends that would fail too."""
    pair = equation.operator.pair
    names = {route.method.name for route in tried}
    names |= {route.backend.name for route in tried if route.backend}
    if not (options.method or options.backend or options.outer):
        names |= {"auto", "hodlr"}
    if not fits_densely(equation):
        names |= {"direct", "dense"}
    if equation.operator.terms and options.method is None:
        names.add("direct")
    if pair.is_standard and pair.separation is None and pair.hermitian:
        names |= {"sign", "cg", "quadrature", "divide-and-conquer", "adi"}
        names |= {"hodlr"} if "direct" in names else set()
    return names


def reworded(
    error: Exception, equation: Equation, options: Options, tried: list[Route]
) -> Exception:
    """Return `error`, which ended the routes `tried`, as the user should read it."""
    if isinstance(error, SingularError):
        is_bare = str(error) == str(singular_equation())
        return singular_equation(equation.operator.singularity) if is_bare else error
    sentences, hopeless = re.split(r"(?<=\.) (?=[A-Z])", str(error)), None
    kept = sentences[:1]
    for sentence in sentences[1:]:
        named = set(_OPTION.findall(sentence))
        hopeless = hopeless or (named and _hopeless(equation, options, tried))
        if not (hopeless and named & hopeless):
            kept.append(sentence)
        elif named - hopeless:
            usable = (m[0] for m in _OPTION.finditer(sentence) if m[1] not in hopeless)
            kept.append(f"Try {' or '.join(usable)}.")
    if equation.operator.is_discrete and isinstance(error, ConvergenceError | NotApplicableError):
        kept.insert(0, "The equation may have eigenvalues on, near or across the unit circle.")
    return error if kept == sentences else type(error)(" ".join(kept))
