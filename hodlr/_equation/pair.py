"""The two sides of an equation, and what is known of their spectra."""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hodlr._matrix.arrays import adjoint
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.norms import estimate_norm
from hodlr._matrix.pencil import Pencil
from hodlr._runtime.aliases import Array
from hodlr._spectra.bounds import Separation, separate
from hodlr._spectra.extent import likely_separation


@dataclass(frozen=True)
class Pair:
    """The operator ``X ↦ A X D + E X B``. None stands for I, and formats stay as they came."""

    a: StructuredMatrix
    b: StructuredMatrix
    #: Whether ``B = Aᴴ`` and ``D = Eᴴ``, so that work on one side serves the other.
    lyapunov: bool = False
    e: StructuredMatrix | None = None
    d: StructuredMatrix | None = None
    #: Whether A commutes with E and B with D, so that ``E⁻¹A`` is Hermitian if both are.
    commutes: bool = False

    @classmethod
    def of_lyapunov(cls, a: StructuredMatrix, e: StructuredMatrix | None = None) -> "Pair":
        """Return the pair of ``A X Eᴴ + E X Aᴴ``."""
        return cls(a, a.H, True, e, None if e is None else e.H)

    @classmethod
    def of_sides(
        cls, left: Pencil, right: Pencil | None = None, *, commutes: bool = False
    ) -> "Pair":
        """Return the pair of two pencils; None stands for the adjoint of `left`."""
        other = right or left.H
        return cls(left.a, other.a, right is None, left.e, other.e, commutes)

    @cached_property
    def left(self) -> Pencil:
        """A and E."""
        return Pencil(self.a, self.e)

    @cached_property
    def right(self) -> Pencil:
        """B and D."""
        return Pencil(self.b, self.d)

    @property
    def sides(self) -> list[Pencil]:
        """The left pencil, and the right one unless it is its adjoint."""
        return [self.left] if self.lyapunov else [self.left, self.right]

    @property
    def is_standard(self) -> bool:
        """Whether the operator is ``A X + X B``."""
        return self.e is None and self.d is None

    @property
    def hermitian(self) -> bool:
        """Whether all coefficients are Hermitian."""
        return self.left.hermitian and self.right.hermitian

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of arithmetic on all coefficients."""
        return self.left.dtype if self.lyapunov else np.result_type(self.left, self.right)

    def keeps_hermitian(self, c: StructuredMatrix) -> bool:
        """Return whether the solution for `c` is Hermitian."""
        return self.lyapunov and c.hermitian

    def apply(self, x: Array) -> Array:
        """Return ``A X D + E X B`` for an array."""
        flipped, right = adjoint(x), self.right.H
        first = self.a.apply(adjoint(right.mass(flipped)))
        return np.asarray(first + self.left.mass(adjoint(right.a.apply(flipped))))

    @cached_property
    def norms(self) -> tuple[float, float]:
        """Estimates of ``‖A‖₂`` and ``‖B‖₂``."""
        first = estimate_norm(self.a)
        return first, first if self.lyapunov else estimate_norm(self.b)

    @cached_property
    def mass_norms(self) -> tuple[float, float]:
        """Estimates of ``‖E‖₂`` and ``‖D‖₂``."""
        sizes = [1.0 if side.e is None else estimate_norm(side.e) for side in self.sides]
        return sizes[0], sizes[-1]

    @cached_property
    def banded(self) -> "Pair | None":
        """The same pair as sparse matrices, if all are narrow bands."""
        bands = [side.banded for side in self.sides if side.banded]
        if len(bands) < len(self.sides):
            return None
        return self if all(map(operator.is_, bands, self.sides)) else Pair.of_sides(*bands)

    @property
    def _cheapest_sides(self) -> list[Pencil]:
        """Pencils with the spectra and fields of values of `sides`, as bands if they can be."""
        return [side.folded[0] if side.folded else side for side in self.sides]

    @cached_property
    def separation(self) -> Separation | None:
        """Where the fields of values lie, or None if no vertical line is proved to part them."""
        return separate(*self._cheapest_sides)

    @cached_property
    def likely_separation(self) -> Separation | None:
        """`separation`, or else where the spectra of sparse coefficients seem to lie."""
        if self.separation is not None or self.hermitian:
            return self.separation
        return likely_separation(*self._cheapest_sides)
