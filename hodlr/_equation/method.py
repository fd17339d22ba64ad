"""What every method for ``A X + X B = C`` receives and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias

from hodlr._equation.pair import Pair
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._runtime.aliases import DEFAULT_TOL, ROUNDING_TOL
from hodlr._runtime.progress import Progress


@dataclass(frozen=True)
class Setting:
    """Where and how well a method works."""

    backend: Backend
    tol: float = DEFAULT_TOL
    progress: Progress = field(default_factory=Progress)
    #: Whether several right-hand sides will follow, so that work on A and B is worth keeping.
    reuse: bool = False

    def exact(self, matrix: StructuredMatrix) -> StructuredMatrix:
        """Return input data on the backend. Their errors would be amplified, so none is made."""
        return self.backend.convert(matrix, ROUNDING_TOL)

    def working_tol(self, condition: float) -> float:
        """Return the tolerance for a quantity whose errors `condition` can amplify.

        It stops at the default tolerance: below that, rounding errors take over.
        """
        return max(self.tol / condition, min(self.tol, DEFAULT_TOL))


class Solution(NamedTuple):
    """A solution on the setting's backend, and the steps that it took."""

    x: StructuredMatrix
    iterations: int


#: Takes a nonzero right-hand side of any format.
Solver: TypeAlias = Callable[[StructuredMatrix], Solution]


class Method(ABC):
    """A method for ``A X + X B = C`` with its own settings."""

    name: ClassVar[str]

    @abstractmethod
    def prepare(self, pair: Pair, setting: Setting) -> Solver:
        """Check that the method applies, and do the work that depends on A and B alone."""
