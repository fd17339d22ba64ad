"""The direct method, and its guard against singular equations."""

from dataclasses import dataclass

import numpy as np

from hodlr._equation.method import Method, Setting, Solution, Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.arrays import frobenius, hermitian_part, random_probes
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRankBackend
from hodlr._runtime.aliases import EPS, Array
from hodlr._runtime.errors import singular_equation
from hodlr._runtime.memory import fits_in_memory, require_memory
from hodlr.solvers.direct.one_sided import OneSidedInverse, has_small_side
from hodlr.solvers.direct.two_sided import TwoSidedInverse

# Above this estimate of the condition number, each solve is tested by a step of refinement.
_DOUBTFUL_CONDITION = 1e-4 / EPS
# The forms do not show the condition numbers of the mass matrices that they inverted.
_MASS_MARGIN = 1e6
# A solution that refinement changes by more than this is made of rounding errors.
_LARGEST_CORRECTION = 1e-2
_REFINEMENTS = 4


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
    checks_itself = True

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
            guarded = _Guarded(pair, inverse)
            advance(1)

        def solve(c: StructuredMatrix) -> Solution:
            _require(5 * rows * columns, max(c.dtype.itemsize, itemsize), rows, columns)
            hermitian = pair.keeps_hermitian(c)
            x = adopt_array(guarded.solve(c.toarray(), hermitian), hermitian)
            if rows < columns and isinstance(setting.backend, LowRankBackend):
                return Solution(setting.backend.convert(x.H, setting.tol).H, 0)
            return Solution(setting.backend.convert(x, setting.tol), 0)

        return solve


def _require(entries: int, itemsize: int, rows: int, columns: int) -> None:
    if not fits_in_memory(entries * itemsize):
        what = f"The direct method, for a {rows} × {columns} solution,"
        require_memory(entries * itemsize, what, 'Use backend="hodlr" with another method.')


class _Guarded:
    """An inverse of the operator that refuses a singular one."""

    def __init__(self, pair: Pair, inverse: OneSidedInverse | TwoSidedInverse) -> None:
        self._pair, self._inverse = pair, inverse
        with np.errstate(over="ignore", invalid="ignore"):
            condition = inverse.known_condition()
        self._is_doubtful = False
        margin = 1 if pair.is_standard else _MASS_MARGIN
        if condition is not None and margin * condition < _DOUBTFUL_CONDITION:
            return
        probe = random_probes(pair.a.shape[0], pair.b.shape[0], pair.dtype)
        probe = hermitian_part(probe) if pair.lyapunov else probe
        # Every direction, the worst too, has a weight of about one in the probe.
        a, b, e, d = pair.rough_norms
        response = self.solve(probe, pair.lyapunov)
        growth = (a * d + e * b) * frobenius(response)
        self._is_doubtful = not max(growth, condition or 0) < _DOUBTFUL_CONDITION
        if self._is_doubtful:
            # A consistent right-hand side would hide that the solution is not unique.
            self._refined(probe, response, pair.lyapunov, 1)

    def _apply(self, c: Array, hermitian: bool) -> Array:
        if c.dtype.kind == "c" and self._pair.dtype.kind != "c":
            x = 1j * self._apply(c.imag, False)
            x += self._apply(c.real, hermitian)
            return hermitian_part(x) if hermitian else x
        return self._inverse(c.astype(self._pair.dtype, copy=False), hermitian)

    def _refined(self, c: Array, x: Array, hermitian: bool, steps: int) -> Array:
        """Refine and test `x`. A test of the condition number would refuse graded matrices."""
        limit = _LARGEST_CORRECTION * frobenius(x)
        for step in range(steps):
            with np.errstate(over="ignore", invalid="ignore"):
                rest = c - self._pair.apply(x)
                correction = self._apply(hermitian_part(rest) if hermitian else rest, hermitian)
            if not frobenius(correction) <= limit < np.inf:
                if step == 0:
                    raise singular_equation()
                break
            x, limit = x + correction, frobenius(correction) / 10
        return x

    def solve(self, c: Array, hermitian: bool) -> Array:
        """Return the solution for `c`."""
        with np.errstate(over="ignore", invalid="ignore"):
            x = self._apply(c, hermitian)
        return self._refined(c, x, hermitian, _REFINEMENTS) if self._is_doubtful else x
