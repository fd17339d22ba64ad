"""What every method for ``A X + X B + Σ M X N = C`` receives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from hodlr._equation.method import Solver
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._runtime.progress import Progress


@dataclass(frozen=True)
class GeneralizedOperator:
    """The operator ``X ↦ A X + X B + Σ M X N``."""

    pair: Pair
    terms: Sequence[tuple[StructuredMatrix, StructuredMatrix]]
    #: Whether ``B = Aᴴ`` and every ``N = Mᴴ``.
    lyapunov: bool = False

    def keeps_hermitian(self, c: StructuredMatrix) -> bool:
        """Return whether the solution for `c` is Hermitian."""
        return self.lyapunov and c.hermitian

    @property
    def rank(self) -> int | None:
        """A bound on the rank of ``X ↦ Σ M X N``, if every factor is a `LowRank`."""
        total = 0
        for m, n in self.terms:
            if not (isinstance(m, LowRank) and isinstance(n, LowRank)):
                return None
            total += m.rank * n.rank
        return total


@dataclass(frozen=True)
class Inner:
    """The solvers of ``A X + X B = C`` that a method builds on. They verify their results."""

    #: Makes a solver on the user's backend; the argument is `Setting.reuse`.
    standard: Callable[[bool], Solver]
    #: Takes a `LowRank` and gives one. It keeps its work on A and B.
    low_rank: Solver
    #: Whether the choice of the standard solver's method was left open.
    is_automatic: bool
    tol: float
    progress: Progress


class GeneralizedMethod(ABC):
    """A method for ``A X + X B + Σ M X N = C`` with its own settings."""

    name: ClassVar[str]

    @abstractmethod
    def prepare(self, operator: GeneralizedOperator, inner: Inner) -> Solver:
        """Check that the method applies, and do the work that does not depend on C."""


def add(
    x: StructuredMatrix, sign: float, y: StructuredMatrix, tol: float, hermitian: bool
) -> StructuredMatrix:
    """Return ``x + sign·y`` in the more general of their two formats."""
    backend = max(x.backend, y.backend, key=lambda backend: backend.priority)
    return backend.combine([(1, x), (sign, y)], tol, hermitian=hermitian)
