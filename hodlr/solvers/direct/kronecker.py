"""A small equation as one linear system."""

from dataclasses import dataclass

import numpy as np

from hodlr._equation.equation import dense_matrix
from hodlr._equation.method import GeneralizedMethod, Inner, Solution, Solver
from hodlr._equation.operator import Operator
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.solving import best_inverse
from hodlr._runtime.errors import SingularError, singular_equation

#: With so many entries in X, the system takes about a second.
MOST_UNKNOWNS = 3600


@dataclass(frozen=True)
class Kronecker(GeneralizedMethod):
    """The last resort. It takes any terms, and unlike a Schur form keeps each entry's own scale."""

    backend: Backend
    name = "direct"

    def prepare(self, operator: Operator, inner: Inner) -> Solver:
        rows, columns = operator.given.a.shape[0], operator.given.b.shape[0]
        blocks = (
            np.kron(
                sign * (np.eye(rows) if left is None else left.toarray()),
                np.eye(columns) if right is None else right.toarray().T,
            )
            for sign, left, right in operator.products
        )
        try:
            inverse = best_inverse(dense_matrix(np.asarray(sum(blocks)), False))
        except SingularError:
            raise singular_equation() from None
        if inverse.is_singular:
            raise singular_equation()
        before, after = inverse.units or (1.0, 1.0)

        def solve(c: StructuredMatrix) -> Solution:
            x = after * inverse.factors.solve(before * c.toarray().ravel())
            dense = dense_matrix(x.reshape(c.shape), operator.keeps_hermitian(c))
            return Solution(self.backend.convert(dense, inner.tol), 0)

        return solve
