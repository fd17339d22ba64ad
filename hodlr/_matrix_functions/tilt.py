"""A diagonal similarity that takes the transient growth out of an exponential."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from hodlr._formats.bands import as_band
from hodlr._formats.sparse import SparseMatrix
from hodlr._linalg.potentials import Graph, potentials
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array

# The logarithm of the largest ratio of two units.
_WIDEST = 690.0


class Tilt(NamedTuple):
    """``D⁻¹ M D`` for ``D = diag(exp(logs))``. Its field of values lies to the left of `top`."""

    matrix: StructuredMatrix
    logs: Array
    top: float


def best_tilt(matrix: StructuredMatrix) -> Tilt | None:
    """Return the tilt with the least bound ``cond(D) · exp(top)`` on the exponential.

    D is a power of the similarity that balances the matrix, or else rises steadily along
    the diagonal. None means that the matrix is not sparse, or that no tilt helps.
    """
    sparse = (as_band(matrix) or matrix).tosparse()
    if sparse is None:
        return None
    diagonal, size = sparse.diagonal(), matrix.shape[0]
    graph = Graph.of(sparse - scipy.sparse.diags_array(diagonal))
    rows, columns, sizes = graph.rows, graph.columns, np.exp2(graph.logs)
    if rows.size == 0:
        return None

    def top(logs: Array) -> float:
        """Gershgorin's bound for the Hermitian part."""
        tilted = sizes * np.exp(logs[columns] - logs[rows]) / 2
        radii = np.bincount(rows, tilted, size) + np.bincount(columns, tilted, size)
        return float((diagonal.real + radii).max())

    def best_along(direction: Array) -> tuple[float, Array]:
        unit = (direction - (direction.max() + direction.min()) / 2) / (np.ptp(direction) or 1)
        found = scipy.optimize.minimize_scalar(
            lambda spread: np.arcsinh(abs(spread) + top(spread * unit)),
            bounds=(-_WIDEST, _WIDEST),
            options={"xatol": 0.1},
        )
        return found.fun, found.x * unit

    directions = potentials([graph], size), np.arange(float(size))
    logs = min(map(best_along, directions), key=lambda pair: pair[0])[1]
    if np.ptp(logs) < 1:
        return None
    return Tilt(SparseMatrix(sparse)._rescaled(np.exp(-logs), np.exp(logs)), logs, top(logs))
