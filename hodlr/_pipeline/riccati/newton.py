"""The Lyapunov equation of the closed loop, which verifies, refines and estimates a solution."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.method import Solution
from hodlr._equation.operator import Operator
from hodlr._equation.pair import Pair
from hodlr._equation.riccati import Riccati
from hodlr._matrix.arrays import adjoint, frobenius, hermitian_eigenpairs, matmul, random_probes
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._pipeline.course import solve
from hodlr._pipeline.estimate import LOOSE_TOL, estimate_error
from hodlr._pipeline.options import Options
from hodlr._pipeline.verification import LARGEST_ERROR, is_small, residual_floor
from hodlr._runtime.aliases import EPS, ROUNDING_TOL, Array
from hodlr._runtime.errors import ConvergenceError, SingularError

_DENSE_STEPS = 8
_STRUCTURED_STEPS = 3
# After a step of this size, the next would be rounding noise.
_CONVERGED = 1e-9
_STEP_TOL = 1e-6
# No step takes a residual below this, and none is spent on an error of so many times tol.
_NOISE = 30 * EPS
_ERROR_SLACK = 1000


def lyapunov_equation(equation: Riccati, a: StructuredMatrix, q: StructuredMatrix) -> Equation:
    """Return the equation with these A and Q, and without inputs."""
    pair = Pair.of_lyapunov(a.H, None if equation.e is None else equation.e.H)
    return Equation(Operator(pair, is_discrete=equation.discrete), q if equation.discrete else -q)


def linearized(equation: Riccati, x: StructuredMatrix) -> Equation:
    """Return the linear equation in which `x` has its Riccati residual."""
    loop = equation.closed_loop(x)
    return lyapunov_equation(equation, loop.a, loop.q)


def residual_matrix(equation: Riccati, x: StructuredMatrix) -> StructuredMatrix:
    """Return the left-hand side, in the arithmetic of `x`."""
    return x.backend.combine(equation.closed_loop(x).residual, ROUNDING_TOL, hermitian=True)


def _step(equation: Riccati, x: StructuredMatrix, options: Options, tol: float) -> StructuredMatrix:
    """Return Newton's correction to `x`."""
    backend = None if isinstance(x, LowRank) else x.backend
    loop = equation.closed_loop(x, backend)
    residual = x.backend.combine(loop.residual, ROUNDING_TOL, hermitian=True).compress(_STEP_TOL)
    inner = replace(options, backend=backend, tol=tol, full_output=False)
    try:
        return solve(lyapunov_equation(equation, loop.a, residual), inner)[0]
    except (SingularError, ConvergenceError):
        if x.backend.name != "dense" or not x.norm():
            raise
    # A high gain takes the loop far from normal, but not in coordinates in which x is I.
    values, vectors = hermitian_eigenpairs(x.toarray())
    root = adjoint(vectors * np.sqrt(abs(values) + EPS * abs(values).max()))
    mass = root if equation.e is None else matmul(root, equation.e.toarray())
    left, right = adopt_array(root, False), adopt_array(np.linalg.inv(mass), False)
    a = x.backend.combine([(1, left, loop.a, right)])
    q = x.backend.combine([(1, right.H, residual, right)], hermitian=True)
    step = solve(lyapunov_equation(replace(equation, e=None), a, q), inner)[0]
    return x.backend.combine([(1, left.H, step, left)], hermitian=True)


def _require_stable(equation: Riccati, x: StructuredMatrix) -> None:
    e = None if equation.e is None else equation.e.toarray()
    rates = scipy.linalg.eigvals(equation.closed_loop(x).a.toarray(), e)
    margins = 1 - abs(rates) if equation.discrete else -rates.real
    if not margins.min() > 4 * EPS * abs(rates).max():
        raise equation.not_stabilizable()


def _polished(equation: Riccati, x: StructuredMatrix, options: Options) -> StructuredMatrix:
    """Return the iterate of Newton's method that has the least residual."""
    best, least, last = x, residual_matrix(equation, x).norm(), math.inf
    # A loop that is too far from normal to solve with may still pass the checks as it is.
    with suppress(LinAlgError):
        for count in range(_DENSE_STEPS if least else 0):
            step = _step(equation, x, options, min(options.tol, _STEP_TOL))
            x = x.backend.combine([(1, x), (1, step)], hermitian=True)
            residual = residual_matrix(equation, x).norm()
            if residual < least:
                best, least = x, residual
            if step.norm() <= _CONVERGED * x.norm() or (count > 1 and step.norm() > last):
                break
            last = step.norm()
    return best


def _growth(linear: Equation, x: StructuredMatrix) -> float:
    """Return a lower estimate of the condition number of the closed loop's equation."""
    probes = random_probes(x.shape[0], 2)
    of_x, of_c = frobenius(x.apply(probes)), frobenius(linear.c.apply(probes))
    return linear.operator.norm * of_x / (of_c or math.inf)


def _refined(equation: Riccati, x: StructuredMatrix, options: Options) -> StructuredMatrix:
    """Take Newton steps while the residual, or the error that it may hide, is needlessly large."""
    for _ in range(_STRUCTURED_STEPS):
        linear = linearized(equation, x)
        residual = linear.probed_residual(x)
        # From far away, a step would not be sure to keep the loop stable.
        if not _NOISE < residual < LOOSE_TOL:
            break
        if residual <= 10 * residual_floor(options.tol):
            growth = _growth(linear, x)
            allowed = max(_ERROR_SLACK * options.tol, min(_NOISE * growth, LARGEST_ERROR))
            if residual * growth <= allowed or newton_error(equation, x, None, options) <= allowed:
                break
        try:
            terms = [(1, x), (1, _step(equation, x, options, _STEP_TOL))]
        except LinAlgError:
            break
        x = x.backend.combine(terms, max(options.tol / 100, ROUNDING_TOL), hermitian=True)
    return x


def verified(
    equation: Riccati, x: StructuredMatrix, name: str, options: Options
) -> StructuredMatrix:
    """Return `x`, refined if need be, or raise. Doubling and RADI prove stability themselves."""
    if x.backend.name == "dense":
        x = _polished(equation, x, options)
        _require_stable(equation, x)
    else:
        x = _refined(equation, x, options)
    linear = linearized(equation, x)
    residual = linear.probed_residual(x)
    if not is_small(residual, options.tol):
        raise ConvergenceError(
            f"The {name} method lost accuracy: its relative residual is {residual:.1e} for "
            f"tol={options.tol:.1e}. The system may be too nearly one that cannot be stabilized."
        )
    largest = max(10 * options.tol, LARGEST_ERROR)
    if _NOISE * _growth(linear, x) > largest:
        error = newton_error(equation, x, None, options)
        if not error <= largest:
            raise ConvergenceError(
                f"The solution may be wrong by {min(error, 1):.1e} of its norm: the system is too "
                "nearly one that cannot be stabilized, as B barely reaches its unstable modes."
            )
    return x


def newton_error(
    equation: Riccati, x: StructuredMatrix, units: Array | None, options: Options
) -> float:
    """Return the relative size of a Newton step from `x`, with its rows and columns in `units`."""

    def solver(c: StructuredMatrix, tol: float | None = None) -> Solution:
        return Solution(_step(equation, x, options, tol or LOOSE_TOL), 0)

    both = None if units is None else (units, units)
    return estimate_error(linearized(equation, x), x, solver, both)
