"""The banded backend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlr._matrix.interface import Backend, StructuredMatrix, Term
from hodlr._matrix.low_rank import LowRank, low_rank_factors
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL
from hodlr.backends.banded._accumulator import DEFAULT_BUDGET, Accumulator, checked_budget
from hodlr.backends.banded._band import Band, widest
from hodlr.backends.banded._cg import start_cg
from hodlr.backends.banded._conversion import to_band
from hodlr.backends.banded._matrix import BandedMatrix
from hodlr.backends.banded._products import add_product, product_width


@dataclass(frozen=True)
class BandedBackend(Backend):
    """Band storage, for banded data and well-conditioned equations.

    Results lose the outer diagonals that the tolerance can spare.

    Parameters
    ----------
    budget : int
        The most bytes that one band may take, also before it is truncated; 2 GB by default.
        Work that is predicted to need more raises `StructureLostError`. A method holds a
        few bands at a time.

    Examples
    --------
    >>> import hodlr
    >>> backend = hodlr.BandedBackend(budget=10**8)
    >>> hodlr.solve_lyapunov([[1, 0], [0, 2]], [[2, 0], [0, 2]], backend=backend)
    <BandedMatrix 2x2 float64, Hermitian, bandwidth (0, 0)>
    """

    budget: int = DEFAULT_BUDGET
    name = "banded"
    priority = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", checked_budget(self.budget))

    def convert(self, matrix: StructuredMatrix, tol: float = DEFAULT_TOL) -> BandedMatrix:
        if not isinstance(matrix, BandedMatrix):
            return BandedMatrix._adopt(to_band(matrix, tol, self.budget), tol, self.budget)
        if matrix.backend == self:
            return matrix
        return BandedMatrix._adopt(matrix._band, matrix.tol, self.budget)

    def combine(
        self, terms: Sequence[Term], tol: float = DEFAULT_TOL, *, hermitian: bool = False
    ) -> BandedMatrix:
        shape = terms[0][1].shape[0], terms[0][-1].shape[1]
        is_complex = any(np.iscomplexobj(part) for term in terms for part in term)
        dtype = np.complex128 if is_complex else np.float64
        total = Accumulator(shape, dtype, hermitian, self.budget, "A sum of products")
        reduced = [self._reduced(term) for term in terms]
        widths = [
            product_width(bands[0].width, bands[1].width) if len(bands) == 2 else bands[0].width
            for _, bands in reduced
        ]
        total.reserve(widest(*widths))
        for alpha, bands in reduced:
            if len(bands) == 2:
                add_product(total, alpha, *bands)
            else:
                total.add_band(alpha, *bands)
        return BandedMatrix._adopt(total.finish(tol), tol, self.budget)

    def fused(self, operation: str) -> Any:
        return start_cg if operation == "cg" else None

    def _reduced(self, term: Term) -> tuple[complex, list[Band]]:
        """Return `term` as a multiple of one band or of a product of two."""
        factors = low_rank_factors(term)
        alpha, *matrices = term if factors is None else (1, LowRank(*factors))
        bands = [self.convert(matrix, ROUNDING_TOL)._band for matrix in matrices]
        while len(bands) > 2:
            left, right = bands[:2]
            shape, dtype = (
                (left.shape[0], right.shape[1]),
                np.result_type(left.data, right.data, alpha),
            )
            partial = Accumulator(shape, dtype, False, self.budget, "A product")
            add_product(partial, alpha, left, right)
            alpha, bands[:2] = 1, [partial.finish(EPS / 4)]
        return alpha, bands
