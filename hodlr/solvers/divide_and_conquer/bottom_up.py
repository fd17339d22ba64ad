"""What divide and conquer needs of a backend, and its bottom-up form for any coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hodlr._equation.method import Setting
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._runtime.aliases import Array
from hodlr._runtime.progress import Progress
from hodlr._spectra.bounds import Separation
from hodlr.solvers.direct.method import Direct
from hodlr.solvers.krylov import extended_krylov


class BandedPlan(NamedTuple):
    """Banded coefficients, with all that a solve from the top down needs of them."""

    #: The band storage of a coefficient, of its adjoint and of its Hermitian part.
    a: Sequence[Array]
    b: Sequence[Array]
    #: A lower bound on the spectra, the rows in which solves decay to `negligible`, the shifts
    #: for a leaf, and groups of shifts for other blocks. The first holds for all of A and B.
    levels: Sequence[tuple[float, float, Array, Array]]
    #: Whether both are Hermitian and tridiagonal, and the shifts reach their Gershgorin bound.
    tears: bool
    tol: float
    negligible: float


class Divider(Protocol):
    """What ``backend.fused("divide-and-conquer")`` returns."""

    def split(
        self, matrix: StructuredMatrix
    ) -> tuple[StructuredMatrix, StructuredMatrix, LowRank] | None:
        """Return the two diagonal blocks and all the rest, or None for a leaf."""

    def join(self, first: StructuredMatrix, second: StructuredMatrix) -> StructuredMatrix:
        """Return the block diagonal matrix."""

    def solve_banded(
        self,
        plan: BandedPlan,
        c: StructuredMatrix,
        hermitian: bool,
        report: Callable[[int], object],
    ) -> StructuredMatrix:
        """Solve from the top down, and report the rows done."""


def solve_bottom_up(
    divider: Divider,
    pair: Pair,
    box: Separation,
    c: StructuredMatrix,
    setting: Setting,
    report: Callable[[int], object],
) -> StructuredMatrix:
    """Solve the two diagonal equations, then correct (Kressner, Massei and Robol, 2019).

    With ``A = diag(A₁, A₂) + δA``, and B and C alike, the correction has the right-hand side
    ``δC − δA X₀ − X₀ δB``, of low rank. The fields of values lie in `box`.
    """
    hermitian = pair.keeps_hermitian(c)
    tol = setting.working_tol(box.condition)
    a_parts, b_parts, c_parts = (divider.split(m) for m in (pair.a, pair.b, c))
    if a_parts is None or b_parts is None or c_parts is None:
        report(c.shape[0])
        return _solve_leaf(pair, c, replace(setting, backend=c.backend, tol=tol))
    halves = [
        solve_bottom_up(divider, Pair(a, b, pair.lyapunov), box, part, setting, report)
        for a, b, part in zip(a_parts[:2], b_parts[:2], c_parts[:2], strict=True)
    ]
    x = divider.join(*halves)
    da, db, dc = a_parts[2], b_parts[2], c_parts[2]
    u = np.hstack([dc.u, -da.u, -x.apply(db.u)])
    v = np.hstack([dc.v, x.H.apply(da.v), db.v])
    if u.shape[1] == 0:
        return x
    correction = LowRank(*extended_krylov(pair, u, v, tol, hermitian=hermitian))
    return x.backend.combine([(1, x), (1, correction)], tol, hermitian=hermitian)


def _solve_leaf(pair: Pair, c: StructuredMatrix, setting: Setting) -> StructuredMatrix:
    rows, columns = c.shape
    if max(rows, columns) <= 4 * min(rows, columns):
        return Direct().prepare(pair, replace(setting, progress=Progress()))(c).x
    # A thin leaf has low rank, and one of its coefficients may be large.
    thin = c.toarray()
    u, v = (thin, np.eye(columns)) if columns < rows else (np.eye(rows), thin.conj().T)
    return setting.backend.convert(LowRank(*extended_krylov(pair, u, v, setting.tol)), setting.tol)
