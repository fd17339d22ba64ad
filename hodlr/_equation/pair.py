"""The two coefficients of an equation, and what is known of their spectra."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hodlr._matrix.bands import as_band
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.norms import estimate_norm
from hodlr._runtime.errors import SingularError
from hodlr._spectra.bounds import Separation, separate


@dataclass(frozen=True)
class Pair:
    """The operator ``X ↦ A X + X B``. The matrices keep the format in which they came."""

    a: StructuredMatrix
    b: StructuredMatrix
    #: Whether ``B = Aᴴ``, so that work on A serves B.
    lyapunov: bool = False

    @classmethod
    def of_lyapunov(cls, a: StructuredMatrix) -> "Pair":
        """Return the pair ``(A, Aᴴ)``."""
        return cls(a, a.H, True)

    @property
    def hermitian(self) -> bool:
        """Whether both coefficients are Hermitian."""
        return self.a.hermitian and self.b.hermitian

    @property
    def dtype(self) -> np.dtype[np.float64 | np.complex128]:
        """The type of arithmetic on both."""
        return np.result_type(self.a.dtype, self.b.dtype)

    def keeps_hermitian(self, c: StructuredMatrix) -> bool:
        """Return whether the solution for `c` is Hermitian."""
        return self.lyapunov and c.hermitian

    @cached_property
    def norms(self) -> tuple[float, float]:
        """Estimates of ``‖A‖₂`` and ``‖B‖₂``."""
        first = estimate_norm(self.a)
        return first, first if self.lyapunov else estimate_norm(self.b)

    @cached_property
    def banded(self) -> "Pair | None":
        """The same pair as sparse matrices, if both are narrow bands."""
        a = as_band(self.a)
        b = None if a is None else a.H if self.lyapunov else as_band(self.b)
        if a is None or b is None:
            return None
        return Pair(a, b, self.lyapunov)

    @cached_property
    def separation(self) -> Separation | None:
        """Where the fields of values lie, or None if no vertical line parts those of A and −B."""
        cheapest = self.banded or self
        return separate(cheapest.a, None if self.lyapunov else cheapest.b)


def singular_equation() -> SingularError:
    """Return the error for coefficients whose spectra meet."""
    return SingularError(
        "The equation is singular to working precision: an eigenvalue of A is minus an "
        "eigenvalue of B (of Aᴴ in a Lyapunov equation), so there is no unique solution. "
        "Check the signs and the boundary conditions, or shift A."
    )
