"""A linear matrix equation, and how far a matrix is from solving it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlr._equation.operator import Operator
from hodlr._matrix.arrays import frobenius, matmul, random_probes
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import ROUNDING_TOL

_PROBES = 4
# Up to this many columns the probes are the identity, and the residual is exact.
_EXACT_COLUMNS = 32
# The residual matrix takes several times the memory of the solution.
_EXACT_BYTES = 64 << 20


@dataclass(frozen=True)
class Equation:
    """The equation ``operator(X) = C``."""

    operator: Operator
    c: StructuredMatrix

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solution."""
        return np.result_type(self.c.dtype, *{matrix.dtype for matrix in self.operator.matrices})

    def _residual_norms(self, x: StructuredMatrix, count: int) -> tuple[float, float, float]:
        """Return the norms of the residual, of `x` and of C, on all or on `count` vectors."""
        products, columns = self.operator.products, x.shape[1]
        rights = [right for _, _, right in products if right is not None]
        if columns <= _EXACT_COLUMNS:
            plain, residual = x.toarray(), self.c.toarray()
            others = [matmul(plain, right.toarray()) for right in rights]
        else:
            probes = random_probes(columns, count, seed=1)
            images = x.apply(np.hstack([probes, *(right.apply(probes) for right in rights)]))
            (plain, *others), residual = np.hsplit(images, len(rights) + 1), self.c.apply(probes)
        c_norm = frobenius(residual)
        for sign, left, right in products:
            image = plain if right is None else others.pop(0)
            image = image if left is None else left.apply(image)
            residual = residual - image if sign > 0 else residual + image
        return frobenius(residual), frobenius(plain), c_norm

    def probed_residual(self, x: StructuredMatrix, count: int = _PROBES) -> float:
        """Estimate the relative residual from a few products with random vectors."""
        return _relative(self.operator.rough_norm, *self._residual_norms(x, count))

    def residual_matrix(self, x: StructuredMatrix) -> StructuredMatrix:
        """Return ``C − operator(x)``, in the arithmetic of `x`."""
        products = [
            (-alpha, *(factor for factor in (left, x, right) if factor is not None))
            for alpha, left, right in self.operator.products
        ]
        hermitian = x.hermitian and self.operator.keeps_hermitian(self.c)
        return x.backend.combine([*products, (1, self.c)], ROUNDING_TOL, hermitian=hermitian)

    def residual(self, x: StructuredMatrix) -> float:
        """Return the relative residual, from probes if `x` is large."""
        if x.nbytes > _EXACT_BYTES:
            return self.probed_residual(x, 4 * _PROBES)
        residual = self.residual_matrix(x).norm()
        return _relative(self.operator.norm, residual, x.norm(), self.c.norm())


def _relative(norm: float, residual: float, x_norm: float, c_norm: float) -> float:
    return residual / (norm * x_norm + c_norm) if residual else 0.0
