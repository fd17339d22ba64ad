"""RADI (Benner, Bujanović, Kürschner and Saak): ADI with a feedback term of low rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hodlr._equation.equation import Equation
from hodlr._equation.facts import Facts
from hodlr._equation.method import RiccatiMethod, Setting, Solution
from hodlr._equation.riccati import Riccati
from hodlr._formats.low_rank import LowRank, kept_rank
from hodlr._formats.updated import woodbury
from hodlr._linalg.factored import Factored, orthonormalized
from hodlr._linalg.shifted_factors import ShiftedFactors
from hodlr._matrix.arrays import (
    adjoint,
    frobenius,
    hermitian_eigenpairs,
    hermitian_part,
    matmul,
    random_probes,
)
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._runtime.aliases import EPS, Array
from hodlr._runtime.costs import Work
from hodlr._runtime.errors import NotApplicableError, SingularError
from hodlr._runtime.planner import Costs, applies_if
from hodlr.solvers.adi.accumulated import Accumulated
from hodlr.solvers.adi.method import adi_costs
from hodlr.solvers.adi.residual import (
    Residual,
    Rows,
    UnstableError,
    damping_steps,
    projection_shifts,
)

# No step shrinks an unstable mode. Two Gaussian vectors hold less than this of a given mode
# with a chance of 5e-6.
_PROBES = 2
_LEAST_SHARE = 3e-3
# A solve that loses this factor to cancellation is refined.
_CANCELLATION = 1e3


class _FedResidual(Residual):
    """The factor of a residual on the pencil ``(Aᴴ − K Bᴴ, Eᴴ)``."""

    def __init__(self, factors: ShiftedFactors, block: Array, gain: Array, b: Array) -> None:
        super().__init__(factors, block)
        self.gain, self._b = gain, b
        self._solved_gains: dict[complex, Array] = {}

    def images(self, x: Array, rows: Rows = slice(None)) -> tuple[Array, Array]:
        of_a, of_e = super().images(x, rows)
        seen = matmul(x.T, self._b[rows].conj())
        # The transposes give the layout of the other term.
        return of_a - matmul(seen, self.gain[rows].T).T, of_e

    def solve(self, shift: complex) -> Array:
        if shift in self._solved_gains:
            solved = super().solve(shift)
        else:
            if len(self._solved_gains) >= self.factors.KEPT:
                self._solved_gains.clear()
            both = self.factors.solve(shift, np.vstack([self.block.T, -self.gain.T]).T)
            solved, self._solved_gains[shift] = np.hsplit(both, [self.block.shape[1]])
        y = woodbury(solved, self._solved_gains[shift], self._b)
        # The mirror image of an unstable mode is a good shift, but leaves A + p E nearly singular.
        if frobenius(solved) > _CANCELLATION * frobenius(y):
            of_a, of_e = self.images(y)
            rest = self.block - of_a - shift * of_e
            y = y + woodbury(self.factors.solve(shift, rest), self._solved_gains[shift], self._b)
        return y

    def riccati_step(self, shift: complex, signs: Array) -> Factored:
        """Add to the solution what keeps the residual of the form ``W diag(signs) Wᴴ``."""
        y, width = self.solve(shift), signs.size
        is_pair = y.dtype != self.block.dtype
        v = np.vstack([y.real.T, y.imag.T]).T if is_pair else y
        # In the basis v · turn, which is y and its conjugate, the core solves a diagonal equation.
        turn = np.kron([[1, 1], [1j, -1j]] if is_pair else [[1]], np.eye(width))
        rates = -np.repeat([shift, shift.conjugate()] if is_pair else [shift], width)
        seen = matmul(adjoint(self._b), v)
        core = adjoint(seen) @ seen
        core[:width, :width] += np.diag(signs)
        core = adjoint(turn) @ core @ turn / (rates.conj()[:, None] + rates)
        core = turn @ core @ adjoint(turn) / (4 if is_pair else 1)
        values, vectors = hermitian_eigenpairs(core if v.dtype.kind == "c" else core.real)
        if not values.all():
            raise UnstableError
        inverse, of_e = vectors / values @ adjoint(vectors), self.mass(v)
        self.block += matmul(of_e, inverse[:, :width] * signs)
        self.gain = self.gain + matmul(of_e, inverse @ adjoint(seen))
        self._solved_gains.clear()
        self.remember(np.hsplit(v, 2) if is_pair else [v])
        basis = matmul(v, vectors)
        return Factored(basis, 1 / values, basis)


def in_continuous_time(equation: Riccati) -> Riccati:
    """Return an equation in continuous time with the same solution, for a thin B.

    It is the bilinear transform, with ``x + (A + E)⁻¹ B u`` as the new state.
    """
    if not equation.discrete:
        return equation
    for sign in (1.0, -1.0):
        mass = equation.pencil.moved(sign, 1).a
        try:
            through = mass.factorize().solve(sign * equation.b.toarray())
        except SingularError:
            continue
        s, of_q = equation.cross_columns(), equation.q.apply(through)
        r = hermitian_part(equation.r.toarray() + matmul(adjoint(through), of_q - 2 * s))
        return replace(
            equation,
            a=equation.pencil.moved(sign / 2, -0.5).a,
            e=mass,
            b=adopt_array(equation.pencil.mass(through), False),
            r=adopt_array(r, True),
            s=adopt_array(s - of_q, False),
            discrete=False,
        )
    raise NotApplicableError(
        'The adi method cannot take a system with the eigenvalues 1 and −1. Use method="doubling".'
    )


class _Iteration:
    """The iteration for an equation with a thin B, inside a ``with`` block."""

    def __init__(self, equation: Riccati, setting: Setting, maxiter: int) -> None:
        self._equation = equation = in_continuous_time(equation)
        self._setting, self._maxiter, self._dtype = setting, maxiter, equation.dtype
        values, vectors = hermitian_eigenpairs(equation.r.toarray())
        if not values[0] > EPS * values[-1]:
            raise NotApplicableError(
                f"R is {'indefinite' if values[0] < -EPS * abs(values[-1]) else 'singular'}, but "
                'the adi method needs it positive definite. Use method="direct" if the system is '
                "small enough."
            )
        root = (vectors / np.sqrt(values)).astype(self._dtype)
        self._b, self._s = (
            matmul(equation.b.toarray(), root),
            matmul(equation.cross_columns(), root),
        )
        self._factors = ShiftedFactors(equation.pencil.H)
        self._known: list[complex] = []

    def __enter__(self) -> "_Iteration":
        self._factors.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._factors.__exit__(*error)

    def _probes(self) -> Array:
        return random_probes(self._equation.size, _PROBES, self._dtype, seed=4)

    def _confirm_stable(self, side: Residual) -> None:
        """Raise unless ADI takes the random block of `side` to nearly zero."""
        for _ in damping_steps(side, -1.0, _LEAST_SHARE, 2 * self._maxiter, self._known):
            pass

    def has_stable_open_loop(self) -> bool:
        """Return whether the system is stable without feedback."""
        try:
            self._confirm_stable(Residual(self._factors, self._probes()))
        except (UnstableError, SingularError):
            return False
        return True

    def solve(self, start: StructuredMatrix | None) -> Solution:
        """Return the solution less `start`, which solves the equation without its inputs.

        That leaves a residual of low rank. If Q has low rank itself, `start` is None.
        """
        gain, q = self._s, self._equation.q
        if start is None:
            assert isinstance(q, LowRank)
            u, v = np.hstack([q.u, -gain]), np.hstack([q.v, gain])
        else:
            gain = gain + self._factors.pencil.mass(start.apply(self._b))
            u, v = -gain, gain
        residual = orthonormalized(u, v, True)
        kept = slice(kept_rank(abs(residual.weights), self._setting.tol / 100))
        block = residual.left[:, kept] * np.sqrt(abs(residual.weights[kept]))
        x, steps = Factored(block, residual.weights[kept], block), 0
        try:
            if block.size:
                side = _FedResidual(self._factors, block, gain, self._b)
                x, steps = self._iterate(side, np.sign(x.weights))
                gain = side.gain
            self._confirm_stable(_FedResidual(self._factors, self._probes(), gain, self._b))
        except (UnstableError, SingularError):
            raise NotApplicableError(
                "The adi method found no stabilizing solution: either the system cannot be "
                "stabilized, as B does not reach an unstable mode of A, or Q does not see such a "
                "mode. Check B, or add that mode to the factor of Q."
            ) from None
        return Solution(x.to_low_rank(), steps)

    def _iterate(self, side: _FedResidual, signs: Array) -> tuple[Factored, int]:
        x = Accumulated([side], self._setting.tol, self._setting.budget)
        with self._setting.progress.bar("adi") as advance:
            for shift in projection_shifts([side], -1.0, x.excess, self._maxiter, self._known):
                x.add(shift, [side.riccati_step(shift, signs)])
                advance(1)
        return x.total(), x.steps


@dataclass(frozen=True)
class RADI(RiccatiMethod):
    """Solves from zero if Q has low rank, or else from the cost without feedback."""

    maxiter: int = 500
    name = "adi"
    takes_factors = True

    def costs(self, facts: Facts, backend: Backend) -> Costs:
        equation = facts.riccati
        assert equation is not None
        applies_if(equation.is_thin)
        columns, rest = 2 * equation.b.shape[1] + _PROBES, Work(probe_call=2)
        if isinstance(equation.q, LowRank):
            columns += equation.q.rank
        else:
            yield next(adi_costs(facts, columns, rest))
            rest += facts.cost_of(facts.equation).work
        yield from adi_costs(facts, columns, rest)

    def solve(
        self, equation: Riccati, setting: Setting, linear: Callable[[Equation], StructuredMatrix]
    ) -> Solution:
        if not equation.is_thin:
            raise NotApplicableError(
                'The adi method needs a B of few columns. Use method="doubling".'
            )
        with _Iteration(equation, setting, self.maxiter) as radi:
            failure = NotApplicableError(
                'The adi method needs a stable A unless Q is a LowRank. Use method="doubling".'
            )
            if isinstance(equation.q, LowRank):
                try:
                    x, steps = radi.solve(None)
                    return Solution(setting.backend.convert(x, setting.tol / 10), steps)
                except NotApplicableError as error:
                    failure = error
            if not radi.has_stable_open_loop():
                raise failure
            start = linear(equation.lyapunov_equation(equation.a, equation.q))
            rest, steps = radi.solve(start)
        x = setting.backend.combine([(1, start), (1, rest)], setting.tol / 10, hermitian=True)
        return Solution(x, steps)
