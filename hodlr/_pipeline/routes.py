"""The routes that the options allow, in the order of their costs. No method is known by name."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from hodlr._equation.equation import Equation
from hodlr._equation.facts import Facts
from hodlr._equation.method import AnyMethod, GeneralizedMethod
from hodlr._equation.riccati import NOT_STABILIZABLE, Riccati
from hodlr._equation.samples import sampled_ranks
from hodlr._equation.singularity import check_mass_matrix, check_zero_eigenvalues
from hodlr._formats.low_rank import LowRank, LowRankBackend
from hodlr._formats.parts import closed_backend
from hodlr._matrix.interface import Backend
from hodlr._pipeline.options import Options
from hodlr._runtime.costs import NO_ROUTE, Cost
from hodlr._runtime.errors import NotApplicableError, SingularError, StructureLostError
from hodlr._runtime.outcomes import warn
from hodlr._runtime.planner import WORTH_PLANNING, Budget, Offer, Plan, TooDearError
from hodlr.backends.banded import BandedBackend
from hodlr.backends.dense import DenseBackend
from hodlr.backends.hierarchical import HODLRBackend, HODLRMatrix
from hodlr.solvers.catalog import RICCATI, STANDARD, WITH_TERMS, solve_directly

_DENSE, _HODLR, _BANDED, _FACTORS = (
    DenseBackend(),
    HODLRBackend(),
    BandedBackend(),
    LowRankBackend(),
)
#: A refusal must be prompt. Once a general method has failed, a route may still take so many
#: seconds, or so many times that method's; and so once another has blamed the equation.
AFTER_GENERAL, AFTER_VERDICT = (3.0, 10), (25.0, 100)
# A method with assumptions is this much less likely to succeed then.
_LESS_LIKELY = 3
# Dense work of more seconds than this is announced.
_PATIENCE = 600
# The solves that a prepared solver is expected to make.
_REPETITIONS = 50


class Route(NamedTuple):
    """A backend and a method to try. A method with inner solves may leave the backend to them."""

    backend: Backend | None
    method: AnyMethod
    budget: Budget = Budget()

    def __str__(self) -> str:
        return self.method.name + (f" on {self.backend.name}" if self.backend else "")


def natural_backend(equation: Equation | Riccati) -> Backend:
    """Return the backend of the solution's format, where the route does not decide that."""
    c, is_riccati = equation.c, isinstance(equation, Riccati)
    if isinstance(c, LowRank) and (not isinstance(equation, Riccati) or equation.is_thin):
        return _FACTORS
    if not is_riccati or _DENSE in (c.backend, equation.a.backend):  # type: ignore[union-attr]
        return _DENSE
    return c.backend if isinstance(c, HODLRMatrix) else _HODLR


def _backends(
    method: AnyMethod, equation: Equation | Riccati, options: Options
) -> list[Backend | None]:
    named, c, natural = options.backend, equation.c, natural_backend(equation)
    if isinstance(method, GeneralizedMethod) and not method.is_general:
        assert isinstance(equation, Equation)
        operator = equation.operator
        # A and C alone may suggest a band, which such terms would fill.
        fills = natural is _DENSE and any(
            m.tosparse() is None for pair in operator.terms for m in pair
        )
        return [named or (closed_backend([*operator.matrices, c]) if fills else None)]
    layout = c.backend if isinstance(c, HODLRMatrix) else _HODLR
    if isinstance(equation, Riccati):  # Its solution is converted afterwards.
        own = [named or natural] if method.takes_factors else [named or layout, _DENSE]
        return [
            *dict.fromkeys(own[: 1 if named and options.method and not method.is_general else 2])
        ]
    if (
        named
        or method.is_general
        or (natural is _FACTORS and (method.takes_factors or not options.method))
    ):
        return [named or natural]
    return [layout, _DENSE, _BANDED]


def _plan(equation: Equation | Riccati, options: Options) -> Plan[Route]:
    riccati = equation if isinstance(equation, Riccati) else None
    linear = (
        equation
        if isinstance(equation, Equation)
        else equation.lyapunov_equation(equation.a, equation.q)
    )
    inner = partial(
        cost_of, replace(options, method=None) if riccati and options.method else options
    )
    share = 1 / _REPETITIONS if options.is_repeated else 1.0
    facts = Facts(linear, options.tol, inner, solve_directly, riccati, options.is_inner, share)
    named = options.outer if linear.operator.terms else options.outer or options.method
    usual = RICCATI if riccati else WITH_TERMS if linear.operator.terms else STANDARD + WITH_TERMS
    return Plan(
        (Route(backend, method), method.costs(facts, backend or _DENSE))
        for chosen in ([named] if named else usual)
        for method in chosen.variants()
        if method.takes_constraints or not linear.operator.given.finite
        if method.is_general or not options.is_general
        for backend in _backends(method, equation, options)
    )


def cost_of(options: Options, equation: Equation) -> Cost:
    """Return the cost of an inner solve."""
    plan = _plan(equation, replace(options, outer=None, is_inner=True))
    return next((offer.cost for offer in plan), NO_ROUTE)


def cheapest(equation: Equation | Riccati, options: Options) -> Route | None:
    """Return the route that would be tried first."""
    return next((offer.route for offer in _plan(equation, options)), None)


def _lost_structure(plan: Plan[Route]) -> Exception | None:
    obstacles = (offer.obstacle for offer in plan.offers)
    return next((error for error in obstacles if isinstance(error, StructureLostError)), None)


def _announce(offer: Offer[Route], plan: Plan[Route]) -> None:
    why = str(_lost_structure(plan) or "The fast methods do not apply to these data, or failed.")
    warn(
        f"A dense solve follows, of roughly {offer.seconds / 60:.0f} minutes on two cores. "
        f"{why.partition(' For a dense solve')[0]} Faster are banded or sparse coefficients whose "
        "spectra lie on one side of the imaginary axis, with a C of low rank or off-diagonal rank.",
        RuntimeWarning,
    )


def _limit_after(error: Exception, offer: Offer[Route]) -> float:
    is_verdict = isinstance(error, SingularError) or NOT_STABILIZABLE in str(error)
    if not (is_verdict or offer.route.method.is_general):
        return math.inf
    seconds, times = AFTER_GENERAL if offer.route.method.is_general else AFTER_VERDICT
    return max(seconds, times * offer.seconds)


def routes(
    equation: Equation | Riccati, options: Options, errors: list[Exception]
) -> Iterator[Route]:
    """Yield the routes, for as long as the caller adds the failure of each to `errors`."""
    if isinstance(equation, Equation):
        check_mass_matrix(equation)
    plan, named = _plan(equation, options), options.outer or options.method
    tried: list[AnyMethod] = []
    spent: list[AnyMethod] = []
    put_off: list[Offer[Route]] = []
    limit = math.inf
    for offer in chain(plan, put_off):
        (backend, method, _), count = offer.route, len(errors)
        is_new = all(offer is not other for other in put_off)
        if offer.seconds > limit / (1 if method.is_general else _LESS_LIKELY) or method in spent:
            continue
        if is_new and named and method.is_general and method is not named:
            put_off.append(offer)  # The method that was named for the inner solves goes first.
            continue
        if options.progress.visible and not (tried or options.is_inner):
            options.progress.note(str(plan))
        is_dense = backend is _DENSE or method.is_general
        if not named and len(tried) < 2 and offer.seconds > WORTH_PLANNING:
            is_long = is_dense and offer.seconds > AFTER_VERDICT[0]
            check_zero_eigenvalues(equation, only_bands=not (tried or is_long))
        if not named and is_dense and offer.seconds > _PATIENCE:
            _announce(offer, plan)
        if backend is _HODLR and offer.cost.leaf_size:
            backend = HODLRBackend(offer.cost.leaf_size)
        tried.append(method)
        yield Route(backend, method, Budget(offer, plan, limit) if is_new else Budget())
        if len(errors) == count:
            return
        if isinstance(error := errors[-1], TooDearError):
            put_off.append(offer)
            continue
        limit = min(limit, _limit_after(error, offer))
        # No arithmetic is more accurate than the dense one, and none changes what a method assumes.
        spent += [method] * (is_dense or isinstance(error, NotApplicableError | SingularError))
    if not (named or any(method.is_general for method in tried)) and (
        lost := _lost_structure(plan)
    ):
        raise lost
    if not plan.offers:
        raise NotApplicableError('Only method="adi" takes a large pencil with a singular E.')
    if not tried:  # The likeliest route then finds out for itself, and says what is wrong.
        is_dense = options.backend in (None, _DENSE)
        if not named and isinstance(equation, Equation) and not isinstance(equation.c, LowRank):
            # Memory has ended the estimates before samples could show a lack of structure.
            list(sampled_ranks(equation, solve_directly, options.tol))
        own = [offer for offer in plan.offers if is_dense or not offer.route.method.is_general]
        yield min(own or plan.offers, key=lambda offer: offer.seconds).route
