"""Factors of a sparse pencil for any shifts, from one analysis of its pattern."""

from hashlib import blake2b
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hodlr._elimination.frontal import Fronts
from hodlr._formats.sparse_factors import GeneralFactors
from hodlr._matrix.factorization import Factorization, not_definite
from hodlr._runtime.aliases import Array, Indices, Sparse
from hodlr._runtime.memory import require_memory

# An order that fills the rows to no more than this many times their entries cannot gain much.
_LITTLE_FILL = 2

# A, E, their adjoints and their sums mostly have one pattern.
_in_use: WeakValueDictionary[bytes, Fronts] = WeakValueDictionary()


def symmetric_pattern(matrices: list[Sparse]) -> Sparse:
    """Return positive entries on the diagonal, and wherever a matrix or its transpose has one."""
    pattern = sum((m != 0 for m in matrices), scipy.sparse.eye_array(matrices[0].shape[0]))
    pattern = scipy.sparse.csr_array(pattern + pattern.T).sorted_indices()
    pattern.indices, pattern.indptr = (x.astype(np.intc) for x in (pattern.indices, pattern.indptr))
    return pattern


def _sparing_order(pattern: Sparse) -> Indices:
    """Return an order with little fill: that of a band, or else by minimum degree."""
    order = np.asarray(reverse_cuthill_mckee(pattern, symmetric_mode=True), np.intp)
    moved = pattern[order][:, order]
    reach = np.arange(order.size) - np.minimum.reduceat(moved.indices, moved.indptr[:-1])
    if 2 * reach.sum() <= _LITTLE_FILL * pattern.nnz:
        return order
    # SciPy gives this order only with factors, so take those that drop all but the diagonal.
    moved.setdiag(8.0 * order.size)
    options = {"permc_spec": "MMD_AT_PLUS_A", "panel_size": 1, "options": {"SymmetricMode": True}}
    try:
        places = scipy.sparse.linalg.spilu(moved.T, 1.0, 1.0, "basic", **options).perm_c
    except (RuntimeError, SystemError):
        raise MemoryError("There is no memory to order a sparse matrix.") from None
    return np.asarray(order[np.argsort(places)])


class FrontalFactors(Factorization):
    """``L D U``, in the order of `fronts`."""

    def __init__(self, fronts: Fronts, factors: Array) -> None:
        super().__init__(fronts.order.size, factors.dtype)
        self._fronts, self._factors = fronts, factors

    def solve_block(self, b: Array, adjoint: bool) -> Array:
        """Return ``M⁻¹ b`` or ``M⁻ᴴ b``."""
        return self._fronts.solve(self._factors, b, adjoint)


class Analysis:
    """The sparse matrices A and E, laid out for elimination. Without E it is the identity."""

    def __init__(self, matrices: list[Sparse]) -> None:
        pattern, self._matrices = symmetric_pattern(matrices), matrices
        key = blake2b(pattern.indptr.tobytes() + pattern.indices.tobytes()).digest()
        self.fronts = _in_use.get(key) or Fronts(pattern, _sparing_order(pattern))
        _in_use[key], rows, columns = self.fronts, self.fronts.rows, self.fronts.columns
        dtype = np.result_type(*(matrix.dtype for matrix in matrices))
        self._values = [
            np.array([m[rows, columns], m[columns, rows]], dtype, order="F") for m in matrices
        ]

    def unpivoted(self, shift: complex, definite: bool) -> Factorization | None:
        """Return the factors of ``A + shift·E``, or None if they need pivoting."""
        fronts, (a, *mass) = self.fronts, self._values
        require_memory(
            (2 * fronts.entries + fronts.scratch) * np.result_type(a, shift).itemsize,
            f"The factorization of a sparse matrix of order {fronts.order.size}",
            "Free some memory, or use a smaller model.",
        )
        factors = fronts.factor(a, mass[0] if mass else None, shift, definite)
        if factors is None and definite:
            raise not_definite()
        return None if factors is None else FrontalFactors(fronts, factors)

    def factorize(self, shift: complex, definite: bool) -> Factorization:
        """Factor ``A + shift·E``, as `StructuredMatrix.factorize` does."""
        a, *mass = self._matrices
        return self.unpivoted(shift, definite) or GeneralFactors(
            a + shift * (mass[0] if mass else scipy.sparse.eye_array(a.shape[0]))
        )
