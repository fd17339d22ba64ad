"""The course of every linear equation.

Scale → choose a form → choose routes → run one → verify → restore → report
"""

import time
from typing import NamedTuple

from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.info import SolveInfo
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.registry import get_backend
from hodlr._pipeline.attempts import THREADED_SIZE, Attempts, most_telling, zero_matrix
from hodlr._pipeline.estimate import estimate_error
from hodlr._pipeline.failures import reworded
from hodlr._pipeline.forms import Form, forms
from hodlr._pipeline.options import Options
from hodlr._pipeline.routes import Route
from hodlr._pipeline.scaling import at_own_scale, in_range
from hodlr._pipeline.singularity import check_mass_matrix
from hodlr._pipeline.verification import LARGEST_ERROR, refined
from hodlr._runtime.aliases import DEFAULT_TOL
from hodlr._runtime.errors import ConvergenceError, StructureLostError
from hodlr._runtime.threads import use_workers

# Restoring the units may amplify errors this much before the solution is looked at again.
_AMPLIFICATION = 100
# Up to this error, units that keep the small entries of X are worth more than others.
_HARMLESS_ERROR = 1e-9


class _Answer(NamedTuple):
    """A verified solution of a form."""

    form: Form
    attempts: Attempts
    x: StructuredMatrix
    iterations: int

    def error(self, in_own_units: bool = True) -> float:
        units = self.form.units if in_own_units else None
        with self.attempts.threads(self.x):
            return estimate_error(self.form.equation, self.x, self.attempts.unverified, units)


def _in_own_units(answer: _Answer, tol: float) -> tuple[_Answer, float]:
    """Return the answer, and its error in the user's units if they spoil it, or else 0."""
    units, x = answer.form.units, answer.x
    if units is None:
        return answer, 0.0
    if units[0].max() * units[1].max() * x.norm() <= _AMPLIFICATION * x._rescaled(*units).norm():
        return answer, 0.0
    error = answer.error()
    allowed = max(10 * tol, _HARMLESS_ERROR if tol >= DEFAULT_TOL else 0)
    if error > allowed:
        allowed = max(allowed, _AMPLIFICATION * answer.error(in_own_units=False))
    # Only a dense matrix keeps the digits of its smallest entries.
    if error > tol and x.backend.name == "dense":
        with answer.attempts.threads(x):
            x = refined(answer.form.equation, x, answer.attempts.unverified, tol)
        answer = answer._replace(x=x)
        error = answer.error()
    return answer, 0.0 if error <= allowed else error


def _best_answer(equation: Equation, options: Options, tried: list[Route]) -> _Answer | Exception:
    """Return the first answer that is good in the user's units, else the best, else the failure."""
    errors: list[Exception] = []
    reserve, least = None, max(10 * options.tol, LARGEST_ERROR)
    for form in forms(equation, options):
        if tried:
            options.progress.note("Changing the units of the states.")
        attempts = Attempts(form.equation.operator, options)
        try:
            check_mass_matrix(form.equation)
            answer = _Answer(form, attempts, *attempts(form.equation.c))
            answer, error = _in_own_units(answer, options.tol)
            if error == 0:
                return reserve if reserve and least < answer.error() else answer
            reserve, least = (answer, error) if error <= least else (reserve, least)
            errors.append(
                ConvergenceError(
                    "The states have such different scales that the solution may be wrong by "
                    f"{min(error, 1):.1e} of its norm. Choose units in which they are alike."
                )
            )
        except (LinAlgError, MemoryError) as failure:
            errors.append(failure.with_traceback(None))
        tried += attempts.tried
        if isinstance(errors[-1], MemoryError | StructureLostError):
            break
    return reserve or most_telling(errors)


def _answer(equation: Equation, options: Options) -> _Answer:
    tried: list[Route] = []
    answer = _best_answer(equation, options, tried)
    if isinstance(answer, _Answer):
        return answer

    def failure_with(other: Options) -> Exception | None:
        result = _best_answer(equation, other, [])
        return None if isinstance(result, _Answer) else result

    raise reworded(answer, equation, options, tried, failure_with) from None


def _without_unknowns(equation: Equation, options: Options) -> tuple[StructuredMatrix, SolveInfo]:
    zero, method = zero_matrix(equation), options.outer or options.method
    usual = zero.backend if isinstance(equation.c, LowRank) else get_backend("dense")
    x = (options.backend or usual).convert(zero)
    name = method.name if method else "direct"
    return x, SolveInfo(x.backend.name, name, 0, 0.0, 0.0, x.nbytes, 0.0)


def solve(equation: Equation, options: Options) -> tuple[StructuredMatrix, SolveInfo | None]:
    """Return the verified solution, and the report on it if the options ask for one."""
    if 0 in equation.c.shape:
        return _without_unknowns(equation, options)
    # The limit for a small equation is set once. That for a large one follows its route.
    with (
        options.threads() if max(equation.c.shape) < THREADED_SIZE else use_workers(options.workers)
    ):
        scaled, exponent = in_range(equation)
        answer = _answer(scaled, options)
        restored = answer.form.restore(answer.x)
        x = at_own_scale(restored, exponent)
    if not options.full_output:
        return x, None
    seconds = time.perf_counter() - options.started
    with answer.attempts.threads(x):
        if answer.form.units is None:
            residual = answer.form.equation.residual(answer.x)
        else:
            residual = scaled.residual(restored)
    names = answer.x.backend.name, answer.attempts.tried[-1].method.name
    return x, SolveInfo(*names, answer.iterations, residual, answer.error(), x.nbytes, seconds)
