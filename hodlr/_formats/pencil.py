"""A coefficient with its mass matrix."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from hodlr._elimination.banded import eliminate
from hodlr._formats.accurate import AccurateFactors, RoundedSparse, padded_band, rearranged
from hodlr._formats.bands import as_band, is_band, narrowing_order
from hodlr._formats.frontal import Analysis
from hodlr._formats.low_rank import LowRank
from hodlr._formats.parts import weighted_sum
from hodlr._formats.sparse import SparseMatrix
from hodlr._formats.sparse_factors import BandFactors
from hodlr._formats.updated import UpdatedBackend, UpdatedFactors, UpdatedMatrix
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array, Indices

# A shift this much smaller than the diagonal loses digits that an error estimate would show.
_DROWNING = 200


class Bands(NamedTuple):
    """A, E and what rounding took from them, with entry ``(i, j)`` at ``[width + i − j, j]``."""

    a: Array
    e: Array | None
    a_tail: Array | None
    e_tail: Array | None


class Projector(Protocol):
    """The left spectral projector on the finite eigenvalues of a pencil with a singular E."""

    def __call__(self, block: Array) -> Array:
        """Return the projected block."""

    @property
    def H(self) -> "Projector":
        """That of the adjoint pencil, which is the adjoint of the right projector."""


@dataclass(frozen=True)
class Pencil:
    """The matrices ``A + p E``, whose eigenvalues are those of ``E⁻¹A``. None stands for I."""

    a: StructuredMatrix
    e: StructuredMatrix | None = None
    #: With this, the pencil stands for its part on the range of the projector.
    finite: Projector | None = field(default=None, kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pencil, (self.a, self.e)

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
        if self.hermitian:
            return self
        return Pencil(self.a.H, self.e and self.e.H, finite=self.finite and self.finite.H)

    @cached_property
    def banded(self) -> "Pencil | None":
        """The same pencil as sparse matrices, if both are narrow bands."""
        if all(map(is_band, self.matrices)):
            return self
        a = as_band(self.a)
        if a is None or self.e is None:
            return None if a is None else Pencil(a)
        e = as_band(self.e)
        return None if e is None else Pencil(a, e, finite=self.finite)

    def mass(self, x: Array) -> Array:
        """Return ``E x``, which is `x` itself without a mass matrix."""
        return x if self.e is None else self.e.apply(x)

    def moved(self, sign: complex, shift: complex) -> "Pencil":
        """Return the pencil with ``sign·A + shift·E`` in place of A."""
        if sign == 1 and shift == 0:
            return self
        return Pencil(weighted_sum(sign, self.a, shift, self.e), self.e, finite=self.finite)

    @cached_property
    def bands(self) -> Bands | None:
        """The band storage, of one width and dtype, if both matrices are sparse bands."""
        given = [matrix for matrix in self.matrices if is_band(matrix)]
        if len(given) < len(self.matrices):
            return None
        width = max(1, *(max(matrix.bandwidth) for matrix in given))
        a, e = given[0], None if self.e is None else given[1]
        tails = (m.tail if isinstance(m, RoundedSparse) else None for m in (a, e))
        arrays: Any = (m and padded_band(m, width, self.dtype) for m in (a, e, *tails))
        return Bands(*arrays)

    def _accurate_factors(self, shift: float) -> AccurateFactors:
        assert self.bands is not None
        return AccurateFactors(eliminate(self.bands, shift), self.hermitian)

    @cached_property
    def _largest_quotient(self) -> float:
        """The largest ``A[i, i] / E[i, i]``, with its sign; 0 unless these are bands."""
        if self.bands is None or not isinstance(self.a, SparseMatrix) or not self.a.is_narrow:
            return 0.0
        a, e = (1.0 if x is None else x[len(x) // 2].real for x in self.bands[:2])
        quotients = np.divide(a, e, out=np.zeros(self.size), where=e != 0)
        return float(quotients[np.abs(quotients).argmax()])

    def drowns(self, shift: complex) -> bool:
        """Return whether double precision would lose much of a real `shift` in a definite band."""
        return bool(shift) and not shift.imag and self._largest_quotient / shift.real > _DROWNING

    @cached_property
    def analysis(self) -> Analysis | None:
        """The layout for elimination, if both matrices are sparse."""
        sparse = [matrix for matrix in self.matrices if isinstance(matrix, SparseMatrix)]
        if len(sparse) < len(self.matrices):
            return None
        return sparse[0].analysis if self.e is None else Analysis([m.tosparse() for m in sparse])

    @cached_property
    def parts(self) -> "tuple[Pencil, list[LowRank]]":
        """The pencil without the terms of low rank that its matrices keep apart, and those."""
        if not any(isinstance(matrix, UpdatedMatrix) for matrix in self.matrices):
            return self, []
        if any(m.tosparse() is None for m in self.matrices if not isinstance(m, UpdatedMatrix)):
            return self, []
        both = [UpdatedBackend().convert(matrix) for matrix in self.matrices]
        return Pencil(*(m.base for m in both)), [m.update for m in both]

    def with_updates(self, factors: Factorization, shift: complex) -> Factorization:
        """Return the factors of ``A + shift·E``, given those of its first part."""
        updates = self.parts[1]
        if not updates:
            return factors
        u = np.hstack([weight * own.u for weight, own in zip((1, shift), updates, strict=False)])
        return UpdatedFactors(factors, LowRank(u, np.hstack([own.v for own in updates])))

    def factorize(self, shift: complex = 0.0, *, definite: bool = False) -> Factorization:
        """Factor ``A + shift·E``, as `StructuredMatrix.factorize` does.

        A shift that `drowns` is added in twofold precision.
        """
        if self.parts[1] and not definite:
            return self.with_updates(self.parts[0].factorize(shift), shift)
        if self.drowns(shift):
            factors = self._accurate_factors(shift.real)
            if factors.is_stable and (factors.pivots[0].real > 0 or not definite):
                return factors
        if self.e is None or shift == 0:
            return self.a.factorize(shift, definite=definite)
        if self.bands is not None and self.bands.e is not None:
            width = len(self.bands.a) // 2
            return BandFactors(self.bands.a + shift * self.bands.e, (width, width), 0.0, definite)
        if self.analysis is not None:
            return self.analysis.factorize(shift, definite)
        return self.moved(1, shift).a.factorize(definite=definite)

    def has_positive_pivots(self, shift: float) -> bool:
        """Return whether elimination in the band ``A + shift·E`` meets only positive real parts.

        That proves a Hermitian band definite, and one that is so after a diagonal scaling.
        """
        return bool((self._accurate_factors(shift).pivots.real > 0).all())

    @cached_property
    def folded(self) -> "tuple[Pencil, Indices] | None":
        """The pencil as bands, and the order that makes it so, as for periodic ends."""
        if self.banded is not None:
            return self.banded, np.arange(self.size)
        sparse = [matrix.tosparse() for matrix in self.matrices]
        if any(csr is None for csr in sparse):
            return None
        order = narrowing_order(sparse)
        moved = Pencil(*(rearranged(m, lambda csr: csr[order][:, order]) for m in self.matrices))
        return None if moved.bands is None else (moved, order)
