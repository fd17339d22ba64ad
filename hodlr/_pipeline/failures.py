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
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.registry import get_backend
from hodlr._pipeline.options import GENERALIZED_METHODS, METHODS, Options, choose
from hodlr._pipeline.routes import Route, fits_densely
from hodlr._pipeline.singularity import check_zero_eigenvalues
from hodlr._runtime.errors import (
    ConvergenceError,
    NotApplicableError,
    SingularError,
    singular_equation,
)
from hodlr._runtime.progress import Progress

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


def _is_promising(name: str, equation: Equation, options: Options, tried: list[Route]) -> bool:
    """Return whether a method or a backend suits an equation that is too large to try it on."""
    pair, is_default = equation.operator.pair, not (options.method or options.backend)
    if any(name in (route.method.name, route.backend and route.backend.name) for route in tried):
        return False
    if name in ("direct", "dense"):
        return fits_densely(equation) and not (equation.operator.terms and options.method is None)
    if name == "auto":
        return not is_default
    if name in ("adi", "krylov"):
        return isinstance(equation.c, LowRank)
    if name == "gmres":
        return True
    is_too_narrow = options.backend is not None and options.method is None
    return pair.separation is not None or (name == "hodlr" and is_too_narrow)


def _evident_singularity(equation: Equation) -> Exception | None:
    with suppress(MemoryError):
        try:
            check_zero_eigenvalues(equation.operator.pair)
        except SingularError as error:
            return None if equation.operator.terms else error
    return None


def _with_option(options: Options, keyword: str, name: str) -> Options:
    if keyword == "backend":
        return replace(options, backend=None if name == "auto" else get_backend(name))
    if name in GENERALIZED_METHODS:
        return replace(options, outer=GENERALIZED_METHODS[name]())
    return replace(options, method=choose(name, keyword, METHODS, Method))


def reworded(
    error: Exception,
    equation: Equation,
    options: Options,
    tried: list[Route],
    failure_with: Callable[[Options], Exception | None],
) -> Exception:
    """Return `error`, which ended the routes `tried`, as the user should read it.

    On a small equation each piece of advice is tried, by `failure_with`.
    """
    options = replace(options, progress=Progress())
    if isinstance(error, SingularError):
        default = replace(options, backend=None, method=None, outer=None)
        if (
            tried
            and default != options
            and max(equation.c.shape) <= _TRIED_SIZE
            and not failure_with(default)
        ):
            return NotApplicableError(
                f"The equation is too ill conditioned or badly scaled for {tried[-1]}, though it "
                "is not singular. The default backend and method solve it."
            )
        is_bare = str(error) == str(singular_equation())
        return singular_equation(equation.operator.singularity) if is_bare else error
    verdicts: list[Exception | None] = []

    @cache
    def helps(keyword: str, name: str) -> bool:
        if max(equation.c.shape) > _TRIED_SIZE:
            verdicts[:] = verdicts or [_evident_singularity(equation)]
            return verdicts[0] is None and _is_promising(name, equation, options, tried)
        verdicts.append(failure_with(_with_option(options, keyword, name)))
        return verdicts[-1] is None

    sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
    kept = sentences[:1]
    for sentence in sentences[1:]:
        named = list(_OPTION.finditer(sentence))
        usable = [m[0] for m in named if helps(m[1], m[2])]
        if len(usable) < len(named):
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
