"""The scaling of an equation by powers of two, so that its products stay in range."""

import math

from numpy.linalg import LinAlgError

from hodlr._equation.equation import Equation
from hodlr._equation.operator import Side
from hodlr._formats.pencil import Pencil
from hodlr._formats.sparse import sparse_identity
from hodlr._matrix.interface import StructuredMatrix

# Four factors within this power of two of 1 can be multiplied and squared.
_SAFE_EXPONENT = 64
_SAFE = 2.0**_SAFE_EXPONENT


def _exponent(matrix: StructuredMatrix) -> float:
    size = matrix.norm()
    if not math.isfinite(size):
        raise ValueError("The norm of a matrix overflows float64. Rescale the equation.")
    return math.frexp(size)[1] if size else -math.inf


def _excess(exponent: float) -> int:
    """Return the power of two to take out, which is even, and 0 for data that are safe."""
    return int(exponent) // 2 * 2 if _SAFE_EXPONENT < abs(exponent) < math.inf else 0


def _times(matrix: StructuredMatrix, exponent: int, sign: float = 1.0) -> StructuredMatrix:
    while exponent or sign < 0:
        step = max(-1000, min(exponent, 1000))
        matrix, exponent, sign = matrix.scaled(sign * 2.0**step), exponent - step, 1.0
    return matrix


def in_range(equation: Equation) -> tuple[Equation, int]:
    """Return an equation of moderate scale, whose solution lacks the factor ``2**exponent``.

    Mass matrices get a positive trace.
    """
    operator = equation.operator
    sides, data = operator.sides, (operator.given.a, operator.given.b, equation.c)
    if operator.given.is_standard and all(1 / _SAFE < m.frobenius_norm() < _SAFE for m in data):
        return equation, 0
    sizes = [_exponent(pencil.a) for pencil, _ in sides]
    masses = [0 if pencil.e is None else _exponent(pencil.e) for pencil, _ in sides]
    if operator.is_discrete:
        own, common = [_excess(max(both)) for both in zip(sizes, masses, strict=True)], 0
    else:
        own = list(map(_excess, masses))
        common = _excess(max(size - power for size, power in zip(sizes, own, strict=True)))
    signs = [-1.0 if side.e is not None and side.e.trace().real < 0 else 1.0 for side, _ in sides]
    c_exponent = _excess(_exponent(equation.c))
    if not (common or c_exponent or any(own) or min(signs) < 0):
        return equation, 0

    def scaled(side: Side, power: int, sign: float) -> Side:
        pencil, factors = side
        e = sparse_identity(pencil.size) if pencil.e is None and power else pencil.e
        return (
            Pencil(_times(pencil.a, -power - common, sign), e and _times(e, -power, sign)),
            [_times(m, -power - common // 2, sign) for m in factors],
        )

    if common or any(own) or min(signs) < 0:
        remake = operator.with_sides
        operator = operator.kept("scaled", lambda: remake(list(map(scaled, sides, own, signs))))
    c = _times(equation.c, -c_exponent, signs[0] * signs[-1])
    return Equation(operator, c), c_exponent - common - own[0] - own[-1]


def at_own_scale(x: StructuredMatrix, exponent: int) -> StructuredMatrix:
    """Return ``2**exponent · x``."""
    if not exponent:
        return x
    if (size := x.norm()) and not -1021 <= math.log2(size) + exponent < 1024:
        raise LinAlgError("The solution is out of the range of float64. Rescale the equation.")
    return _times(x, exponent)
