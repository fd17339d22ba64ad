"""The regular equations that stand for a given one, in the order in which they are tried."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from hodlr._equation.equation import Equation, dense_matrix
from hodlr._equation.operator import Operator
from hodlr._equation.pair import Pair
from hodlr._equation.riccati import NOT_STABILIZABLE, Riccati
from hodlr._equation.singularity import has_constraints
from hodlr._formats.low_rank import LowRank
from hodlr._formats.pencil import Pencil
from hodlr._matrix.arrays import adjoint, frobenius, random_probes
from hodlr._matrix.inputs import adopt_array, as_given
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import EPS, Array
from hodlr._runtime.errors import SingularError
from hodlr._singular.constraints import SparseProjector, dense_projectors, unsupported
from hodlr._singular.deflation import NullSpace, plus
from hodlr._singular.eigenspaces import DefectiveError, by_eigenvalues, by_inverse_iteration
from hodlr._singular.marginal import with_stable_modes
from hodlr._spectra.bounds import orientation

# Up to this size dense decompositions come first, and up to the next they take seconds.
_SMALL, _AFFORDABLE = 300, 1500
_MOST_UNKNOWNS = 4096
_ODD = 0.7319
_NOISE = 256 * EPS
_MAXIMAL = (
    "The solution does not stabilize: Q does not see a mode on the boundary of stability, which "
    "stays there. It is the maximal solution. To move that mode, give it a weight in Q."
)

_Value = TypeVar("_Value")


class Posed(NamedTuple):
    """An equation with a unique solution, which is the one wanted."""

    equation: Equation | Riccati
    #: What the right-hand side has lost.
    dropped: StructuredMatrix | None = None
    #: What the user must be warned of.
    caveat: str = ""
    #: What the rounding errors of the projection do to a solution of a given norm; or the same
    #: equation with other rounding errors, whose solution shows that.
    noise: Callable[[float], float] = lambda size: 0.0
    twin: Equation | Riccati | None = None
    #: Puts the entries of the solution back in their places.
    restore: Callable[[StructuredMatrix], StructuredMatrix] | None = None


def _is_blamed(errors: list[Exception]) -> bool:
    return isinstance(errors[-1], SingularError) or NOT_STABILIZABLE in str(errors[-1])


def _is_noise(rest: StructuredMatrix, c: StructuredMatrix) -> bool:
    """Return whether a projection has left nothing of `c` but rounding errors."""
    probes = random_probes(c.shape[1], 4)
    return frobenius(rest.apply(probes)) <= _NOISE * frobenius(c.apply(probes))


def _congruent(project: Callable[[Array], Array], c: StructuredMatrix) -> StructuredMatrix:
    """Return ``P C Pᴴ``."""
    result: StructuredMatrix
    if isinstance(c, LowRank):
        u = project(c.u)
        result = LowRank(u, u if c.v is c.u else project(c.v))
        result._is_hermitian = c.hermitian
    else:
        result = dense_matrix(adjoint(project(adjoint(project(c.toarray())))), c.hermitian)
    return result.scaled(0) if _is_noise(result, c) else result


def _on_finite_part(
    equation: Equation | Riccati, pencil: Pencil, *projectors: Callable[[Array], Array]
) -> Posed:
    """Return the equation of `pencil`, given the left projector and the right one's adjoint."""
    other: Equation | Riccati
    if isinstance(equation, Equation):
        operator = equation.operator.with_sides([(pencil, [])])
        operator = equation.operator.kept(id(pencil), lambda: operator)
        other = Equation(operator, _congruent(projectors[0], equation.c))
    else:
        b = adopt_array(projectors[0](equation.b.toarray()), False)
        s = equation.s and adopt_array(projectors[1](equation.s.toarray()), False)
        q = _congruent(projectors[1], equation.q)
        other = replace(equation, b=b, q=q, s=s, e=pencil.e, finite=pencil.finite)
    return Posed(other, equation.c - other.c)


def _without_constraints(equation: Equation | Riccati, errors: list[Exception]) -> Iterator[Posed]:
    if isinstance(equation, Riccati):
        pencil, discrete, is_thin = equation.pencil, equation.discrete, equation.is_thin
    else:
        pencil, discrete, is_thin = (
            equation.operator.given.left,
            equation.operator.is_discrete,
            True,
        )

    def kept(key: str, make: Callable[[], _Value]) -> _Value:
        return make() if isinstance(equation, Riccati) else equation.operator.kept(key, make)

    if pencil.size > _SMALL:
        try:
            sparse = [matrix.tosparse() for matrix in (pencil.banded or pencil).matrices]
            if any(m is None for m in sparse) or not (is_thin and isinstance(equation.c, LowRank)):
                raise unsupported("its matrices are dense, or of high rank")
            own = kept("sparse", lambda: replace(pencil, finite=SparseProjector(*sparse)))
            assert own.finite is not None
            yield _on_finite_part(equation, own, own.finite, lambda x: own.H.finite(x))  # type: ignore[misc]
        except SingularError as error:
            errors.append(error)
    if pencil.size <= _AFFORDABLE:

        def dense(factor: float) -> Posed:
            left, right, regular = kept(
                f"{factor}", lambda: dense_projectors(pencil, discrete, factor)
            )
            return _on_finite_part(equation, regular, left.dot, adjoint(right).dot)

        posed, twins = dense(1), posings(dense(_ODD).equation, True, errors)
        for inner, twin in zip(posings(posed.equation, True, errors), twins, strict=False):
            dropped = posed.dropped if inner.dropped is None else equation.c - inner.equation.c
            yield inner._replace(dropped=dropped, twin=twin.equation)


def _null_space(operator: Operator, is_dense: bool) -> NullSpace | None:
    pencils, discrete = [pencil for pencil, _ in operator.sides], operator.is_discrete
    # Eigenvalues that seem defective may not cancel at all, which the equation itself then shows.
    with suppress(DefectiveError):
        if is_dense:
            found = by_eigenvalues(pencils, discrete)
        else:
            found = by_inverse_iteration(pencils, discrete, orientation(pencils))
        return found and NullSpace(operator, found)
    return None


def _rounded_anew(m: LowRank) -> LowRank:
    u, v = (f * random_probes(len(f), m.rank, seed=k) for k, f in enumerate((m.u, m.v)))
    return LowRank(m.u + EPS * u, m.v + EPS * v)


def _without_null_space(equation: Equation, errors: list[Exception]) -> Iterator[Posed]:
    operator, c, size = equation.operator, equation.c, max(equation.c.shape)
    for is_dense in [False] * (size > _SMALL) + [True] * (size <= _AFFORDABLE):
        null = operator.kept(("null", is_dense), lambda: _null_space(operator, is_dense))  # noqa: B023
        if null is None:
            yield Posed(equation)
        else:
            dropped = null.dropped(c)
            rest = plus(c, dropped.scaled(-1), equation.is_hermitian)
            if _is_noise(rest, c):
                yield Posed(Equation(null.operator, c.scaled(0)), dropped)
            else:
                posed = Posed(Equation(null.operator, rest), dropped, noise=partial(null.noise, c))
                if size <= _SMALL:  # Far from normal, the regular part amplifies them too.
                    other = plus(c, _rounded_anew(dropped).scaled(-1), False)
                    posed = posed._replace(twin=Equation(null.operator, other))
                yield posed
        if not _is_blamed(errors):
            return
    causes = ["defective (they have a Jordan block)"]
    causes += ["infinite"] * any(pencil.e is not None for pencil, _ in operator.sides)
    causes += [f"neither 0 nor ±1, as above n = {_AFFORDABLE} they must be"] * (size > _AFFORDABLE)
    raise SingularError(
        "The equation is singular, and cannot be projected: the eigenvalues that cancel are "
        f"{', or '.join(causes)}."
    )


def _as_one_system(equation: Equation, errors: list[Exception]) -> Iterator[Posed]:
    """Pose an equation with terms for the vector of all entries, whose operator is a matrix."""
    c, shape = equation.c, equation.c.shape
    if math.prod(shape) > _MOST_UNKNOWNS:
        yield Posed(equation)
        if _is_blamed(errors):
            raise SingularError(
                "The equation is singular, and too large to be projected: with extra terms, X may "
                f"have at most {_MOST_UNKNOWNS} entries."
            )
        return

    def restore(x: StructuredMatrix) -> StructuredMatrix:
        return dense_matrix(x.toarray().reshape(shape), equation.is_hermitian)

    array = equation.operator.as_matrix()
    is_sparse = np.count_nonzero(array) < 20 * len(array)
    matrix = as_given(scipy.sparse.csr_array(array) if is_sparse else array, "The operator")
    operator = Operator(Pair(matrix, as_given(0.0, "zero")))
    system = Equation(operator, adopt_array(c.toarray().reshape(-1, 1), False))
    for posed in _without_null_space(system, errors):
        yield Posed(equation) if posed.dropped is None else posed._replace(restore=restore)


def posings(
    equation: Equation | Riccati, projects: bool, errors: list[Exception]
) -> Iterator[Posed]:
    """Yield them, for as long as the caller adds the failure of each to `errors`."""
    if projects and has_constraints(equation):
        yield from _without_constraints(equation, errors)
    elif projects and isinstance(equation, Equation):
        yield from (_as_one_system if equation.operator.terms else _without_null_space)(
            equation, errors
        )
    else:
        yield Posed(equation)
        if not isinstance(equation, Riccati) or equation.size > _AFFORDABLE:
            return
        if not has_constraints(equation) and (stable := with_stable_modes(equation)):
            yield Posed(stable, caveat=_MAXIMAL)
