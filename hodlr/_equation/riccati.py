"""An algebraic Riccati equation, its residual and its closed loop."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hodlr._matrix.arrays import adjoint, hermitian_part, matmul
from hodlr._matrix.interface import Backend, StructuredMatrix, Term
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.pencil import Pencil
from hodlr._matrix.updated import updated
from hodlr._runtime.aliases import ROUNDING_TOL, Array
from hodlr._runtime.errors import NotApplicableError, SingularError

# With up to this many inputs, B and the gain are handled as plain columns.
_THIN = 64


def term(alpha: complex, *factors: StructuredMatrix | None) -> Term:
    """Return the term ``alpha · F1 ⋯ Fp``, where None stands for the identity."""
    return (alpha, *(factor for factor in factors if factor is not None))


class ClosedLoop(NamedTuple):
    """What the feedback ``u = −K x`` of some ``X`` makes of the equation."""

    #: ``A − B K``
    a: StructuredMatrix
    #: ``Q + Kᴴ R K − S K − Kᴴ Sᴴ``: with it, ``X`` solves the Lyapunov equation of the loop.
    q: StructuredMatrix
    #: The terms of the Riccati residual.
    residual: list[Term]


@dataclass(frozen=True)
class Riccati:
    """The equation ``Aᴴ X E + Eᴴ X A − L R⁻¹ Lᴴ + Q = 0``, where ``L = Eᴴ X B + S``.

    In discrete time it is ``Aᴴ X A − Eᴴ X E − L (R + Bᴴ X B)⁻¹ Lᴴ + Q = 0``, where
    ``L = Aᴴ X B + S``. None stands for ``E = I`` and for ``S = 0``.
    """

    a: StructuredMatrix
    b: StructuredMatrix
    q: StructuredMatrix
    r: StructuredMatrix
    e: StructuredMatrix | None = None
    s: StructuredMatrix | None = None
    discrete: bool = False

    @property
    def size(self) -> int:
        """The number of states."""
        return self.a.shape[0]

    @property
    def is_thin(self) -> bool:
        """Whether there are few inputs."""
        return self.b.shape[1] <= _THIN

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solution."""
        matrices = self.a, self.b, self.q, self.r, self.e, self.s
        return np.result_type(*(matrix.dtype for matrix in matrices if matrix is not None))

    @property
    def pencil(self) -> Pencil:
        """The open loop."""
        return Pencil(self.a, self.e)

    def cross_columns(self) -> Array:
        """Return ``S`` as an array."""
        return np.zeros(self.b.shape) if self.s is None else self.s.toarray()

    def closed_loop(self, x: StructuredMatrix, backend: Backend | None = None) -> ClosedLoop:
        """Close the loop, on `backend` or else in the formats that cost least."""
        outer, inner = self.a if self.discrete else self.e, self.e
        e_h = None if inner is None else inner.H
        if self.discrete:
            linear = [term(1, self.a.H, x, self.a), term(-1, e_h, x, inner), term(1, self.q)]
        else:
            linear = [term(1, self.a.H, x, inner), term(1, e_h, x, self.a), term(1, self.q)]
        close = self._thin_feedback if self.is_thin else self._wide_feedback
        fed, cost, quadratic = close(x, None if outer is None else outer.H)
        if backend is None and self.is_thin:
            a, q = updated(self.a, fed[1]), updated(self.q, cost[0][1], True)
        else:
            combine = (backend or x.backend).combine
            a = combine([(1, self.a), fed], ROUNDING_TOL)
            q = combine([(1, self.q), *cost], ROUNDING_TOL, hermitian=True)
        return ClosedLoop(a, q, [*linear, quadratic])

    def _thin_feedback(
        self, x: StructuredMatrix, outer: StructuredMatrix | None
    ) -> tuple[Term, list[Term], Term]:
        """Return the terms that feedback adds to A, to Q and to the residual."""
        b, s, r = self.b.toarray(), self.cross_columns(), self.r.toarray()
        of_b = x.apply(b)
        coupling = (of_b if outer is None else outer.apply(of_b)) + s
        weight = r + hermitian_part(matmul(adjoint(b), of_b)) if self.discrete else r
        try:
            gain = adjoint(np.linalg.solve(weight, adjoint(coupling)))
        except np.linalg.LinAlgError:
            raise self.singular_weight() from None
        if not np.isfinite(gain).all():
            raise self.singular_weight()
        left, right = np.hstack([matmul(gain, r) - s, -gain]), np.hstack([gain, s])
        width = gain.shape[1] * (1 if self.s is None else 2)
        cost = LowRank(left[:, :width], right[:, :width])
        return (1, LowRank(-b, gain)), [(1, cost)], (-1, LowRank(coupling, gain))

    def _wide_feedback(
        self, x: StructuredMatrix, outer: StructuredMatrix | None
    ) -> tuple[Term, list[Term], Term]:
        combine, b, r, s = x.backend.combine, self.b, self.r, self.s
        coupling = combine([term(1, outer, x, b), *([] if s is None else [(1, s)])], ROUNDING_TOL)
        moved = [(1, b.H, x, b)] if self.discrete else []
        try:
            inverse = combine([(1, r), *moved], ROUNDING_TOL, hermitian=True).invert(ROUNDING_TOL)
        except SingularError:
            raise self.singular_weight() from None
        gain = combine([(1, inverse, coupling.H)], ROUNDING_TOL)
        crossed = [] if s is None else [(-1, s, gain), (-1, gain.H, s.H)]
        return (-1, b, gain), [(1, gain.H, r, gain), *crossed], (-1, coupling, gain)

    def singular_weight(self) -> SingularError:
        """Return the error for a weight on the inputs that cannot be inverted."""
        return SingularError(
            f"{'R + Bᴴ X B' if self.discrete else 'R'} is singular to working precision, so the "
            "equation is not defined: some input costs nothing. Add a multiple of I to R."
        )

    def not_stabilizable(self) -> NotApplicableError:
        """Return the error for an equation that has no stabilizing solution."""
        edge = "unit circle" if self.discrete else "imaginary axis"
        return NotApplicableError(
            "There is no stabilizing solution to working precision. Either the system cannot be "
            f"stabilized, as B does not reach an unstable mode of A, or a mode stays on the {edge}"
            ", as Q does not see it or the weights are too indefinite."
        )
