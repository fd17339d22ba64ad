"""The stable deflating subspace of the extended pencil, which needs neither R⁻¹ nor E⁻¹."""

import numpy as np
import scipy.linalg

from hodlr._equation.riccati import Riccati
from hodlr._linalg.qz import ordered_qz
from hodlr._matrix.arrays import adjoint, hermitian_part, matmul
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array
from hodlr._runtime.memory import require_memory


def _extended_pencil(equation: Riccati) -> tuple[Array, Array]:
    """Return the conditions of optimality on the state, the costate and the input."""
    a, b, q, r = (m.toarray() for m in (equation.a, equation.b, equation.q, equation.r))
    e = np.eye(len(a)) if equation.e is None else equation.e.toarray()
    s, zero, flat = equation.cross_columns(), np.zeros(a.shape), np.zeros(b.shape[::-1])
    if equation.discrete:
        now, ahead = [zero, adjoint(e), flat], [zero, adjoint(a), -adjoint(b)]
    else:
        now, ahead = [zero, -adjoint(a), adjoint(b)], [zero, adjoint(e), flat]
    left = np.hstack([np.vstack([a, -q, adjoint(s)]), np.vstack(now)])
    right = np.hstack([np.vstack([e, zero, flat]), np.vstack(ahead)])
    # The input drops out of the rows that are orthogonal to its columns.
    rows = adjoint(scipy.linalg.qr(np.vstack([b, -s, r]))[0][:, len(r) :])
    return matmul(rows, left), matmul(rows, right)


def solve_by_qz(equation: Riccati) -> StructuredMatrix:
    """Return the stabilizing solution as a dense matrix."""
    size = equation.size
    require_memory(
        10 * sum(equation.b.shape, size) ** 2 * equation.dtype.itemsize,
        f"The direct method, for {size} states,",
        'Use method="auto" on sparse or structured data.',
    )
    left, right = _extended_pencil(equation)

    def is_stable(alpha: Array, beta: Array) -> Array:
        stable = abs(alpha) < abs(beta) if equation.discrete else (alpha * beta.conj()).real < 0
        return np.asarray(stable)

    form = ordered_qz(left, right, is_stable)
    if form is None or np.count_nonzero(is_stable(form.alpha, form.beta)) != size:
        raise equation.not_stabilizable()
    states, costates = equation.pencil.mass(form.u[:size, :size]), form.u[size:, :size]
    try:
        x = np.linalg.solve(adjoint(states), adjoint(costates))
    except np.linalg.LinAlgError:
        raise equation.not_stabilizable() from None
    if not np.isfinite(x).all():
        raise equation.not_stabilizable()
    return adopt_array(hermitian_part(x if equation.dtype.kind == "c" else x.real), True)
