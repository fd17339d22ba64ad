"""ADI with complex shifts that it finds as it goes, for any stable pencils."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np

from hodlr._linalg.factored import Factored, RunningSum
from hodlr._linalg.shifted_factors import ShiftedFactors
from hodlr._matrix.arrays import frobenius
from hodlr._matrix.pencil import Pencil
from hodlr._runtime.errors import SingularError
from hodlr._runtime.progress import Progress
from hodlr.solvers.adi.residual import Residual, UnstableError, projection_shifts, residual_norm

# Truncation may raise the residual to this many times tol, relative to the right-hand side.
_RESIDUAL_SLACK = 100


class Accumulated:
    """The sum of the steps of ADI, and an estimate of what it still lacks."""

    def __init__(self, sides: Sequence[Residual], tol: float) -> None:
        self._sides, self._tol = sides, tol
        self._sum = RunningSum(tol)
        self._first_residual = self._residual = residual_norm(self._sides)
        self._square = self._amplification = 0.0
        self._slowest, self._fastest = math.inf, 0.0
        self.steps = 0

    def add(self, shift: complex, parts: Sequence[Factored]) -> None:
        """Record the step that the sides have just taken."""
        size = 0.0
        for part in parts:
            self._sum.add(part)
            size += part.norm()
        self.steps += 1
        # The terms of a semidefinite sum do not cancel, and seldom do those of another.
        self._square += size**2
        self._slowest = min(self._slowest, abs(shift.real))
        self._fastest = max(self._fastest, abs(shift))
        self._amplification = max(self._amplification, size / self._residual)
        self._residual = residual_norm(self._sides)

    def excess(self) -> float:
        """Return the ratio of the likely error to half of tol; the rest is for truncation."""
        if not self._square:
            return math.inf if self._residual else 0.0
        masses = self._sides[0].inverse_mass * self._sides[-1].inverse_mass
        amplification = max(self._amplification, masses / (2 * self._slowest))
        error = amplification / math.sqrt(self._square)
        return self._residual * max(error, 1 / self._first_residual) / (self._tol / 2)

    def total(self) -> Factored:
        """Return the solution, truncated no further than its residual allows."""
        masses = self._sides[0].inverse_mass * self._sides[-1].inverse_mass
        condition = 2 * self._fastest * math.sqrt(self._square) / masses / self._first_residual
        return self._sum.total(self._tol * min(0.5, _RESIDUAL_SLACK / (condition or 1)))


class ProjectionADI:
    """The iteration for ``A X Gᴴ + E X Fᴴ = C``, given the pencils ``(A, E)`` and ``(F, G)``.

    A single pencil stands for both. Their eigenvalues lie in one half-plane, once `offset` is
    taken from those of the first and added to those of the second.
    """

    def __init__(
        self, pencils: list[Pencil], tol: float, maxiter: int, progress: Progress, offset: float = 0
    ) -> None:
        self._pencils, self._offset = pencils, offset
        self._tol, self._maxiter, self._progress = tol, maxiter, progress
        lean = sum(_lean(pencil) for pencil in pencils)
        self._signs = [math.copysign(1, lean)]
        # Only without a mass matrix does the trace prove which half-plane it must be.
        if any(pencil.e is not None for pencil in pencils):
            self._signs.append(-self._signs[0])

    def solve(self, c: Factored) -> tuple[Factored, int]:
        """Return the solution for `c`, whose factors are orthonormal, and the steps taken."""
        if c.weights.size == 0:
            return c, 0
        with ExitStack() as stack:
            factors = [stack.enter_context(ShiftedFactors(pencil)) for pencil in self._pencils]
            for sign in self._signs:
                with suppress(UnstableError, SingularError):
                    return self._iterate(factors, c, sign)
        raise UnstableError(
            "The system is unstable, or too nearly so for the adi method: its eigenvalues do not "
            "all lie on one side of the imaginary axis (in discrete time, of the unit circle), so "
            'it has no Gramian. The equation may still have a solution: try method="krylov".'
        )

    def _iterate(
        self, factors: list[ShiftedFactors], c: Factored, sign: float
    ) -> tuple[Factored, int]:
        scale = float(np.abs(c.weights).max())
        roots, signs = np.sqrt(np.abs(c.weights) / scale), np.sign(c.weights)
        sides = [Residual(factors[0], c.left * roots, -self._offset)]
        if not c.hermitian:
            sides.append(Residual(factors[-1], c.right * roots, self._offset))
        x = Accumulated(sides, self._tol)
        with self._progress.bar("adi") as advance:
            for shift in projection_shifts(sides, sign, x.excess, self._maxiter, []):
                blocks = [side.step(shift) for side in sides]
                pairs = zip(blocks[0], blocks[-1], strict=True)
                x.add(shift, [Factored(y, 2 * shift.real * signs, z) for y, z in pairs])
                advance(1)
        total = x.total()
        return total._replace(weights=scale * total.weights), x.steps


def _lean(pencil: Pencil) -> float:
    """Return a guess at the mean real part of the eigenvalues."""
    a = pencil.a.diagonal()
    if pencil.e is None:
        return float(a.mean().real)
    e = pencil.e.diagonal()
    return float(np.vdot(e, a).real / (np.vdot(e, e).real or 1))
