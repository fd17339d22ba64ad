"""The wording of a failure: for the user's equation, and with no advice that cannot work."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

from hodlr._equation.equation import Equation
from hodlr._equation.method import Method
from hodlr._equation.riccati import Riccati
from hodlr._equation.singularity import check_zero_eigenvalues
from hodlr._matrix.registry import get_backend
from hodlr._pipeline.options import Options, choose
from hodlr._pipeline.routes import Route, cheapest
from hodlr._runtime.errors import (
    FAILURES,
    ConvergenceError,
    NotApplicableError,
    SingularError,
    StructureLostError,
    singular_equation,
)
from hodlr._runtime.progress import Progress
from hodlr._singular.posing import posings
from hodlr.solvers.catalog import GENERALIZED_METHODS, METHODS

_OPTION = re.compile(r'(method|backend)="([\w-]+)"')
_INNER = re.compile(f'method=("(?:{"|".join(METHODS)})")')
_CAYLEY = "That is said of the Cayley transform, whose imaginary axis stands for the unit circle."
_TRIED_SIZE = 256


def inaccuracy(error: float, name: str, is_stable: bool, equation: Equation | Riccati) -> str:
    """Return the words for an answer whose error is too large. `is_stable` clears the method."""
    figure = f"The solution may be wrong by {min(error, 1):.1e} of its norm"
    figure = "No digit of the solution could be confirmed" if error == math.inf else figure
    if not is_stable:
        advice = "" if name == "direct" else ' Try method="direct".'
        return f"{figure}: the {name} method lost accuracy on these data.{advice}"
    if isinstance(equation, Riccati):
        cause = (
            "the gain is very high, or the closed loop is barely stable. Check B and the weights"
        )
    else:
        cause = "it is nearly singular, far from normal or badly scaled. Check it, or regularize it"
    return f"{figure}, as the equation is too ill conditioned for the {name} method: {cause}."


def _is_promising(equation: Equation, other: Options, tried: list[Route]) -> bool:
    """Return whether other options have a new route for an equation too large to try them on."""
    route = cheapest(equation, other)
    return route is not None and str(route) not in map(str, tried)


def _evident_singularity(equation: Equation) -> Exception | None:
    with suppress(MemoryError):
        try:
            check_zero_eigenvalues(equation)
        except SingularError as error:
            return error
    return None


def _with_option(options: Options, keyword: str, name: str) -> Options:
    if keyword == "backend":
        return replace(options, backend=None if name == "auto" else get_backend(name))
    if name in GENERALIZED_METHODS:
        return replace(options, outer=GENERALIZED_METHODS[name]())
    return replace(options, method=choose(name, keyword, METHODS, Method))


def _can_project(equation: Equation | Riccati) -> bool:
    """Return whether a projection is found, for an equation too large to try it on."""
    with suppress(*FAILURES):
        posed = next(posings(equation, True, []), None)
        return posed is not None and posed.dropped is not None
    return False


def reworded(
    error: Exception,
    equation: Equation | Riccati,
    options: Options,
    tried: list[Route],
    failure_with: Callable[[Options], Exception | None],
) -> Exception:
    """Return `error`, which ended the routes `tried`, as the user should read it.

    On a small equation each piece of advice is tried, by `failure_with`.
    """
    options = replace(options, progress=Progress())
    is_small = max(equation.c.shape) <= _TRIED_SIZE
    if isinstance(error, SingularError):
        default = replace(options, backend=None, method=None, outer=None)
        if tried and default != options and is_small and not failure_with(default):
            return NotApplicableError(
                f"The equation is too ill conditioned or badly scaled for {tried[-1]}, though it "
                "is not singular. The default backend and method solve it."
            )
        if isinstance(equation, Equation) and str(error) == str(singular_equation()):
            error = singular_equation(equation.operator.singularity)
        projects = replace(options, projects=True)
        has_terms = isinstance(equation, Equation) and equation.operator.terms
        if has_terms and math.prod(equation.c.shape) > _TRIED_SIZE:
            return error
        if options.projects or (failure_with(projects) if is_small else not _can_project(equation)):
            return error
        return SingularError(f'{error} With singular="project", the projected equation is solved.')
    if isinstance(equation, Riccati):
        return error
    verdicts: list[Exception | None] = []

    @cache
    def helps(keyword: str, name: str, frees_method: bool = False) -> bool:
        other = _with_option(
            replace(options, method=None) if frees_method else options, keyword, name
        )
        if not is_small:
            verdicts[:] = verdicts or [_evident_singularity(equation)]
            return verdicts[0] is None and _is_promising(equation, other, tried)
        verdicts.append(failure_with(other))
        return verdicts[-1] is None

    sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
    kept = sentences[:1]
    for sentence in sentences[1:]:
        named = list(_OPTION.finditer(sentence))
        usable = [m[0] for m in named if helps(m[1], m[2])]
        if len(usable) < len(named):
            freed = (m[0] for m in named if m[1] == "backend" and helps(m[1], m[2], True))
            if not usable and isinstance(error, StructureLostError):
                usable = [f'{advice} with method="auto"' for advice in freed]
            sentence = f"Try {' or '.join(usable)}." if usable else ""
        # With extra terms, the standard solves have a keyword of their own.
        kept.append(_INNER.sub(r"inner=\1", sentence) if equation.operator.terms else sentence)
    if not any(map(_OPTION.search, kept)) and options.method and not equation.operator.terms:
        kept.append('Try method="direct".' if helps("method", "direct") else "")
    if any(isinstance(verdict, SingularError) for verdict in verdicts):
        kept.append(str(singular_equation(equation.operator.singularity)))
    elif equation.operator.is_discrete and isinstance(error, ConvergenceError | NotApplicableError):
        kept.insert(1, _CAYLEY)
    message = " ".join(filter(None, kept))
    return error if message == str(error) else type(error)(message)
