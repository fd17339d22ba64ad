"""The spectral projectors of a pencil whose E is singular."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from hodlr._formats.pencil import Pencil
from hodlr._formats.sparse import SparseMatrix
from hodlr._matrix.arrays import adjoint, frobenius
from hodlr._matrix.inputs import adopt_array
from hodlr._matrix.solving import best_inverse
from hodlr._runtime.aliases import EPS, Array, Sparse
from hodlr._runtime.errors import SingularError
from hodlr._runtime.lazy import lazy

# Projectors of a larger norm leave too few digits.
_LARGEST_NORM = 1e4
_SCALING_STEPS = 4


def unsupported(what: str) -> SingularError:
    """Return the error for a large pencil that is neither of the two kinds."""
    return SingularError(
        f"E is singular, and this large equation cannot be projected: {what}. That takes a LowRank "
        "right-hand side and sparse matrices with E = diag(E₁, 0) in some order, of index 1 (A₂₂ "
        "is nonsingular) or of index 2 in the Stokes form (A₂₂ = 0)."
    )


class SparseProjector:
    """The `Projector` of a sparse pencil of index 1, or of index 2 in the Stokes form."""

    def __init__(self, a: Sparse, e: Sparse) -> None:
        self._a, self._e = a, e
        rows, columns = (abs(e).sum(axis=axis) == 0 for axis in (1, 0))
        if not 0 < rows.sum() == columns.sum():
            raise unsupported("the empty rows and columns of E do not account for its null space")
        on_rows, on_columns = (scipy.sparse.diags_array(1.0 * mask) for mask in (rows, columns))
        is_stokes = not abs(on_rows @ a @ on_columns).sum()
        self._rows, self._fixed = rows[:, None], (columns != is_stokes)[:, None]
        # The scale keeps the units of E out of the condition number.
        coupling = a @ on_columns + is_stokes * (on_rows @ a)
        weight = frobenius(e.data) / (frobenius(coupling.data) or 1)
        saddle = scipy.sparse.csr_array(e + weight * coupling)
        saddle.eliminate_zeros()
        try:
            self._inverse, self._weight = (
                best_inverse(SparseMatrix(saddle.sorted_indices())),
                weight,
            )
            is_singular = self._inverse.is_singular
        except SingularError:
            is_singular = True
        if is_singular and is_stokes:
            raise unsupported("the constraints are dependent, or the index is higher than 2")
        if is_singular:
            raise unsupported("E₁ or A₂₂ is singular, so the index is higher than 1")

    def __call__(self, block: Array) -> Array:
        if (forced := self._rows * block).any():
            block = block - self._a @ (self._fixed * self._inverse.solve(self._weight * forced))
        return np.asarray(self._e @ self._inverse.solve(~self._rows * block))

    @lazy
    def H(self) -> "SparseProjector":
        other = SparseProjector(*(m.conj().T.tocsr() for m in (self._a, self._e)))
        other.H = self
        return other


class DenseProjectors(NamedTuple):
    """Both projectors, and a pencil with the same A whose infinite eigenvalues became stable."""

    left: Array
    right: Array
    regular: Pencil


def _even_units(a: Array, e: Array) -> tuple[Array, Array]:
    """Return powers of two that even the rows and columns of E, or of A where E has none."""
    units = [np.ones(len(a)), np.ones(len(a))]
    for step in range(2 * _SCALING_STEPS):
        of_a, of_e = (abs(units[0][:, None] * m * units[1]).max(axis=1 - step % 2) for m in (a, e))
        # Rounding noise is no entry to be scaled up.
        is_own = of_e > len(a) * EPS**1.5 * of_e.max()
        sizes = np.where(is_own, of_e, of_a / (np.median(of_a[is_own]) or 1) if is_own.any() else 1)
        units[step % 2] /= np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))))
    return units[0], units[1]


def _infinite_subspace(a: Array, e: Array) -> Array:
    """Return the limit of Wong's sequence: all that E takes into the image under A of the last."""
    basis, rest, least = a[:, :0], e, 10 * len(a) * EPS * frobenius(e)
    while True:
        _, values, vectors = np.linalg.svd(rest)
        if np.count_nonzero(values <= least) <= basis.shape[1]:
            return basis
        basis = adjoint(vectors[values <= least])
        image, values, _ = np.linalg.svd(a @ basis, full_matrices=False)
        if not values[-1] > len(a) * EPS * frobenius(a):
            raise _singular_pencil()
        rest = e - image @ (adjoint(image) @ e)
        least = max(least, 10 * len(a) * EPS * frobenius(e) * frobenius(a) / values[-1])


def _singular_pencil() -> SingularError:
    return SingularError(
        "The pencil (A, E) is singular, or its finite eigenvalues are too near the infinite ones "
        "to be told apart, so it cannot be projected. Check for dependent constraints."
    )


def dense_projectors(pencil: Pencil, discrete: bool, factor: float = 1.0) -> DenseProjectors:
    """Return the projectors of a small pencil of any index, by decisions on ranks.

    A `factor` changes nothing but the rounding errors.
    """
    assert pencil.e is not None
    given, mass = pencil.a.toarray(), pencil.e.toarray()
    rows, columns = _even_units(given, mass)
    rows = factor * rows
    a, e = (rows[:, None] * m * columns for m in (given, mass))
    z, y = _infinite_subspace(a, e), _infinite_subspace(adjoint(a), adjoint(e))
    core = adjoint(y) @ a @ z
    if z.shape != y.shape or np.linalg.matrix_rank(core) < len(core):
        raise _singular_pencil()
    inverse = z @ np.linalg.solve(core, adjoint(y))
    if max(np.linalg.norm(m, 2) for m in (a @ inverse, inverse @ a)) > _LARGEST_NORM:
        raise _singular_pencil()
    inverse, eye = columns[:, None] * inverse * rows, np.eye(len(a))
    right = eye - inverse @ given
    rate = 0.3719 if discrete else -0.7319 * frobenius(a) / (frobenius(e) or 1)
    regular = mass @ right + given @ (eye - right) / rate
    return DenseProjectors(
        eye - given @ inverse, right, Pencil(pencil.a, adopt_array(regular, False))
    )
