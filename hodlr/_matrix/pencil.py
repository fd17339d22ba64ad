"""A coefficient with its mass matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hodlr._matrix.bands import as_band
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.parts import shifted
from hodlr._matrix.registry import get_backend
from hodlr._runtime.aliases import ROUNDING_TOL, Array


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
        if self.e is None or shift == 0:
            return Pencil(shifted(self.a, sign, shift), self.e)
        backend = max(self.a.backend, self.e.backend, key=lambda backend: backend.priority)
        if isinstance(self.a, LowRank) != isinstance(self.e, LowRank) and backend.name == "sparse":
            backend = get_backend("hodlr")
        hermitian = self.hermitian and sign.imag == 0 and shift.imag == 0
        terms = [(sign, self.a), (shift, self.e)]
        return Pencil(backend.combine(terms, ROUNDING_TOL, hermitian=hermitian), self.e)

    def factorize(self, shift: complex = 0.0, *, definite: bool = False) -> Factorization:
        """Factor ``A + shift·E``, as `StructuredMatrix.factorize` does."""
        if self.e is None:
            return self.a.factorize(shift, definite=definite)
        return self.moved(1, shift).a.factorize(definite=definite)
