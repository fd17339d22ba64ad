"""Factors of one pencil for many shifts: kept for reuse, and made ahead of need."""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import Self

import numpy as np

from hodlr._formats.pencil import Pencil
from hodlr._formats.reordered import Ordering, ReorderedFactors
from hodlr._linalg.factor_costs import factor_costs
from hodlr._matrix.factorization import Factorization
from hodlr._runtime.aliases import Array
from hodlr._runtime.costs import Work
from hodlr._runtime.lazy import lazy
from hodlr._runtime.memory import fits_in_memory
from hodlr._runtime.pool import Threads
from hodlr._runtime.threads import blas_threads, current_workers

_MOST_HELPERS = 3
# A factorization of fewer seconds is not worth handing to another thread.
_HANDOVER = 3e-4


class ShiftedFactors:
    """Solves with ``A + p E`` for any shifts ``p``; with `definite`, for those that make it so.

    Inside a ``with`` block other threads help, and at its end all factors are freed.
    """

    #: The number of factorizations that outlast `trim`.
    KEPT = 24

    def __init__(self, pencil: Pencil, definite: bool = False) -> None:
        self.pencil, self._definite = pencil.banded or pencil, definite
        self._base = self.pencil.parts[0]
        # The longest unused first.
        self._made: dict[complex, Factorization] = {}
        self._delegated: dict[complex, Future[Factorization | None]] = {}
        self._helpers: Threads | None = None
        factor, solve, entries = factor_costs(self.pencil)
        self._seconds, self._nbytes = factor.seconds, int(16 * entries)
        #: What a factorization costs, in steps with one vector.
        self.cost = factor.seconds / (solve + Work(step_call=1)).seconds

    def __enter__(self) -> Self:
        count = min(current_workers() - 1, _MOST_HELPERS)
        if count and self._seconds > _HANDOVER:
            self._helpers = Threads(count)
        return self

    def __exit__(self, *error: object) -> None:
        if self._helpers is not None:
            self._helpers.shutdown(wait=False, cancel_futures=True)
        self._made, self._delegated, self._helpers = {}, {}, None

    def expect(self, shifts: Iterable[complex]) -> None:
        """Start to factor for `shifts` on other threads, where that is worth it."""
        for shift in shifts if self._helpers else ():
            is_new = shift not in self._made and shift not in self._delegated
            if is_new and self._helpers and fits_in_memory(4 * _MOST_HELPERS * self._nbytes):
                self._delegated[shift] = self._helpers.submit(self._unpivoted, shift)

    def solve(self, shift: complex, block: Array) -> Array:
        """Return ``(A + shift·E)⁻¹ block``."""
        factors = self._made.pop(shift) if shift in self._made else self._factorize(shift)
        self._made[shift] = factors
        if factors.dtype != np.result_type(factors.dtype, block):
            return np.asfortranarray(factors.solve(block))
        return np.asfortranarray(factors.solve_block(np.asarray(block, factors.dtype), False))

    def trim(self, kept: int = KEPT) -> None:
        """Forget the factors that have gone unused for longest."""
        for shift in list(self._made)[::-1][kept:]:
            del self._made[shift]

    def _unpivoted(self, shift: complex) -> Factorization | None:
        folded = self._base.folded
        if folded and (self._definite or folded[0].drowns(shift)):
            return self._as_band(shift)
        with blas_threads(1):
            analysis = self._base.analysis
            return None if analysis is None else analysis.unpivoted(shift, self._definite)

    def _as_band(self, shift: complex) -> Factorization | None:
        if self._base.folded is None:
            return None
        factors = self._base.folded[0].factorize(shift, definite=self._definite)
        return factors if self._base.banded else ReorderedFactors(factors, self._ordering)

    @lazy
    def _ordering(self) -> Ordering:
        assert self._base.folded is not None
        return Ordering(self._base.folded[1])

    def _factorize(self, shift: complex) -> Factorization:
        if not fits_in_memory(4 * self._nbytes):
            self._made.clear()
        future = self._delegated.pop(shift, None)
        if future is None or future.cancel():
            factors = self._unpivoted(shift)
        else:
            # Rather than wait for a helper, take over what none has begun.
            for other, waiting in list(self._delegated.items()):
                if not future.done() and waiting.cancel():
                    self._made[other] = self._factorize(other)
            factors = future.result()
        factors = factors or self._as_band(shift)
        factors = factors or self._base.factorize(shift, definite=self._definite)
        return self.pencil.with_updates(factors, shift)
