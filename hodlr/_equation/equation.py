"""The backward error of a solution of any linear matrix equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import EPS, ROUNDING_TOL, Array
from hodlr._runtime.errors import ConvergenceError

_PROBES = 4
# Up to this many columns the probes are the identity, and the residual is exact.
_EXACT_COLUMNS = 32
# The residual matrix takes several times the memory of the solution.
_EXACT_BYTES = 64 << 20
# Errors of the size of tol add up over levels and steps.
_SLACK = 100


@dataclass(frozen=True)
class Equation:
    """The equation ``Σ alpha · L X R = C``. None stands for the identity."""

    terms: Sequence[tuple[complex, StructuredMatrix | None, StructuredMatrix | None]]
    c: StructuredMatrix
    #: ``Σ |alpha| ‖L‖₂ ‖R‖₂``
    norm: float

    def _relative(self, residual: float, x_norm: float, c_norm: float) -> float:
        return residual / (self.norm * x_norm + c_norm) if residual else 0.0

    def probed_residual(self, x: StructuredMatrix, count: int = _PROBES) -> float:
        """Estimate the relative residual from a few products with random vectors."""
        columns = x.shape[1]
        is_small = columns <= _EXACT_COLUMNS
        probes = np.eye(columns) if is_small else random_probes(columns, count, seed=1)
        rights = [right for _, _, right in self.terms if right is not None]
        images = x.apply(np.hstack([probes, *(right.apply(probes) for right in rights)]))
        plain, *others = np.hsplit(images, len(rights) + 1)
        c_image = self.c.apply(probes)
        residual: Array = -c_image
        for alpha, left, right in self.terms:
            image = plain if right is None else others.pop(0)
            residual = residual + alpha * (image if left is None else left.apply(image))
        return self._relative(frobenius(residual), frobenius(plain), frobenius(c_image))

    def residual(self, x: StructuredMatrix) -> float:
        """Return the relative residual, in the arithmetic of `x`, or from probes if it is large."""
        if x.nbytes > _EXACT_BYTES:
            return self.probed_residual(x, 4 * _PROBES)
        products = [
            (alpha, *(factor for factor in (left, x, right) if factor is not None))
            for alpha, left, right in self.terms
        ]
        difference = x.backend.combine([*products, (-1, self.c)], ROUNDING_TOL)
        return self._relative(difference.norm(), x.norm(), self.c.norm())

    def verify(self, x: StructuredMatrix, tol: float, method: str) -> None:
        """Raise `ConvergenceError` unless `x` solves a nearby equation."""
        residual = self.probed_residual(x)
        if not residual <= min(0.1, _SLACK * max(tol, 1e3 * EPS)):
            raise ConvergenceError(
                f"The {method} method lost accuracy: its relative residual is {residual:.1e} "
                f"for tol={tol:.1e}. The coefficients may be far from normal or nearly "
                'singular. Try method="direct", or a larger tol.'
            )
