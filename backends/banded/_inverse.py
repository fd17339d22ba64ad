"""A band solves with a band, by strips of columns, each followed until it has decayed."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from hodlr._matrix.arrays import adjoint, frobenius
from hodlr._matrix.factorization import singular_matrix
from hodlr._runtime.aliases import EPS, Array, Indices
from hodlr._runtime.threads import blas_threads
from hodlr.backends.banded import _kernels
from hodlr.backends.banded._accumulator import NEGLIGIBLE, Accumulator
from hodlr.backends.banded._band import Band, Width, strips, widest

_STRIP = 128
# The residual that cutting a strip short may leave, as a fraction of the tolerance.
_CUTOFF = 1e-2


class _Panel(NamedTuple):
    """One block step of Gaussian elimination with partial pivoting."""

    order: Indices  # of the rows that take part
    triangles: Array  # L and U of the diagonal block
    below: Array  # L under it
    beside: Array  # U to its right


def _flushed(block: Array) -> Array:
    """Zero the negligible entries of a Fortran-ordered block of a problem of norm 1."""
    if block.size:
        _kernels.flush(block.T, NEGLIGIBLE)
    return block


def _minus_product(block: Array, left: Array, right: Array) -> Array:
    """Return ``block − left @ right`` in Fortran order."""
    return np.subtract(block, (right.T @ left.T).T, order="F")  # type: ignore[no-any-return]


def _unit_scale(band: Band) -> float:
    largest = float(np.abs(band.data).max())
    if not 1e-305 < largest < np.inf:
        raise singular_matrix()
    return math.ldexp(1.0, -math.frexp(largest)[1])


class _Columns:
    """Columns of ``band⁻¹ b``, from block LU factors that are computed as far as they are needed.

    LAPACK's band solver takes one vector at a time and runs to the end of the matrix.
    This one works on blocks, and stops where what remains is a negligible residual.
    """

    def __init__(self, band: Band, tol: float, result: Accumulator, b: Band | None = None) -> None:
        scale, b_scale = _unit_scale(band), 1.0 if b is None else _unit_scale(b)
        #: What undoes the scaling of both, whose largest entries are near 1 here.
        self.scale = scale / b_scale
        self._band, self._result = band.scaled(scale), result
        self._b = None if b is None else b.scaled(b_scale)
        self._b_width = (0, 0) if b is None else b.width
        self._least = _CUTOFF * tol
        # The inverse magnifies a residual as much as the identity, but perhaps far more than `b`.
        self._cutoff = self._least if b is None else _CUTOFF * EPS
        self._step = min(max(sum(band.width), 32), _STRIP)
        self._panels: list[_Panel] = []
        self._schur = np.zeros((0, 0), band.data.dtype)
        self._getrf = get_lapack_funcs("getrf", dtype=band.data.dtype)
        self._trsm = get_blas_funcs("trsm", dtype=band.data.dtype)

    def _panel(self, index: int) -> _Panel:
        size, (lower, upper) = self._band.shape[0], self._band.width
        while len(self._panels) <= index:
            start = len(self._panels) * self._step
            count = min(self._step, size - start)
            rows = range(start, min(start + count + lower, size))
            window = self._band.tile(rows, range(start, min(rows.stop + upper, size)), "F")
            window[: self._schur.shape[0], : self._schur.shape[1]] = self._schur
            factors, pivots, info = self._getrf(window[:, :count])
            if info:
                raise singular_matrix()
            order = np.arange(len(rows))
            for row in np.flatnonzero(pivots != order[:count]):
                order[row], order[pivots[row]] = order[pivots[row]], order[row]
            triangles = np.array(_flushed(factors)[:count], order="F")
            below, rest = factors[count:].copy(), window[order, count:]
            beside = _flushed(self._solve(triangles, rest[:count], lower=True))
            self._schur = _flushed(_minus_product(rest[count:], below, beside))
            self._panels.append(_Panel(order, triangles, below, beside))
        return self._panels[index]

    def _solve(self, triangles: Array, block: Array, lower: bool) -> Array:
        if block.size == 0:
            return block.copy()
        return np.asarray(self._trsm(1.0, triangles, block, lower=lower, diag=lower))

    def _forward(self, columns: range, first: int) -> list[Array]:
        """Return the blocks of ``L⁻¹ P b[:, columns]`` from panel `first` until they vanish."""
        blocks: list[Array] = []
        carried = np.zeros((0, len(columns)))
        for index in range(first, -(-self._band.shape[0] // self._step)):
            start, panel = index * self._step, self._panel(index)
            count = len(panel.triangles)
            rows = range(start, start + len(panel.order))
            if self._b is None:
                work = np.eye(len(rows), len(columns), start - columns.start, panel.triangles.dtype)
            else:
                work = self._b.tile(rows, columns)
            work[: len(carried)] = carried
            work = work[panel.order]
            blocks.append(_flushed(self._solve(panel.triangles, work[:count], lower=True)))
            carried = _minus_product(work[count:], panel.below, blocks[-1])
            if (
                rows.stop >= columns.stop + self._b_width[0]
                and not frobenius(carried) > self._cutoff
            ):
                break
            self._check_reach(start - columns.stop)
        return blocks

    def _check_reach(self, distance: int) -> None:
        # A strip is followed further than the result will reach, but not twice as far.
        if distance > 0 and self._result.nbytes((distance // 2, 0)) > self._result.budget:
            self._result.check((distance // 2, 0))

    def strip(self, columns: range) -> tuple[int, Array, Width]:
        """Return the first row, the entries and the width of a strip of the scaled result."""
        first = max(columns.start - self._b_width[1] - self._band.width[0], 0) // self._step
        forward = self._forward(columns, first)
        reach = sum(self._band.width)
        blocks: list[Array] = []
        recent = forward[0][:0]  # The rows below the current block that U can reach.
        for index in reversed(range(first + len(forward))):
            if not forward and not frobenius(recent) * (reach + 1) > self._cutoff:
                break
            self._check_reach(columns.start - (index + 1) * self._step)
            panel = self._panel(index)
            known = forward.pop() if forward else np.zeros((self._step, len(columns)))
            known = _minus_product(known, panel.beside[:, : len(recent)], recent)
            blocks.append(_flushed(self._solve(panel.triangles, known, lower=False)))
            recent = np.concatenate([blocks[-1], recent])[:reach]
            row = index * self._step
        tile = np.concatenate(blocks[::-1])
        if not np.isfinite(tile).all():
            raise singular_matrix()
        # A matrix with entries below 1 needs about this much to reach the largest entry of b.
        least = 1 / math.sqrt(reach + 1)
        return row, tile, _kernels.extent(tile, row, columns.start, self._least * least)


def inverse(band: Band, tol: float, budget: int, b: Band | None = None) -> Band:
    """Return ``band⁻¹``, or ``band⁻¹ b`` for a `b` of the same dtype, truncated to `tol`."""
    hermitian = band.hermitian and b is None
    shape, what = (band.shape, "The inverse") if b is None else (b.shape, "The solution")
    result = Accumulator(shape, band.data.dtype, hermitian, budget, what)
    with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
        solver = _Columns(band, tol, result, b)
        for columns in strips(min(shape[1], shape[0] + (b.width[1] if b else 0)), _STRIP):
            row, tile, width = solver.strip(columns)
            result.reserve((max(width), 0) if hermitian else width, spare=0.125)
            # The mean of both triangles keeps the errors in the directions where they are harmless.
            tile *= solver.scale / 2 if hermitian else solver.scale
            result.add_tile(tile, row, columns.start)
            if hermitian:
                result.add_tile(adjoint(tile), columns.start, row)
        inverted = result.finish(tol)
    if not np.isfinite(inverted.norm):
        raise singular_matrix()
    return inverted


def inverse_width(band: Band, tol: float, result: Accumulator) -> Width:
    """Estimate the inverse's width from a few columns; give up once `result` could not hold it."""
    size = band.shape[0]
    with blas_threads(1), np.errstate(over="ignore", invalid="ignore"):
        solver = _Columns(band, tol, result)
        widths = []
        for column in (0, size // 2, size - 1):
            row, tile, _ = solver.strip(range(column, column + 1))
            widths.append(_kernels.extent(tile, row, column, tol * frobenius(tile)))
    return widest(*widths)
