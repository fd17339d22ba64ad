"""A new order for sparse coefficients that are narrow only in another one."""

from typing import Any

import numpy as np

from hodlr._equation.equation import Equation
from hodlr._equation.operator import Side
from hodlr._equation.riccati import Riccati
from hodlr._formats.bands import narrowing_order
from hodlr._formats.low_rank import LowRank
from hodlr._formats.pencil import Pencil
from hodlr._formats.ranks import likely_rank
from hodlr._formats.reordered import Ordering, permuted
from hodlr._formats.sparse import SparseBackend
from hodlr._matrix.interface import StructuredMatrix


def _rank(equation: Equation | Riccati) -> int:
    if isinstance(equation, Equation):
        return max(map(likely_rank, [*equation.operator.matrices, equation.c]))
    wide = [] if equation.is_thin else [equation.b, equation.r, equation.s]
    return max(likely_rank(m) for m in (equation.a, equation.e, equation.q, *wide) if m is not None)


def _moved(equation: Equation, rows: Ordering, columns: Ordering) -> Equation:
    operator = equation.operator

    def side(own: Side, order: Ordering) -> Side:
        matrices = [permuted(matrix, order, order) for matrix in own[0].matrices]
        return Pencil(*matrices), [permuted(matrix, order, order) for matrix in own[1]]

    key = rows.order.tobytes(), columns.order.tobytes()
    other = operator.kept(
        key, lambda: operator.with_sides(list(map(side, operator.sides, (rows, columns))))
    )
    return Equation(other, permuted(equation.c, rows, columns))


def _order(matrices: list[StructuredMatrix]) -> Ordering:
    return Ordering(narrowing_order([matrix.tosparse() for matrix in matrices]))


def _narrowed_riccati(equation: Riccati) -> tuple[Any, ...] | None:
    given = [*equation.pencil.matrices, *([] if isinstance(equation.q, LowRank) else [equation.q])]
    patterns, inputs = [m.tosparse() for m in given], Ordering(np.arange(equation.b.shape[1]))
    is_factored = isinstance(equation.q, LowRank) and equation.is_thin
    if is_factored or any(pattern is None for pattern in patterns):
        return None
    if not equation.is_thin:  # Then the feedback is no term of low rank, and couples the states.
        b, r = (abs(SparseBackend().convert(m).tosparse()).sign() for m in (equation.b, equation.r))
        patterns.append(b @ r @ b.T if r.nnz + b.nnz < 100 * equation.size else patterns[0])
    states = Ordering(narrowing_order(patterns))
    if not equation.is_thin:
        places = states.position @ b / b.sum(axis=0).clip(1)
        inputs = states if places.size == equation.size else Ordering(np.argsort(places))
    moved = equation.moved(permuted, states, states, inputs)
    return (moved, states, states, inputs) if 2 * _rank(moved) <= _rank(equation) else None


def narrowed(equation: Equation | Riccati) -> tuple[Any, ...] | None:
    """Reorder sparse coefficients that are not banded, if that leaves all ranks far lower.

    Returns the equation, and the orderings of the rows and columns of X and of any inputs.
    """
    if isinstance(equation, Riccati):
        return _narrowed_riccati(equation)
    operator, c = equation.operator, equation.c
    if hasattr(c, "rank") or operator.given.banded is not None:
        return None
    if any(matrix.tosparse() is None for matrix in operator.matrices):
        return None
    if c.shape[0] != c.shape[1]:
        rows, columns = (_order([*side.matrices, *factors]) for side, factors in operator.sides)
        candidates = [(rows, columns)]
    else:
        # A sparse C may settle what the coefficients leave open, or may spoil their band.
        patterns = [operator.matrices] + ([] if c.tosparse() is None else [[*operator.matrices, c]])
        candidates = [(ordering, ordering) for ordering in map(_order, patterns)]
    before = _rank(equation)
    for rows, columns in candidates:
        moved = _moved(equation, rows, columns)
        after = _rank(moved)
        if 2 * after <= before or (moved.operator.given.banded and after <= 4 * before + 8):
            return moved, rows, columns
    return None
