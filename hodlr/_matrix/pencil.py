"""A coefficient with its mass matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hodlr._matrix.bands import as_band
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.parts import weighted_sum
from hodlr._runtime.aliases import Array
from hodlr._runtime.errors import NotApplicableError


@dataclass(frozen=True)
class Pencil:
    """The matrices ``A + p E``, whose eigenvalues are those of ``E⁻¹A``. None stands for I."""

    a: StructuredMatrix
    e: StructuredMatrix | None = None

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.a.shape[0]

    @property
    def matrices(self) -> list[StructuredMatrix]:
        """A, and E if there is one."""
        return [self.a] if self.e is None else [self.a, self.e]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of arithmetic on both."""
        return self.a.dtype if self.e is None or self.e.dtype.kind != "c" else self.e.dtype

    @property
    def hermitian(self) -> bool:
        """Whether both matrices are Hermitian."""
        return self.a.hermitian and (self.e is None or self.e.hermitian)

    @cached_property
    def H(self) -> "Pencil":
        """The pencil of the adjoints."""
        return Pencil(self.a.H, None if self.e is None else self.e.H)

    @cached_property
    def banded(self) -> "Pencil | None":
        """The same pencil as sparse matrices, if both are narrow bands."""
        a = as_band(self.a)
        if a is None or self.e is None:
            return None if a is None else Pencil(a)
        e = as_band(self.e)
        return None if e is None else Pencil(a, e)

    def mass(self, x: Array) -> Array:
        """Return ``E x``, which is `x` itself without a mass matrix."""
        return x if self.e is None else self.e.apply(x)

    def moved(self, sign: complex, shift: complex) -> "Pencil":
        """Return the pencil with ``sign·A + shift·E`` in place of A."""
        return Pencil(weighted_sum(sign, self.a, shift, self.e), self.e)

    def factorize(self, shift: complex = 0.0, *, definite: bool = False) -> Factorization:
        """Factor ``A + shift·E``, as `StructuredMatrix.factorize` does."""
        if self.e is None:
            return self.a.factorize(shift, definite=definite)
        return self.moved(1, shift).a.factorize(definite=definite)

    def has_positive_pivots(self, shift: float) -> bool:
        """Return whether the band ``A + shift·E`` is definite."""
        try:
            return self.hermitian and bool(self.factorize(shift, definite=True))
        except NotApplicableError:
            return False
