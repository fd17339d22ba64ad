"""Factors of one pencil for many shifts: ordered once, kept for reuse, and made ahead of need."""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import Self, TypeAlias

import numpy as np

from hodlr._formats.bands import narrowing_order
from hodlr._formats.pencil import Pencil
from hodlr._formats.sparse import SparseMatrix
from hodlr._formats.sparse_factors import GeneralFactors
from hodlr._matrix.factorization import Factorization
from hodlr._runtime.aliases import Array, Indices, Sparse
from hodlr._runtime.memory import fits_in_memory
from hodlr._runtime.pool import Threads
from hodlr._runtime.threads import blas_threads, current_workers, use_workers

# What a factorization costs, in solves with one vector.
_BAND_COST = 2.0
_GENERAL_COST = 30.0
# Factors of a band take about this many times the memory of the matrix.
_FILL = 8
_MOST_HELPERS = 3

#: Factors, and the order of the rows and columns of their matrix.
_Ordered: TypeAlias = tuple[Factorization, Indices | None]


class _Helper:
    """A thread with the factors that it made: SuperLU frees memory only on that thread."""

    def __init__(self) -> None:
        self.pool = Threads(1)
        self.made: dict[complex, _Ordered] = {}


class ShiftedFactors:
    """Solves with ``A + p E`` for any shifts ``p``; with `definite`, for those that make it so.

    Inside a ``with`` block other threads help, and at its end all factors are freed.
    """

    #: The number of factorizations that outlast `trim`.
    KEPT = 24

    def __init__(self, pencil: Pencil, definite: bool = False) -> None:
        self._definite = definite
        self.pencil = self._ordered = pencil.banded or pencil
        self._order: Indices | None = None
        self._nbytes = _FILL * sum(matrix.nbytes for matrix in self.pencil.matrices)
        self._own: dict[complex, _Ordered] = {}
        self._helpers: list[_Helper] = []
        self._delegated: dict[complex, tuple[_Helper, Future[None]]] = {}
        # The shifts that cost no new factorization, the longest unused first.
        self._known: dict[complex, None] = {}
        is_sparse = all(isinstance(matrix, SparseMatrix) for matrix in self.pencil.matrices)
        is_band = self._is_narrow() or (definite and pencil.banded is not None)
        if is_sparse and not is_band:
            # If this gives no narrow band, it still speeds up minimum degree.
            self._reorder(narrowing_order(_sparse(self.pencil)))
            is_band = self._is_narrow()
        self._needs_order = self._is_general = is_sparse and not is_band
        #: What a factorization costs, in solves with one vector.
        self.cost = _BAND_COST if is_band else _GENERAL_COST

    def __enter__(self) -> Self:
        count = 0 if self.cost == _BAND_COST else min(current_workers() - 1, _MOST_HELPERS)
        self._helpers = [_Helper() for _ in range(count)]
        return self

    def __exit__(self, *error: object) -> None:
        for shift in list(self._known):
            self._forget(shift)
        for helper in self._helpers:
            helper.pool.shutdown(wait=False)
        self._helpers = []

    def expect(self, shifts: Iterable[complex]) -> None:
        """Start to factor for `shifts` on other threads, where that is worth it."""
        count = len(self._helpers)
        if self._needs_order or not count:
            return
        for shift in shifts:
            if shift not in self._known and fits_in_memory(4 * (count + 1) * self._nbytes):
                helper = self._helpers[len(self._delegated) % len(self._helpers)]
                self._delegated[shift] = helper, helper.pool.submit(self._help, helper, shift)
                self._known[shift] = None

    def solve(self, shift: complex, block: Array) -> Array:
        """Return ``(A + shift·E)⁻¹ block``."""
        self._known[shift] = self._known.pop(shift, None)
        factors, order = self._factors(shift)
        if order is None:
            return np.asfortranarray(factors.solve(block))
        solved = factors.solve(block.T.take(order, axis=1).T)
        result = np.empty(solved.shape, solved.dtype, order="F")
        for column, values in zip(result.T, solved.T, strict=True):
            column[order] = values
        return result

    def trim(self) -> None:
        """Forget the factors that have gone unused for longest."""
        for shift in list(self._known)[: -self.KEPT]:
            self._forget(shift)

    def _factors(self, shift: complex) -> _Ordered:
        # Rather than wait for a helper, take over what none has begun.
        for other in [shift, *self._delegated]:
            if shift not in self._delegated or self._delegated[shift][1].done():
                break
            if other in self._delegated and self._delegated[other][1].cancel():
                del self._delegated[other]
                self._own[other] = self._factorize(other)
        if shift in self._delegated:
            helper, future = self._delegated[shift]
            future.result()
            return helper.made[shift]
        if shift not in self._own:
            if not fits_in_memory(4 * self._nbytes):
                self._own.clear()
            factors, _ = self._own[shift] = self._factorize(shift)
            if self._needs_order and isinstance(factors, GeneralFactors):
                self._nbytes, self._needs_order = 24 * factors.entries, False
                self._reorder(factors.order)
        return self._own[shift]

    def _help(self, helper: _Helper, shift: complex) -> None:
        with use_workers(1), blas_threads(1):
            helper.made[shift] = self._factorize(shift)

    def _factorize(self, shift: complex) -> _Ordered:
        if not self._is_general:
            return self._ordered.factorize(shift, definite=self._definite), self._order
        a, *mass = _sparse(self._ordered)
        matrix, rest = (a + shift * mass[0], 0.0) if mass else (a, shift)
        return GeneralFactors(matrix, rest, self._definite, not self._needs_order), self._order

    def _forget(self, shift: complex) -> None:
        del self._known[shift]
        self._own.pop(shift, None)
        if shift in self._delegated:
            helper, future = self._delegated.pop(shift)
            if not future.cancel():
                helper.pool.submit(lambda: helper.made.pop(shift, None) is None)

    def _is_narrow(self) -> bool:
        return all(
            isinstance(matrix, SparseMatrix) and matrix.is_narrow
            for matrix in self._ordered.matrices
        )

    def _reorder(self, order: Indices) -> None:
        moved = [
            SparseMatrix(csr[order][:, order].sorted_indices(), matrix.hermitian)
            for csr, matrix in zip(_sparse(self._ordered), self.pencil.matrices, strict=True)
        ]
        self._ordered = Pencil(*moved)
        self._order = order if self._order is None else self._order[order]


def _sparse(pencil: Pencil) -> list[Sparse]:
    return [matrix.tosparse() for matrix in pencil.matrices]
