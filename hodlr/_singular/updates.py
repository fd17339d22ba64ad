"""Coefficients that are bands but for terms of low rank, which move to the right-hand side.

That takes only the products of X with their factors, which ADI gives without X.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hodlr._equation.operator import Operator
from hodlr._formats.low_rank import LowRank
from hodlr._formats.pencil import Pencil
from hodlr._linalg.shifted_factors import ShiftedFactors
from hodlr._matrix.arrays import frobenius
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array
from hodlr._singular.deflation import change_of_image, plus
from hodlr._spectra.zolotarev import zolotarev_shifts
from hodlr.solvers.adi.residual import Residual, damping_steps
from hodlr.solvers.divide_and_conquer.method import suits_top_down

_MOST_STEPS = 1000
# The bands alone may have a spectrum so much nearer to zero, or so much further from it.
_LEEWAY = 2


@dataclass(frozen=True)
class _Unformed:
    """The solution of ``A X Gᴴ + E X Fᴴ = C``, for the pencils ``(A, E)`` and ``(F, G)``."""

    left: Pencil
    right: Pencil
    c: StructuredMatrix
    #: Real, and enough for real eigenvalues.
    shifts: Array
    tol: float

    @property
    def H(self) -> "_Unformed":
        return _Unformed(self.right, self.left, self.c.H, self.shifts, self.tol)

    def apply(self, block: Array) -> Array:
        is_hermitian = self.left.hermitian and self.right.hermitian
        is_real = "c" not in (self.left.dtype.kind, self.right.dtype.kind, self.c.dtype.kind)
        with ShiftedFactors(self.right.H) as forward, ShiftedFactors(self.left) as back:
            back = forward if self.right.H is self.left else back
            # A complex block takes each shift by itself, as the way back needs.
            side = Residual(forward, block if is_hermitian else block + 0j)
            steps = [(shift, side.step(shift)) for shift in self.shifts.tolist()]
            if not is_hermitian:
                goal, sign = self.tol**0.75 * frobenius(block), math.copysign(1, self.shifts[0])
                steps += [step[:2] for step in damping_steps([side], sign, goal, _MOST_STEPS)]
            sources = np.hsplit(self.c.apply(np.hstack([y for _, (y,) in steps])), len(steps))
            x = np.zeros_like(sources[0])
            for (shift, _), source in zip(steps[::-1], sources[::-1], strict=True):
                x = x + 2 * shift.real * back.solve(shift.conjugate(), source - self.left.mass(x))
        return x.real if is_real else x


def without_updates(
    operator: Operator, tol: float
) -> tuple[Operator, Callable[[StructuredMatrix], StructuredMatrix]] | None:
    """Return the operator of the bands, and the map to its right-hand side; if those are fast."""
    parts = [pencil.parts for pencil, _ in operator.sides]
    if not all(updates for _, updates in parts):
        return None
    bands = operator.with_sides([(base, []) for base, _ in parts])
    box, pair = bands.pair.likely_separation, operator.pair
    if box is None or not suits_top_down(bands.pair):
        return None
    shifts = box.sign * zolotarev_shifts(box.lower / _LEEWAY, box.upper, tol / 10)
    right = pair.left if pair.lyapunov else pair.right.H

    def enter(c: StructuredMatrix) -> StructuredMatrix:
        x, hermitian = _Unformed(pair.left, right, c, shifts, tol), operator.keeps_hermitian(c)
        changes = change_of_image(bands, operator, [updates[0] for _, updates in parts], x)
        u, v = next(changes)
        other = (v, u) if hermitian and not operator.is_discrete else next(changes)
        return plus(c, LowRank(-np.hstack([u, other[0]]), np.hstack([v, other[1]])), hermitian)

    return bands, enter
