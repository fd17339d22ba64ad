"""A new order for sparse coefficients that are narrow only in another one."""

from hodlr._equation.equation import Equation
from hodlr._matrix.bands import narrowing_order
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.pencil import Pencil
from hodlr._matrix.ranks import likely_rank
from hodlr._matrix.reordered import Ordering, permuted


def _rank(equation: Equation) -> int:
    return max(map(likely_rank, [*equation.operator.matrices, equation.c]))


def _moved(equation: Equation, rows: Ordering, columns: Ordering) -> Equation:
    sides = []
    for (pencil, factors), order in zip(equation.operator.sides, (rows, columns), strict=False):
        matrices = [permuted(matrix, order, order) for matrix in pencil.matrices]
        sides.append((Pencil(*matrices), [permuted(matrix, order, order) for matrix in factors]))
    return Equation(equation.operator.with_sides(sides), permuted(equation.c, rows, columns))


def _order(matrices: list[StructuredMatrix]) -> Ordering:
    return Ordering(narrowing_order([matrix.tosparse() for matrix in matrices]))


def narrowed(equation: Equation) -> tuple[Equation, Ordering, Ordering] | None:
    """Reorder sparse coefficients that are not banded, if that leaves all ranks far lower."""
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
