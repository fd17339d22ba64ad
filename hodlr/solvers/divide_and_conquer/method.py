"""Divide and conquer over the blocks of the solution."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hodlr._equation.method import Method, Setting, Solution, Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.parts import shifted
from hodlr._matrix.sparse_factors import band_storage
from hodlr._runtime.aliases import EPS, Array
from hodlr._runtime.errors import NotApplicableError
from hodlr._spectra.bounds import Separation
from hodlr._spectra.shifts import ShiftPlan
from hodlr._spectra.zolotarev import representable
from hodlr.solvers.divide_and_conquer.bottom_up import BandedPlan, Divider, solve_bottom_up


@dataclass(frozen=True)
class DivideAndConquer(Method):
    """Solve ``A X + X B = C`` block by block, on the HODLR backend.

    A vertical line must part the fields of values of ``A`` and ``−B``. Banded coefficients
    are solved from the top down, by ADI with Zolotarev's shifts. Others, and those with a
    field of values too near the imaginary axis, are solved from the bottom up, with
    corrections from extended Krylov spaces.

    Examples
    --------
    >>> import hodlr
    >>> p = hodlr.gallery.laplace(4096)
    >>> x = hodlr.solve_lyapunov(p.a, p.c, method=hodlr.DivideAndConquer())
    >>> round(float(x[2048, 2048]), 6)
    0.013831
    """

    name = "divide-and-conquer"
    prepares_quickly = True

    def prepare(self, pair: Pair, setting: Setting) -> Solver:
        divider = setting.backend.fused(self.name)
        if divider is None:
            raise NotApplicableError(
                f"Divide and conquer needs a format with low-rank blocks, which the "
                f'{setting.backend.name} backend is not. Use backend="hodlr".'
            )
        box = pair.separation
        if box is None:
            raise NotApplicableError(
                "Divide and conquer needs a vertical line between the fields of values of A and "
                "−B, and found none: the coefficients are indefinite, singular or far from "
                'normal. Use method="sign", which needs only the spectra apart, or method="direct".'
            )
        top_down = pair.banded and _top_down(divider, pair.banded, box, setting)
        return top_down or self._other_solver(divider, pair, box, setting)

    def _other_solver(
        self, divider: Divider, pair: Pair, box: Separation, setting: Setting
    ) -> Solver:
        return _bottom_up(divider, pair, box, setting)


class TopDown(DivideAndConquer):
    """Only the form for bands, which alone is faster than the sign method."""

    def _other_solver(
        self, divider: Divider, pair: Pair, box: Separation, setting: Setting
    ) -> Solver:
        raise NotApplicableError(
            "The fields of values are too near the imaginary axis for ADI with real shifts. "
            'Use method="sign" or method="direct".'
        )


def suits_top_down(pair: Pair) -> bool:
    """Return whether the form for bands is worth a try."""
    return pair.banded is not None and pair.separation is not None


def _bands(matrix: StructuredMatrix) -> tuple[Array, Array, Array]:
    """Return the band storage of a sparse matrix, of its adjoint and of its Hermitian part."""
    csr = matrix.tosparse()
    assert csr is not None
    rows = np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    width = int(np.abs(csr.indices - rows).max(initial=1))
    band = band_storage(csr, width, width)
    if matrix.hermitian:
        return band, band, band
    adjoint = band_storage(matrix.H.tosparse(), width, width)
    return band, adjoint, np.asfortranarray(band / 2 + adjoint / 2)


def _decay_radius(condition: float, width: int, negligible: float) -> float:
    """Return the rows in which the inverse of a definite band decays (Demko, Moss and Smith)."""
    rate = 2 * math.atanh(1 / math.sqrt(max(condition, 1.01)))
    return width * (2 - math.log(negligible) / rate)


def _top_down(divider: Divider, pair: Pair, box: Separation, setting: Setting) -> Solver | None:
    a = _bands(shifted(pair.a, box.sign, -box.shift))
    b = (a[1], a[0], a[2]) if pair.lyapunov else _bands(shifted(pair.b, box.sign, box.shift))
    width = max(len(a[0]), len(b[0])) // 2
    diagonal = max(float(band[len(band) // 2].real.max()) for band in (a[0], b[0]))
    tears = pair.hermitian and width == 1
    if tears:
        box = replace(box, upper=max(float(abs(side[0]).sum(axis=0).max()) for side in (a, b)))
    negligible = max(setting.tol / box.condition, EPS * EPS)
    plan = ShiftPlan(pair, box)
    # Smaller diagonal blocks are better conditioned, and take fewer shifts.
    ratio = 2 if pair.hermitian else 4
    levels = []
    for level in range(max(1, int(math.log(box.upper / box.lower, ratio)))):
        lower = box.lower * ratio**level
        shifts, groups = plan.shifts(lower, setting.tol / 2), plan.groups(lower, setting.tol / 2)
        if shifts is None or groups is None:
            return None
        radius = _decay_radius(box.upper / lower, width, negligible) if pair.hermitian else np.inf
        levels.append(
            (lower, radius, representable(shifts, diagonal), representable(groups, diagonal))
        )
    banded = BandedPlan(a, b, levels, tears, setting.tol, negligible)

    def solve(c: StructuredMatrix) -> Solution:
        hermitian = pair.keeps_hermitian(c)
        with setting.progress.bar(DivideAndConquer.name, c.shape[0]) as advance:
            x = divider.solve_banded(banded, shifted(c, box.sign, 0), hermitian, advance)
        return Solution(x, levels[0][3].size)

    return solve


def _bottom_up(divider: Divider, pair: Pair, box: Separation, setting: Setting) -> Solver:
    a = shifted(pair.a, box.sign, -box.shift, setting.backend)
    b = a.H if pair.lyapunov else shifted(pair.b, box.sign, box.shift, setting.backend)
    moved = Pair(a, b, pair.lyapunov)

    def solve(c: StructuredMatrix) -> Solution:
        c = shifted(c, box.sign, 0, setting.backend)
        if c.dtype.kind != "c" and pair.dtype.kind == "c":
            c = c.scaled(1 + 0j)
        with setting.progress.bar(DivideAndConquer.name, c.shape[0]) as advance:
            x = solve_bottom_up(divider, moved, box, c, setting, advance)
        return Solution(x.compress(setting.tol), 0)

    return solve
