"""The matrix exponential, by Padé or by rational Chebyshev approximation."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._formats.parts import shifted
from hodlr._formats.sparse import sparse_identity
from hodlr._linalg.rational_exponential import Approximant, approximant_within
from hodlr._matrix.interface import StructuredMatrix, Term, sparse_diagonal
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL, Array
from hodlr._runtime.errors import ConvergenceError

Approximation: TypeAlias = Literal["auto", "pade", "chebyshev"]

# Below this norm the denominator is within 1 of the identity, and so are its diagonal blocks.
_PADE_RADIUS = 1.3
# The cost of a complex inversion, with its share of the sum, in real products.
_POLE_COST = 3


def check_approximation(value: object, name: str) -> None:
    """Raise `ValueError` unless `value` names an approximation."""
    if not isinstance(value, str) or value not in ("auto", "pade", "chebyshev"):
        raise ValueError(f"{name} must be 'auto', 'pade' or 'chebyshev', not {value!r}.")


def overflow(is_doubtful: bool = False) -> LinAlgError:
    """Return the error for an exponential that is too large, or seems so."""
    if is_doubtful:
        return ConvergenceError(
            "The exponential overflows float64, or the norm of the matrix is so large that "
            "rounding errors do. Check its scale, or take a shorter time step."
        )
    return LinAlgError(
        "The exponential overflows float64. Shift the matrix: exp(M) = exp(s) · exp(M − s·I)."
    )


class _PadePlan(NamedTuple):
    products: int
    squarings: int
    degree: int


def _plan_pade(norm: float, tol: float) -> _PadePlan:
    """Return the cheapest degree and scaling with a truncation error within `tol`."""
    plans = []
    for degree in (1, 3, 5, 7):
        # The error is norm · leading · radius^(2·degree), where norm = radius · 2^squarings.
        leading = 2 / (math.comb(2 * degree, degree) * math.factorial(2 * degree + 1))
        allowed = max(tol / max(norm, 1), ROUNDING_TOL / 4)
        radius = min(_PADE_RADIUS, (allowed / leading) ** (0.5 / degree))
        squarings = math.ceil(math.log2(norm) - math.log2(radius)) if norm > radius else 0
        plans.append(_PadePlan(squarings + 3 + (degree + 1) // 2, squarings, degree))
    return min(plans)


def prefers_chebyshev(norm: float, tol: float) -> bool:
    """Return whether Chebyshev is the cheaper for a Hermitian matrix of this 2-norm."""
    return _POLE_COST * approximant_within(tol).poles.size < _plan_pade(norm, tol).products


def chebyshev(
    matrix: StructuredMatrix, time: float, top: float, norm: float, tol: float
) -> StructuredMatrix:
    """Return ``exp(time·(M − top·I))`` to the absolute error `tol`.

    M is Hermitian, its spectrum lies in ``[top − norm, top]``, and `time` is positive.
    """
    return next(partial_fractions(matrix, time, top, norm, [approximant_within(tol)], [tol]))


def partial_fractions(
    matrix: StructuredMatrix,
    time: float,
    top: float,
    norm: float,
    fits: Sequence[Approximant],
    tols: Sequence[float],
) -> Iterator[StructuredMatrix]:
    """Yield each of `fits`, which have the same poles, at ``time·(M − top·I)``; see `chebyshev`."""
    # The errors of an inverse grow with its condition, down to where rounding takes over.
    term_tol = max(min(tol / fit.growth for fit, tol in zip(fits, tols, strict=True)), ROUNDING_TOL)
    inverse_tol = max(term_tol / (1 + time * norm), min(term_tol, DEFAULT_TOL))
    parts: list[StructuredMatrix] = [sparse_identity(matrix.shape[0])]
    for pole in fits[0].poles:
        shift = -top - (complex(pole) if pole.imag else float(pole.real)) / time
        inverse = shifted(matrix, 1, shift).invert(inverse_tol)
        parts += [_hermitian_part(inverse, turn, matrix, inverse_tol) for turn in (1, 1j)]
    for fit, tol in zip(fits, tols, strict=True):
        weights = [fit.constant, *(fit.residues / time).view(float).tolist()]
        terms: list[Term] = list(zip(weights, parts, strict=True))
        yield matrix.backend.combine(terms, max(tol / 2, ROUNDING_TOL), hermitian=True)


def _hermitian_part(
    inverse: StructuredMatrix, turn: complex, matrix: StructuredMatrix, tol: float
) -> StructuredMatrix:
    """Return that of ``turn · inverse``. For a real `matrix` it is the real part."""
    turned = inverse if turn == 1 else inverse.scaled(turn)
    if matrix.dtype.kind != "c":
        return turned.real
    return matrix.backend.combine([(0.5, turned), (0.5, turned.H)], tol, hermitian=True)


class Power(NamedTuple):
    """The exponential at `time`, as ``rest + diag(ones)``.

    `ones` is 1 until a diagonal entry has decayed, and then 0. So neither the first digits that
    differ from the identity's nor the last ones that are left of it are rounded away.
    """

    time: float
    rest: StructuredMatrix
    ones: Array

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply `x` by the exponential or by its adjoint."""
        return np.asarray((self.rest.H if adjoint else self.rest).apply(x) + self.ones[:, None] * x)

    def formed(self, tol: float) -> StructuredMatrix:
        """Return the exponential, for a run to `tol`."""
        if not self.ones.any():
            return self.rest
        return self._combine([(1, sparse_diagonal(self.ones))], max(tol / 4, ROUNDING_TOL))

    def _combine(self, more: list[Term], tol: float) -> StructuredMatrix:
        rest = self.rest
        return rest.backend.combine([(1, rest), *more], tol, hermitian=rest.hermitian)

    def squared(self, tol: float) -> "Power":
        """Return the power at twice the time."""
        rest, ones = self.rest, self.ones
        if ones.any() and (decayed := ones * (abs(1 + rest.diagonal()) < 0.5)).any():
            rest = self._combine([(1, sparse_diagonal(decayed))], ROUNDING_TOL)
            ones = ones - decayed
        terms: list[Term] = [(1, rest, rest)]
        if ones.all():
            terms.append((2, rest))
        elif ones.any():
            whole = np.ones(ones.size)
            terms += [(1, rest._rescaled(ones, whole)), (1, rest._rescaled(whole, ones))]
        square = rest.backend.combine(terms, tol, hermitian=rest.hermitian)
        return Power(2 * self.time, square, ones)


def pade_powers(
    matrix: StructuredMatrix, time: float, top: float, norm: float, tol: float
) -> Iterator[Power]:
    """Yield the powers on the way to `pade`. They end early if one has underflowed to zero."""
    _, squarings, degree = _plan_pade(time * norm, tol)
    # Each squaring that is still to come can double an error.
    first_tol, *tols = (
        max(math.ldexp(tol / (squarings + 2), -left), EPS) for left in range(squarings, -1, -1)
    )
    step = math.ldexp(time, -squarings)
    first = _pade_minus_identity(shifted(matrix, step, -step * top), degree, first_tol)
    yield (power := Power(step, first, np.ones(matrix.shape[0])))
    for step_tol in tols:
        try:
            power = power.squared(step_tol)
            size = power.rest.norm()
        except ConvergenceError:
            size = math.inf
        if not size < math.inf:
            raise overflow(EPS * norm * power.time > 1)
        yield power
        if size == 0 and not power.ones.any():
            return


def pade(
    matrix: StructuredMatrix, time: float, top: float, norm: float, tol: float
) -> StructuredMatrix:
    """Return ``exp(time·(M − top·I))`` by scaling and squaring; `norm` bounds ``‖M − top·I‖₂``."""
    return deque(pade_powers(matrix, time, top, norm, tol), 1)[0].formed(tol)


def _pade_minus_identity(matrix: StructuredMatrix, degree: int, tol: float) -> StructuredMatrix:
    """Return ``(V − U)⁻¹ (V + U) − I``, with V and U the even and odd parts of the numerator."""

    def combine(terms: list[Term]) -> StructuredMatrix:
        return matrix.backend.combine(terms, tol, hermitian=matrix.hermitian)

    weights = [math.comb(degree, j) / math.perm(2 * degree, j) for j in range(degree + 1)]
    powers: list[StructuredMatrix] = [sparse_identity(matrix.shape[0])]
    for count in range(degree // 2):
        powers.append(combine([(1, powers[1], powers[-1]) if count else (1, matrix, matrix)]))
    if degree == 1:
        odd = matrix.scaled(weights[1])
    else:
        odd = combine([(1, matrix, combine(list(zip(weights[1::2], powers, strict=True))))])
    denominator = combine([(-1, odd), *zip(weights[::2], powers, strict=True)])
    return combine([(2, denominator.invert(tol), odd)])
