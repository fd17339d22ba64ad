"""``A X Eᴴ + E X Aᴴ = C``, reduced to a standard Lyapunov equation."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hodlr._equation.equation import Equation
from hodlr._equation.method import Solution, Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._matrix.norms import estimate_norm
from hodlr._matrix.quotient import PencilPair, Quotient
from hodlr._matrix.sparse import sparse_identity
from hodlr._pipeline.attempts import StandardSolver
from hodlr._pipeline.options import Options
from hodlr._reduced import (
    closed_backend,
    refined_solution,
    report,
    times_power_of_two,
    zero_solution,
)
from hodlr._runtime.aliases import EPS, ROUNDING_TOL
from hodlr._runtime.errors import ConvergenceError, NotApplicableError, SingularError
from hodlr._spectra.bounds import Separation, separate
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.krylov import ExtendedKrylov

_SAFE_RANGE = 1e40


@dataclass(frozen=True)
class Pencil:
    """The operator ``X ↦ A X Eᴴ + E X Aᴴ``, and the user's equation that it stands for."""

    a: StructuredMatrix
    e: StructuredMatrix
    #: The messages for a singular E and for a singular operator.
    singular_mass: str
    singular: str
    #: Where eigenvalues make the user's equation singular.
    boundary: str
    #: Whether A and E commute, so that ``E⁻¹A`` is Hermitian if both are.
    commutes: bool = False


def solve_with_mass(
    a: StructuredMatrix,
    e: StructuredMatrix,
    c: StructuredMatrix,
    options: Options,
    full_output: bool,
    started: float,
) -> Any:
    """Solve ``A X Eᴴ + E X Aᴴ = C``; `started` is the `time.perf_counter` of the user's call."""
    if e.shape != a.shape:
        raise ValueError(f"e must have the shape of a, {a.shape}, but has {e.shape}.")
    pencil = Pencil(
        a,
        e,
        "The mass matrix E is singular to working precision, so the equation has no unique "
        "solution. Eliminate the algebraic constraints or the boundary rows first.",
        "The equation is singular to working precision: two eigenvalues of the pencil (A, E) "
        "mirror in the imaginary axis, or one lies on it. Check the signs and the boundary "
        "conditions, and scale the unknowns if E is ill conditioned.",
        "the imaginary axis",
    )
    with options.threads():
        norms = [estimate_norm(a), estimate_norm(e), c.norm()]
    if all(norm == 0 or 1 / _SAFE_RANGE < norm < _SAFE_RANGE for norm in norms):
        equation = Equation([(1, a, e.H), (1, e, a.H)], c, 2 * norms[0] * norms[1])
        return solve_pencil(pencil, equation, options, full_output, started)
    # Products of three factors could leave the range of float64 although X does not.
    powers = [math.frexp(norm)[1] for norm in norms]
    a, e, c = (times_power_of_two(m, -power) for m, power in zip((a, e, c), powers, strict=True))
    result = solve_with_mass(a, e, c, options, full_output, started)
    x = times_power_of_two(result[0] if full_output else result, powers[2] - powers[0] - powers[1])
    return (x, replace(result[1], nbytes=x.nbytes)) if full_output else x


def solve_pencil(
    pencil: Pencil, equation: Equation, options: Options, full_output: bool, started: float
) -> Any:
    """Solve `equation`, whose operator equals that of `pencil`."""
    if 0 in equation.c.shape:
        solution = zero_solution([pencil.a, pencil.e, equation.c], options)
        method = options.method.name if options.method else "direct"
    else:
        with options.threads(options.backend):
            solution, method = _solve(pencil, equation, options)
    if not full_output:
        return solution.x
    return solution.x, report(equation, solution, method, options, started)


def _solve(pencil: Pencil, equation: Equation, options: Options) -> tuple[Solution, str]:
    try:
        pencil.e.solve(np.ones(pencil.e.shape[0]))  # Checks the condition number.
    except SingularError:
        raise SingularError(pencil.singular_mass) from None
    if isinstance(equation.c, LowRank):
        if isinstance(options.method, FactoredADI | ExtendedKrylov):
            return _solve_on_factors(pencil, equation, options)
        if options.method is None:
            with suppress(ConvergenceError, NotApplicableError):
                return _solve_on_factors(pencil, equation, options)
    options = replace(
        options, backend=options.backend or closed_backend([pencil.a, pencil.e, equation.c])
    )
    with options.threads(options.backend):
        return _solve_formed(pencil, equation, options)


class _Standard:
    """The solver of the reduced equation, which words its errors for the user's equation."""

    def __init__(self, pencil: Pencil, pair: Pair, options: Options) -> None:
        self._solver, self._pencil = StandardSolver(pair, options), pencil
        self._tol = options.tol
        self._method = ""

    def __call__(self, c: StructuredMatrix) -> Solution:
        try:
            outcome = self._solver(c)
        except SingularError:
            raise SingularError(self._pencil.singular) from None
        except (ConvergenceError, NotApplicableError) as error:
            raise type(error)(
                f"The equation may have eigenvalues on or across {self._pencil.boundary}, or near "
                f"it. The standard Lyapunov equation to which it was reduced failed: {error}"
            ) from None
        self._method = outcome.route.method.name
        return Solution(outcome.x, outcome.iterations)

    def refine(self, equation: Equation, solve: Solver) -> tuple[Solution, str]:
        """Return the verified solution of `equation` by `solve`, and the method that ran."""
        solution = refined_solution(
            equation,
            solve,
            self._tol,
            hermitian=equation.c.hermitian,
            singular=self._pencil.singular,
            advice="The matrix that the reduction inverts (E, or I ± A in discrete time) is too "
            "ill conditioned. Scale the unknowns, or raise tol.",
        )
        return solution, self._method


def _solve_on_factors(pencil: Pencil, equation: Equation, options: Options) -> tuple[Solution, str]:
    factors = pencil.e.factorize()
    pair = PencilPair.of_lyapunov(Quotient(pencil.a, pencil.e, factors))
    standard = _Standard(pencil, pair, replace(options, backend=LowRankBackend()))

    def solve(c: StructuredMatrix) -> Solution:
        given = LowRankBackend().convert(c)
        reduced = LowRank(factors.solve(given.u), factors.solve(given.v))
        return standard(
            LowRankBackend().combine([(1, reduced)], ROUNDING_TOL, hermitian=c.hermitian)
        )

    (x, steps), method = standard.refine(equation, solve)
    return Solution((options.backend or x.backend).convert(x, options.tol), steps), method


def _solve_formed(pencil: Pencil, equation: Equation, options: Options) -> tuple[Solution, str]:
    """Solve with ``P A Q`` and ``P C Pᴴ`` for ``Y``, where ``P E Q = I`` and ``X = Q Y Qᴴ``."""
    backend, a, e = options.backend, pencil.a, pencil.e
    assert backend is not None
    box = separate(e, None) if e.hermitian and not pencil.commutes else None
    # Errors in the reduced data would be amplified, so none is made beyond rounding.
    if box is None:
        p, q = backend.convert(e, ROUNDING_TOL).invert(ROUNDING_TOL), None
        hermitian = pencil.commutes and a.hermitian and e.hermitian
        reduced, sign = backend.combine([(1, p, a)], ROUNDING_TOL, hermitian=hermitian), 1.0
    else:
        # A congruence keeps A Hermitian and definite, which most methods need.
        p = q = _inverse_root(e, box, backend)
        reduced = backend.combine([(1, p, a, p)], ROUNDING_TOL, hermitian=a.hermitian)
        sign = box.sign
    standard = _Standard(pencil, Pair.of_lyapunov(reduced), options)

    def solve(c: StructuredMatrix) -> Solution:
        y, steps = standard(
            backend.combine([(sign, p, c, p.H)], ROUNDING_TOL, hermitian=c.hermitian)
        )
        if q is not None:
            y = backend.combine([(1, q, y, q)], options.tol, hermitian=c.hermitian)
        return Solution(y, steps)

    return standard.refine(equation, solve)


def _inverse_root(e: StructuredMatrix, box: Separation, backend: Backend) -> StructuredMatrix:
    """Return ``S = (±E)^(−1/2)``, by the scaled Newton iteration that takes ``M = S E S`` to I."""
    identity = sparse_identity(e.shape[0])
    m = backend.convert(e.scaled(box.sign), ROUNDING_TOL)
    root: StructuredMatrix = identity
    low, high = box.lower, box.upper
    while True:
        scale = 1 / (math.sqrt(low) * math.sqrt(high))
        inverse, half = m.invert(ROUNDING_TOL), math.sqrt(scale) / 2
        terms = [(half, root), (half / scale, root, inverse)]
        root = backend.combine(terms, ROUNDING_TOL, hermitian=True)
        # The spectrum of the next M lies in [1, high], and high − 1 falls quadratically.
        low, high = 1.0, (scale * high + 2 + 1 / (scale * high)) / 4
        if high - 1 <= 4 * EPS:
            return root
        terms = [(scale / 4, m), (0.5, identity), (0.25 / scale, inverse)]
        m = backend.combine(terms, ROUNDING_TOL, hermitian=True)
