"""The split of an equation into its penalized rows and columns, and the rest.

A penalty makes the condition number huge and the equation easy, and no change of units removes
it. Each part is well conditioned, and barely moves the others, so they are solved in turn.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hodlr._equation.equation import Equation
from hodlr._equation.method import InnerSolver, Solution
from hodlr._equation.operator import Operator, Side
from hodlr._formats.low_rank import LowRank
from hodlr._formats.parts import weighted_sum
from hodlr._formats.pencil import Pencil
from hodlr._matrix.arrays import adjoint
from hodlr._matrix.inputs import adopt_array, as_matrix
from hodlr._matrix.interface import StructuredMatrix, sparse_diagonal
from hodlr._pipeline.options import Options
from hodlr._pipeline.route_solver import AnyRoute
from hodlr._runtime.aliases import ROUNDING_TOL, Array, Indices
from hodlr._runtime.errors import ConvergenceError
from hodlr._spectra.penalties import penalized_rows
from hodlr.backends.dense import DenseBackend

# Mass matrices couple the two borders, which then gain about a digit a round.
_ROUNDS = 40
# The borders are dense.
_MOST_ENTRIES = 1 << 26


def without_rows(side: Side, mask: Array, discrete: bool, is_stable: bool = False) -> Side:
    """Return the side with the rows and columns outside `mask` cut off, and made typical."""
    pencil, factors = side
    masses = np.ones(mask.size) if pencil.e is None else pencil.e.diagonal()
    a, *cut = (m._rescaled(mask, mask) for m in (pencil.a, *factors))
    e = pencil.e and pencil.e._rescaled(mask, mask)
    rates, mass = (a.diagonal() / masses).real[mask > 0], np.median(masses.real)
    rate = rates[np.argsort(abs(rates))[rates.size // 2]] or a.norm() / mask.size / mass
    rate = 0.0 if discrete else -abs(rate) if is_stable else rate
    filler = sparse_diagonal((1 - mask) * mass)
    return Pencil(weighted_sum(1, a, rate, filler), e and weighted_sum(1, e, 1, filler)), cut


def _only_rows(side: Side, rows: Indices) -> Side:
    def block(matrix: StructuredMatrix) -> StructuredMatrix:
        return as_matrix(matrix.submatrix(rows, rows), "The penalties")

    return Pencil(*map(block, side[0].matrices)), list(map(block, side[1]))


def _unit_columns(size: int, rows: Indices) -> Array:
    return np.asarray(scipy.sparse.eye_array(size, format="csc")[:, rows].toarray())


def _columns(operator: Operator, x: StructuredMatrix, units: Array, flip: bool) -> Array:
    """Return ``operator(x) · units``; with `flip`, ``operator(x)ᴴ · units``."""
    total = np.zeros(())
    for sign, left, right in operator.products:
        image = units
        for factor in (left, x, right) if flip else (right, x, left):
            image = image if factor is None else (factor.H if flip else factor).apply(image)
        total = total + sign * image
    return total


class Split(NamedTuple):
    """An equation with its penalties cut off, and what it takes to put them back."""

    whole: Equation
    rest: Equation
    rows: Sequence[Indices]
    masks: tuple[Array, Array]
    #: For the penalized rows, and for what is left of the penalized columns.
    borders: Sequence[InnerSolver | None]
    tol: float

    def lift(self, solver: InnerSolver) -> InnerSolver:
        """Return the solver of the whole equation, given that of the rest."""
        return lambda c, tol=None: self._solve(solver, c, tol or self.tol)

    def _solve(self, solver: InnerSolver, c: StructuredMatrix, tol: float) -> Solution:
        operator, masks = self.whole.operator, self.masks
        top, side = map(_unit_columns, c.shape, self.rows)
        inner, steps = solver(self.rest.c if c is self.whole.c else c._rescaled(*masks), tol)
        parts = [inner._rescaled(*masks)]
        # What is left to solve for, on the rows (as their adjoint) and on the columns.
        of_top, of_side = c.H.apply(top), c.apply(side)
        size, fresh = parts[0].norm(), parts[-1:]
        for _ in range(_ROUNDS):
            of_top = of_top - sum(_columns(operator, x, top, True) for x in fresh)
            of_side = of_side - _columns(operator, parts[-1], side, False)
            upper = LowRank(top, self._border(0, of_top))
            of_side = masks[0][:, None] * (of_side - _columns(operator, upper, side, False))
            beside = LowRank(masks[0][:, None] * self._border(1, of_side), side)
            parts += [upper, beside]
            change = upper.norm() + beside.norm()
            size, of_top, of_side = max(size, change), 0 * of_top, 0 * of_side
            if change <= tol / 100 * size:
                hermitian, terms = operator.keeps_hermitian(c), [(1, x) for x in parts]
                total_tol = max(tol / 100, ROUNDING_TOL)
                return Solution(inner.backend.combine(terms, total_tol, hermitian=hermitian), steps)
            step_tol = min(max(tol * size / change, tol), 1e-3)
            parts.append(solver(self._load([upper, beside]), step_tol).x._rescaled(*masks))
            fresh = parts[-2:]
        raise ConvergenceError("The rows with the largest diagonal entries are no penalties.")

    def _border(self, index: int, columns: Array) -> Array:
        solver = self.borders[index]
        if solver is None:
            return columns
        x = solver(adopt_array(columns if index else adjoint(columns), False)).x.toarray()
        return x if index else adjoint(x)

    def _load(self, borders: list[LowRank]) -> StructuredMatrix:
        """Return the right-hand side that `borders` add to the rest."""
        terms = []
        for sign, left, right in self.whole.operator.products:
            for x in borders:
                u = x.u if left is None else left.apply(x.u)
                v = x.v if right is None else right.H.apply(x.v)
                terms.append((-sign, LowRank(u, v)._rescaled(*self.masks)))
        return borders[0].backend.combine(terms, ROUNDING_TOL)


def split(equation: Equation, options: Options) -> Split | None:
    """Return the split, or None if the equation has no penalties."""
    found = equation.operator.kept("split", lambda: _split(equation, options))
    if found is None:
        return None
    rest = Equation(found.rest.operator, equation.c._rescaled(*found.masks))
    return found._replace(whole=equation, rest=rest)


def _split(equation: Equation, options: Options) -> Split | None:
    operator = equation.operator
    rows = [penalized_rows(pencil) for pencil, _ in operator.sides]
    if not 0 < (rows[0].size + rows[-1].size) * max(equation.c.shape) <= _MOST_ENTRIES:
        return None
    masks = [np.ones(pencil.size) for pencil, _ in operator.sides]
    for mask, own in zip(masks, rows, strict=True):
        mask[own] = 0
    cut = [
        without_rows(side, mask, operator.is_discrete) if own.size else side
        for side, mask, own in zip(operator.sides, masks, rows, strict=True)
    ]
    # The right-hand sides are put in later.
    zero = LowRank(*(np.zeros((size, 0)) for size in equation.c.shape))
    rest = Equation(operator.with_sides(cut), zero)
    dense = replace(options, backend=DenseBackend(), method=None, outer=None)

    def border(left: Side, right: Side) -> InnerSolver:
        return AnyRoute(operator.with_sides([left, right]), dense, True)

    (left, right), (top, side) = (2 * operator.sides)[:2], (2 * rows)[:2]
    borders = [
        border(_only_rows(left, top), right) if top.size else None,
        border(cut[0], _only_rows(right, side)) if side.size else None,
    ]
    return Split(rest, rest, [top, side], (masks[0], masks[-1]), borders, options.tol)
