"""The direct method."""

from dataclasses import dataclass

import numpy as np

from hodlr._equation.method import Method, Setting, Solution, Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.arrays import frobenius, hermitian_part, random_probes
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRankBackend
from hodlr._runtime.aliases import Array
from hodlr._runtime.errors import singular_equation
from hodlr._runtime.memory import fits_in_memory, require_memory
from hodlr.solvers.direct.one_sided import OneSidedInverse, has_small_side
from hodlr.solvers.direct.two_sided import TwoSidedInverse

# One random right-hand side may understate the norm of the inverse.
_PROBE_MARGIN = 10
_FLOPS = 1.5e10


@dataclass(frozen=True)
class Direct(Method):
    """Solve ``A X + X B = C`` densely, in cubic time, whatever the spectra.

    Hermitian coefficients are diagonalized and others reduced to Schur form, as by
    Bartels and Stewart, or by QZ if a mass matrix is ill conditioned. If one side is small, only
    that is reduced, and the other keeps its format. The solution is then converted to the
    backend's format.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.solve_lyapunov([[2, 0], [0, -1]], [[4, 1], [1, 2]], method=hodlr.Direct()).toarray()
    array([[ 1.,  1.],
           [ 1., -1.]])
    """

    name = "direct"
    takes_pencils = True

    @staticmethod
    def seconds(pair: Pair) -> float:
        """Return a rough time for a solve on a few cores, from its count of operations."""
        if has_small_side(pair):
            return 0.0
        rows, columns = pair.a.shape[0], pair.b.shape[0]
        flops = 5 * rows * columns * (rows + columns)
        flops += sum((6 if side.hermitian else 30) * side.size**3 for side in pair.sides)
        return flops * (3 if pair.dtype.kind == "c" else 1) / _FLOPS

    def prepare(self, pair: Pair, setting: Setting) -> Solver:
        rows, columns = pair.a.shape[0], pair.b.shape[0]
        is_one_sided, itemsize = has_small_side(pair), pair.dtype.itemsize
        squares = rows**2 if pair.lyapunov else rows**2 + columns**2
        squares = min(rows, columns) ** 2 if is_one_sided else squares
        _require(
            (3 if pair.is_standard else 6) * squares + 5 * rows * columns, itemsize, rows, columns
        )
        with setting.progress.bar("direct", 1) as advance:
            inverse = (OneSidedInverse if is_one_sided else TwoSidedInverse)(pair)
            advance(1)
        return Inverse(pair, inverse, setting)


def _require(entries: int, itemsize: int, rows: int, columns: int) -> None:
    if not fits_in_memory(entries * itemsize):
        what = f"The direct method, for a {rows} × {columns} solution,"
        require_memory(entries * itemsize, what, 'Use backend="hodlr" with another method.')


class Inverse:
    """The direct method's solver, which also knows how far it amplifies a residual."""

    def __init__(
        self, pair: Pair, inverse: OneSidedInverse | TwoSidedInverse, setting: Setting
    ) -> None:
        self._pair, self._inverse, self._setting = pair, inverse, setting

    def norm(self) -> float:
        """Estimate, from above, the norm of the inverse operator."""
        pair = self._pair
        if pair.is_standard and isinstance(self._inverse, TwoSidedInverse):
            return _PROBE_MARGIN * self._inverse.reduced_norm()
        # Every direction, the worst too, has a weight of about one in the probe.
        probe = random_probes(pair.a.shape[0], pair.b.shape[0], pair.dtype)
        return _PROBE_MARGIN * frobenius(self._inverse(probe, False))

    def _apply(self, c: Array, hermitian: bool) -> Array:
        if c.dtype.kind == "c" and self._pair.dtype.kind != "c":
            x = 1j * self._apply(c.imag, False)
            x += self._apply(c.real, hermitian)
            return hermitian_part(x) if hermitian else x
        return self._inverse(c.astype(self._pair.dtype, copy=False), hermitian)

    def __call__(self, c: StructuredMatrix) -> Solution:
        (rows, columns), backend, tol = c.shape, self._setting.backend, self._setting.tol
        _require(5 * rows * columns, max(c.dtype.itemsize, self._pair.dtype.itemsize), *c.shape)
        hermitian = self._pair.keeps_hermitian(c)
        x = adopt_array(self._apply(c.toarray(), hermitian), hermitian)
        if not x.frobenius_norm() < np.inf:
            raise singular_equation()
        if rows < columns and isinstance(backend, LowRankBackend):
            return Solution(backend.convert(x.H, tol).H, 0)
        return Solution(backend.convert(x, tol), 0)
