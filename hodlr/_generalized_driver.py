"""The course of a generalized solve, on checked input."""

from dataclasses import replace
from typing import Any

from hodlr._equation.equation import Equation
from hodlr._equation.method import Solution, Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._matrix.norms import estimate_norm
from hodlr._pipeline.attempts import StandardSolver
from hodlr._pipeline.options import Options
from hodlr._reduced import closed_backend, refined_solution, report, zero_solution
from hodlr._runtime.aliases import DEFAULT_TOL
from hodlr._runtime.errors import ConvergenceError, SingularError
from hodlr.solvers._generalized import GeneralizedMethod, GeneralizedOperator, Inner
from hodlr.solvers.neumann import Neumann
from hodlr.solvers.smw import SMW

# With more unknowns than this in the SMW system, a convergent series is cheaper.
_SMW_UNKNOWNS = 400
_SINGULAR = (
    "The generalized equation is singular to working precision: its solution is so large "
    "that rounding errors hide C. Check the signs and sizes of A, B and the terms."
)
_LOST_ACCURACY = (
    "The equation is nearly singular, with its terms or without them. "
    "Move a part of the terms into A and B if you can, or raise tol."
)


def _standard_solver(pair: Pair, options: Options, reuse: bool) -> Solver:
    solver = StandardSolver(pair, options, reuse=reuse)

    def solve(c: StructuredMatrix) -> Solution:
        try:
            outcome = solver(c)
        except SingularError as error:
            raise SingularError(
                f"Both methods need A X + X B = C to be solvable without the terms. {error}"
            ) from None
        return Solution(outcome.x, outcome.iterations)

    return solve


def _candidates(operator: GeneralizedOperator) -> list[GeneralizedMethod]:
    if operator.rank is None:
        return [Neumann()]
    return [SMW()] if operator.rank <= _SMW_UNKNOWNS else [Neumann(maxiter=100), SMW()]


def solve_generalized(
    operator: GeneralizedOperator,
    c: StructuredMatrix,
    method: GeneralizedMethod | None,
    options: Options,
    full_output: bool,
    started: float,
) -> Any:
    """Solve by `method`, or choose one; `started` is the `time.perf_counter` of the call."""
    pair = operator.pair
    factors = [factor for term in operator.terms for factor in term]
    matrices = [pair.a, pair.b, *factors, c]
    methods = [method] if method else _candidates(operator)
    terms = [(1, pair.a, None), (1, None, pair.b), *((1, m, n) for m, n in operator.terms)]
    if 0 in c.shape:
        solution, name, equation = zero_solution(matrices, options), methods[0].name, None
    else:
        is_open = options.backend is None and not isinstance(c, LowRank)
        if is_open and any(factor.tosparse() is None for factor in factors):
            # A and C alone may suggest a band, which these terms would fill.
            options = replace(options, backend=closed_backend(matrices))
        with options.threads(options.backend):
            sizes = (estimate_norm(m) * estimate_norm(n) for m, n in operator.terms)
            equation = Equation(terms, c, sum(pair.norms) + sum(sizes))
            solution, name = _first_to_converge(operator, equation, methods, options)
    if not full_output:
        return solution.x
    return solution.x, report(equation or Equation(terms, c, 0), solution, name, options, started)


def _first_to_converge(
    operator: GeneralizedOperator,
    equation: Equation,
    methods: list[GeneralizedMethod],
    options: Options,
) -> tuple[Solution, str]:
    # Solves in factored form are cheap, and the SMW system may amplify their errors.
    on_factors = replace(
        options, backend=LowRankBackend(), method=None, tol=min(options.tol, DEFAULT_TOL)
    )
    inner = Inner(
        standard=lambda reuse: _standard_solver(operator.pair, options, reuse),
        low_rank=_standard_solver(operator.pair, on_factors, True),
        is_automatic=options.method is None,
        tol=options.tol,
        progress=options.progress,
    )
    method, *others = methods
    try:
        solution = refined_solution(
            equation,
            method.prepare(operator, inner),
            options.tol,
            hermitian=operator.keeps_hermitian(equation.c),
            singular=_SINGULAR,
            advice=_LOST_ACCURACY,
        )
    except ConvergenceError:
        if not others:
            raise
    else:
        return solution, method.name
    return _first_to_converge(operator, equation, others, options)
