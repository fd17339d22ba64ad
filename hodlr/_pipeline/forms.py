"""The forms in which an equation is tried: in its own units or balanced, and reordered."""

from collections.abc import Iterator
from typing import NamedTuple

from hodlr._equation.equation import Equation
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.reordered import Ordering, in_original_order
from hodlr._pipeline.balancing import Balanced, balanced
from hodlr._pipeline.mixed_units import may_need_balancing
from hodlr._pipeline.options import Options
from hodlr._pipeline.reordering import narrowed
from hodlr._pipeline.routes import ALWAYS_DENSE
from hodlr._runtime.aliases import Array


class Form(NamedTuple):
    """An equation whose solution gives the user's, without any rounding error."""

    equation: Equation
    #: The factors for the rows and the columns of its solution.
    units: tuple[Array, Array] | None
    orders: tuple[Ordering, Ordering] | None

    def restore(self, x: StructuredMatrix) -> StructuredMatrix:
        """Return `x` in the user's units and order."""
        x = x if self.units is None else x._rescaled(*self.units)
        return x if self.orders is None else in_original_order(x, *self.orders)


def _form(equation: Equation, other: Balanced | None, options: Options) -> Form:
    equation, units = (other.equation, other[1:3]) if other else (equation, None)
    may_reorder = options.backend is None and max(equation.c.shape) > ALWAYS_DENSE
    reordering = narrowed(equation) if may_reorder else None
    if reordering is None:
        return Form(equation, units, None)
    equation, rows, columns = reordering
    if units is not None:
        moved = units[0][rows.order]
        units = moved, moved if equation.operator.lyapunov else units[1][columns.order]
    return Form(equation, units, (rows, columns))


def forms(equation: Equation, options: Options) -> Iterator[Form]:
    """Yield the forms, the most promising first."""
    own_is_due = may_need_balancing(equation)
    if not own_is_due:
        yield _form(equation, None, options)
    for other in balanced(equation):
        if own_is_due and not other.is_better:
            own_is_due = False
            yield _form(equation, None, options)
        yield _form(equation, other, options)
    if own_is_due:
        yield _form(equation, None, options)
