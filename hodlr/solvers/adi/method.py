"""Factored ADI with Zolotarev's shifts, for a right-hand side of low rank."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from hodlr._equation.method import Method, Setting, Solver
from hodlr._equation.pair import Pair
from hodlr._linalg.factored import Factored, on_matrices, summed
from hodlr._matrix.arrays import frobenius
from hodlr._matrix.checks import check_count
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.parts import shifted
from hodlr._runtime.aliases import ROUNDING_TOL, Array
from hodlr._runtime.errors import ConvergenceError, NotApplicableError
from hodlr._runtime.memory import fits_in_memory
from hodlr._runtime.progress import Progress
from hodlr._spectra.zolotarev import representable, zolotarev_shifts

# Repeating a cycle of this gain takes a tenth more solves than one long cycle would,
# and a third of the factorizations.
_CYCLE_GAIN = 1e-4
# A cycle that gains less than this shows eigenvalues far from the real axis.
_LEAST_GAIN = 0.2
# New columns wait for compression until there are this many.
_WAITING_COLUMNS = 192
# Factors take about this many times the memory of their matrix.
_FILL = 8


@dataclass(frozen=True)
class FactoredADI(Method):
    """Solve ``A X + X B = U Vᴴ`` in factored form, by ADI with Zolotarev's shifts.

    A vertical line must part the fields of values of ``A`` and ``−B``. The steps grow
    with the logarithm of the condition number, and end on a bound on the forward error.

    Parameters
    ----------
    maxiter : int
        The most steps, each one a shifted solve with ``A`` and with ``B``.

    Examples
    --------
    >>> import hodlr, numpy as np
    >>> a, b = hodlr.gallery.laplace(1000).a, np.ones(1000)
    >>> x = hodlr.solve_lyapunov(a, hodlr.LowRank(b, b), method=hodlr.FactoredADI())
    >>> type(x).__name__, x.rank < 30
    ('LowRank', True)
    """

    maxiter: int = 500
    name = "adi"

    def __post_init__(self) -> None:
        check_count(self.maxiter, "maxiter")

    def prepare(self, pair: Pair, setting: Setting) -> Solver:
        iteration = ADIIteration(pair, setting.tol, self.maxiter, setting.progress)
        return on_matrices(iteration.solve, pair, setting, self.name)


class _Resolvents:
    """Solves with ``matrix + shifts[j]·I``, whose factors are kept if they fit."""

    def __init__(self, matrix: StructuredMatrix, shifts: Array) -> None:
        self._matrix = matrix
        middle = np.array([matrix.shape[0] // 2])
        self.shifts = representable(shifts, float(matrix.entries(middle, middle)[0].real))
        self._keeps = fits_in_memory(_FILL * shifts.size * matrix.nbytes)
        self._factors: dict[int, Factorization] = {}

    def solve(self, index: int, block: Array) -> Array:
        if index not in self._factors:
            if not self._keeps:
                self._factors.clear()
            shift, definite = float(self.shifts[index]), self._matrix.hermitian
            self._factors[index] = self._matrix.factorize(shift, definite=definite)
        return np.asarray(self._factors[index].solve(block))


class ADIIteration:
    """The shifts and factorizations for one pair, and the iteration for any right-hand side."""

    def __init__(
        self, pair: Pair, tol: float, maxiter: int = 500, progress: Progress | None = None
    ) -> None:
        box = pair.separation
        if box is None:
            raise NotApplicableError(
                "The adi method needs a vertical line between the fields of values of A and −B, "
                "and found none: the coefficients are indefinite, singular or far from normal. "
                'Use method="krylov" or method="direct".'
            )
        self._box, self._tol, self._maxiter = box, tol, maxiter
        self._progress = progress or Progress()
        # Half of tol is for the iteration, and half for truncation.
        cycles = max(1, round(math.log(tol / 2) / math.log(_CYCLE_GAIN)))
        radius = math.hypot(box.upper, box.imaginary)
        shifts = zolotarev_shifts(box.lower, radius, (tol / 2) ** (1 / cycles))
        self._cycle = shifts.size
        #: The steps that are proved to reach `tol`, if the coefficients are Hermitian.
        self.sufficient_steps = cycles * shifts.size if pair.hermitian else None
        self._left = self._right = _Resolvents(shifted(pair.a, box.sign, 0), shifts - box.shift)
        if not pair.lyapunov:
            self._right = _Resolvents(shifted(pair.b.H, box.sign, 0), shifts + box.shift)

    def steps(self, u: Array, v: Array) -> Iterator[tuple[float, Array, Array, float]]:
        """Yield ``(w, Y, Z, r)`` without end: ``Σ w Y D Zᴴ`` solves for ``U D Vᴴ``, for any ``D``.

        The residual of the sum so far is at most ``r ‖D‖₂``.
        """
        is_shared = v is u and self._right is self._left
        for step in count():
            index = step % self._cycle
            weight = float(self._left.shifts[index] + self._right.shifts[index])
            y = self._left.solve(index, u)
            z = y if is_shared else self._right.solve(index, v)
            u = u - weight * y
            v = u if is_shared else v - weight * z
            # The roots keep both factors in range when A is very large or small.
            left = math.sqrt(weight) * y
            right = left if is_shared else math.sqrt(weight) * z
            yield self._box.sign, left, right, frobenius(u) * frobenius(v)

    def solve(self, c: Factored) -> tuple[Factored, int]:
        """Return the solution for `c`, whose factors are orthonormal, and the steps taken."""
        if c.weights.size == 0:
            return c, 0
        scale = float(np.abs(c.weights).max())
        roots, signs = np.sqrt(np.abs(c.weights) / scale), np.sign(c.weights)
        u = c.left * roots
        steps = self.steps(u, u if c.hermitian else c.right * roots)
        parts: list[Factored] = []
        last_residual, x_norm, waiting = frobenius(u) ** 2, 0.0, 0
        with self._progress.bar("adi", self.sufficient_steps) as advance:
            for step, (sign, y, z, residual) in enumerate(islice(steps, self._maxiter), 1):
                advance(1)
                parts.append(Factored(y, sign * signs, z))
                waiting += signs.size
                ends_cycle = self.sufficient_steps is None and step % self._cycle == 0
                if waiting >= _WAITING_COLUMNS or (ends_cycle and step <= 2 * self._cycle):
                    parts, waiting = [summed(parts, max(self._tol / 100, ROUNDING_TOL))], 0
                    x_norm = frobenius(parts[0].weights)
                # No operator with this field of values amplifies a residual more.
                error_bound = residual / (2 * self._box.lower)
                if step == self.sufficient_steps or error_bound <= self._tol / 2 * x_norm:
                    x = summed(parts, self._tol / 2)
                    return x._replace(weights=scale * x.weights), step
                if ends_cycle:
                    if residual > _LEAST_GAIN * last_residual:
                        break
                    last_residual = residual
        raise ConvergenceError(
            f"ADI did not converge in {step} steps. Its real shifts suit eigenvalues near the "
            'real axis. Use method="krylov", or raise FactoredADI(maxiter=...) if that was reached.'
        )
