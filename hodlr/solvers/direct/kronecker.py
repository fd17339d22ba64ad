"""A small equation with extra terms as one linear system."""

from dataclasses import dataclass

import numpy as np

from hodlr._equation.method import GeneralizedMethod, Inner, Solution, Solver
from hodlr._equation.operator import Operator
from hodlr._matrix.arrays import hermitian_part
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.errors import SingularError, singular_equation

#: With so many entries in X, the system takes about a second.
MOST_UNKNOWNS = 3600


@dataclass(frozen=True)
class Kronecker(GeneralizedMethod):
    """The last resort where the terms so outweigh A and B that GMRES gains nothing by them."""

    name = "direct"

    def prepare(self, operator: Operator, inner: Inner) -> Solver:
        rows, columns = operator.given.a.shape[0], operator.given.b.shape[0]
        # Its solutions show the format that is wanted.
        standard = inner.standard(operator.pair, False)
        blocks = (
            np.kron(
                np.eye(rows) if left is None else left.toarray(),
                np.eye(columns) if right is None else right.toarray().T,
            )
            for _, left, right in operator.products
        )
        system = adopt_array(np.asarray(sum(blocks)), False)

        def solve(c: StructuredMatrix) -> Solution:
            backend, hermitian = standard(c).x.backend, operator.keeps_hermitian(c)
            try:
                x = system.solve(c.toarray().ravel()).reshape(c.shape)
            except SingularError:
                raise singular_equation() from None
            dense = adopt_array(hermitian_part(x) if hermitian else x, hermitian)
            return Solution(backend.convert(dense, inner.tol), 0)

        return solve
