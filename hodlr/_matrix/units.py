"""Units for the rows and columns of a matrix in which they have like sizes, found from products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hodlr._matrix.arrays import random_probes
from hodlr._runtime.aliases import Array

#: Units are found only roughly, so a matrix is truncated more finely in them.
UNITS_MARGIN = 8
_PROBES = 4
#: The least spread that counts. The probes alone spread a million equal rows by about 2⁷.
GRADED = 2.0**10
# A line within this many bits of the typical one counts as typical.
_TYPICAL_BITS = 5
_SWEEPS = 12
# So many entries take less time to read than to probe.
_READ_ENTRIES = 2048
# The product of two units stays in range.
_MOST_BITS = 500
_HUGE = float(np.finfo(float).max)


class Units(NamedTuple):
    """Powers of two, for the matrix ``diag(rows) · M · diag(columns)``."""

    rows: Array
    columns: Array

    @classmethod
    def ones(cls, shape: tuple[int, int]) -> "Units":
        """Return the units that change nothing."""
        rows = np.ones(shape[0])
        return cls(rows, rows if shape[0] == shape[1] else np.ones(shape[1]))

    def inverse(self) -> "Units":
        """Return the units that undo these."""
        rows = 1 / self.rows
        return Units(rows, rows if self.columns is self.rows else 1 / self.columns)


class Products(NamedTuple):
    """A matrix that is known through its products. A Hermitian one has no `adjoint`."""

    shape: tuple[int, int]
    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array] | None

    @classmethod
    def of(cls, matrix: Any) -> "Products":
        """Return those of a structured matrix."""
        return cls(matrix.shape, matrix.apply, None if matrix.hermitian else matrix.H.apply)

    def sizes(self, side: int, weights: Array | None = None) -> Array:
        """Estimate the norms of the rows (0) or the columns (1), given the other side's weights."""
        probes = random_probes(self.shape[1 - side], _PROBES, seed=5)
        apply = (side and self.adjoint) or self.apply
        with np.errstate(all="ignore"):
            images = apply(probes if weights is None else weights[:, None] * probes)
        return np.asarray(np.fmin(abs(np.asfortranarray(images)).max(axis=1), _HUGE))

    def evening(self, side: int, weights: Array | None = None) -> Array:
        """Return the powers of two that take these `sizes` to about 1."""
        return _powers(-_bits(self.sizes(side, weights)))


def _bits(sizes: Array) -> Array:
    """Return binary logarithms, in which typical and zero sizes all have the median's."""
    bits = np.log2(sizes, where=sizes > 0, out=np.full(sizes.size, np.nan))
    typical = np.round(np.median(bits[sizes > 0])) if sizes.any() else 0.0
    return np.where(abs(bits - typical) > _TYPICAL_BITS, bits, typical)


def _powers(bits: Array) -> Array:
    return np.asarray(np.exp2(np.round(bits).clip(-_MOST_BITS, _MOST_BITS)))


def is_spread(sizes: Array) -> bool:
    """Return whether the nonzero `sizes` differ by orders of magnitude."""
    return bool(sizes.max(initial=0) / GRADED > sizes.min(where=sizes > 0, initial=np.inf))


def is_graded(matrix: Products) -> bool:
    """Return whether some rows, or some columns, dwarf others."""
    sides = (0,) if matrix.adjoint is None else (0, 1)
    return 0 not in matrix.shape and any(is_spread(matrix.sizes(side)) for side in sides)


def is_even(matrix: Any) -> bool:
    """Return whether a structured matrix is not graded."""
    if matrix.shape[0] * matrix.shape[1] <= _READ_ENTRIES and not is_spread(abs(matrix.toarray())):
        return True
    return not is_graded(Products.of(matrix))


def diagonal_units(diagonal: Array) -> Units:
    """Return the congruence that takes `diagonal` to about 1; for a definite matrix, the best."""
    units = _powers(-_bits(abs(diagonal)) / 2)
    return Units(units, units)


def evened_units(matrix: Products, units: Units) -> Units:
    """Let each row and each column give way by half, as in Ruiz's iteration."""
    for _ in range(_SWEEPS):
        moved = [
            _powers(np.log2(own) - _bits(own * matrix.sizes(side, units[1 - side])) / 2)
            for side, own in enumerate(units[: 1 if matrix.adjoint is None else 2])
        ]
        units, old = Units(moved[0], moved[-1]), units
        if all(map(np.array_equal, units, old)):
            break
    return Units(units.rows, units.rows) if np.array_equal(*units) else units


def _spread(matrix: Products, units: Units) -> float:
    """Return how many bits the norms of the rows and columns span in `units`."""
    sizes = np.concatenate([units[k] * matrix.sizes(k, units[1 - k]) for k in (0, 1)])
    return float(np.ptp(np.log2(sizes[sizes > 0]))) if sizes.any() else 0.0


def likely_units(matrix: Products, diagonal: Array) -> list[Units]:
    """Return those of three guesses that even out a matrix which is not Hermitian, the best first.

    They take the diagonal to 1 by the rows, the columns or both. Sweeps can miss such units.
    """
    if matrix.adjoint is None or matrix.shape[0] != matrix.shape[1]:
        return []
    whole, ones = _powers(-_bits(abs(diagonal))), np.ones(diagonal.size)
    guesses = diagonal_units(diagonal), Units(whole, ones), Units(ones, whole)
    ranked = sorted((_spread(matrix, guess), k) for k, guess in enumerate(guesses))
    return [guesses[k] for spread, k in ranked if spread <= 3 * _TYPICAL_BITS]


def equilibrating_units(matrix: Products, diagonal: Array | None = None) -> Units:
    """Return units in which all rows and columns have about the norm 1.

    They are equal if the matrix is Hermitian. The search starts from `diagonal`, if it is known.
    """
    start = Units.ones(matrix.shape)
    if diagonal is not None and matrix.shape[0] == matrix.shape[1]:
        start = diagonal_units(diagonal)
        if likely := likely_units(matrix, diagonal):
            return evened_units(matrix, likely[0])
    shared = evened_units(matrix, start)
    if matrix.adjoint is None:
        return shared
    rows, columns = matrix.evening(0), matrix.evening(1)
    others = Units(rows, matrix.evening(1, rows)), Units(matrix.evening(0, columns), columns)

    # Of two equilibrations, the one with the larger determinant leaves fewer entries negligible.
    def volume(units: Units) -> float:
        sizes = units.rows * matrix.sizes(0, units.columns)
        typical = np.log2(sizes[sizes > 0]).mean() if sizes.any() else 0
        return float(sum(np.log2(own).mean() for own in units) - typical)

    best = max(others, key=volume)
    return best if volume(best) > volume(shared) + _TYPICAL_BITS / max(matrix.shape) else shared
