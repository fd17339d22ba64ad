"""The dense solve in the eigenvectors or Schur vectors of the coefficients."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from hodlr._equation.method import Method, Setting, Solution, Solver
from hodlr._equation.pair import Pair, singular_equation
from hodlr._linalg.schur import change_basis, reduce_matrix
from hodlr._linalg.triangular import lyapunov_in_place, sylvester_in_place
from hodlr._matrix.arrays import adjoint, frobenius, hermitian_part, random_probes
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import EPS, Array
from hodlr._runtime.memory import require_memory

# Above this estimate of the condition number, each solve is tested by a step of refinement.
_DOUBTFUL_CONDITION = 1e-4 / EPS
# A solution that refinement changes by more than this is made of rounding errors.
_LARGEST_CORRECTION = 1e-2


@dataclass(frozen=True)
class Direct(Method):
    """Solve ``A X + X B = C`` densely, in cubic time, whatever the spectra.

    Hermitian coefficients are diagonalized and others reduced to Schur form, as by
    Bartels and Stewart. The solution is then converted to the backend's format.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.solve_lyapunov([[2, 0], [0, -1]], [[4, 1], [1, 2]], method=hodlr.Direct()).toarray()
    array([[ 1.,  1.],
           [ 1., -1.]])
    """

    name = "direct"

    def prepare(self, pair: Pair, setting: Setting) -> Solver:
        rows, columns = pair.a.shape[0], pair.b.shape[0]
        squares = rows * rows + (0 if pair.lyapunov else columns * columns)
        _require(3 * squares + 5 * rows * columns, pair.dtype.itemsize, rows, columns)
        with setting.progress.bar("direct", 1) as advance:
            inverse = _Inverse(pair)
            advance(1)

        def solve(c: StructuredMatrix) -> Solution:
            _require(5 * rows * columns, max(c.dtype.itemsize, pair.dtype.itemsize), rows, columns)
            hermitian = pair.keeps_hermitian(c)
            x = adopt_array(inverse.solve(c.toarray(), hermitian), hermitian)
            return Solution(setting.backend.convert(x, setting.tol), 0)

        return solve


def _require(entries: int, itemsize: int, rows: int, columns: int) -> None:
    require_memory(
        entries * itemsize,
        f"The direct method, for a {rows} × {columns} solution,",
        'Use backend="hodlr" with another method.',
    )


def _exponent(norm: float) -> int:
    """Return the power of two that is nearest above `norm`."""
    return math.frexp(norm)[1]


def _rescale(array: Array, exponent: int) -> Array:
    """Multiply `array` in place by a power of two, which need not be representable."""
    for part in (exponent,) if abs(exponent) < 1000 else (exponent // 3,) * 3 + (exponent % 3,):
        array *= 2.0**part
    return array


class _Inverse:
    """The inverse of ``X ↦ A X + X B``, from reductions of A and Bᴴ scaled to norm one."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        is_shared = pair.lyapunov or pair.b is pair.a
        matrices = [pair.a] if is_shared else [pair.a, pair.b.H]
        arrays = [matrix.toarray() for matrix in matrices]
        self._exponent = _exponent(max(map(frobenius, arrays)))
        reductions = [
            reduce_matrix(_rescale(arrays.pop(0), -self._exponent), matrix.hermitian)
            for matrix in matrices
        ]
        if not pair.hermitian:
            reductions = [part.triangular(pair.dtype.kind == "c") for part in reductions]
        if is_shared and not pair.lyapunov:
            reductions.append(reductions[0].of_adjoint())
        (self._t, self._u), (self._s, self._v) = reductions[0], reductions[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            self._is_doubtful = not self._condition() < _DOUBTFUL_CONDITION
        if self._is_doubtful:
            # A consistent right-hand side would hide that the solution is not unique.
            self._solve_scaled(self._probe(), pair.lyapunov)

    def _probe(self) -> Array:
        probe = random_probes(self._u.shape[0], self._v.shape[0], self._pair.dtype)
        return hermitian_part(probe) if self._pair.lyapunov else probe

    def _condition(self) -> float:
        """Return the condition number: exact for Hermitian coefficients, else an estimate."""
        if self._pair.hermitian:
            norm = max(-self._t[0], self._t[-1], -self._s[0], self._s[-1])
            gap = np.abs(self._t[:, None] + self._s).min()
            if gap <= EPS * norm:
                raise singular_equation()
            return float(norm / gap)
        # Every direction, the worst too, has a weight of about one in the probe.
        return frobenius(self._solve_reduced(self._probe(), self._pair.lyapunov))

    def _solve_reduced(self, c: Array, hermitian: bool) -> Array:
        if self._pair.hermitian:
            c /= self._t[:, None] + self._s
        elif hermitian:
            lyapunov_in_place(self._t, c)
        else:
            sylvester_in_place(self._t, self._s, c)
        return c

    def _apply(self, c: Array, hermitian: bool) -> Array:
        if c.dtype.kind == "c" and self._pair.dtype.kind != "c":
            x = 1j * self._apply(c.imag, False)
            x += self._apply(c.real, hermitian)
            return hermitian_part(x) if hermitian else x
        c = c.astype(self._pair.dtype, copy=False)
        c = change_basis(self._u, c, self._v, back=False, hermitian=hermitian)
        c = self._solve_reduced(c, hermitian)
        return change_basis(self._u, c, self._v, back=True, hermitian=hermitian)

    def _solve_scaled(self, c: Array, hermitian: bool) -> Array:
        if not self._is_doubtful:
            return self._apply(c, hermitian)
        # The condition number alone would refuse graded matrices, which are solved well.
        with np.errstate(over="ignore", invalid="ignore"):
            x = self._apply(c, hermitian)
            size = frobenius(x)
            if not size < np.inf:
                raise singular_equation()
            unit = _rescale(x.copy(), -_exponent(size))
            image = self._pair.a.apply(unit) + adjoint(self._pair.b.H.apply(adjoint(unit)))
            residual = c - _rescale(image, _exponent(size) - self._exponent)
            correction = self._apply(hermitian_part(residual) if hermitian else residual, hermitian)
            if not frobenius(correction) <= _LARGEST_CORRECTION * size:
                raise singular_equation()
        return x

    def solve(self, c: Array, hermitian: bool) -> Array:
        """Return the solution for `c`, which is overwritten."""
        exponent = _exponent(frobenius(c))
        x = self._solve_scaled(_rescale(c, -exponent), hermitian)
        exponent -= self._exponent
        if not -1021 <= _exponent(frobenius(x)) + exponent <= 1024:
            raise LinAlgError("The solution is out of the range of float64. Rescale A, B or C.")
        return _rescale(x, exponent)
