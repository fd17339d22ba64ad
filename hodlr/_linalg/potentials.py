"""Least squares on the graph of a matrix, for the logarithms of diagonal scalings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from hodlr._runtime.aliases import Array, Indices, Sparse

# Entries this many bits below the typical one do no harm, and lose their weight.
_NEGLIGIBLE = 8
_REWEIGHTINGS = 3


class Graph(NamedTuple):
    """The nonzero entries of a matrix, with the binary logarithms of their sizes."""

    rows: Indices
    columns: Indices
    logs: Array

    @classmethod
    def of(cls, values: Array | Sparse) -> "Graph":
        """Return the graph of an array or a sparse matrix."""
        found = scipy.sparse.coo_array(abs(values))
        found.eliminate_zeros()
        return cls(found.row.astype(np.intp), found.col.astype(np.intp), np.log2(found.data))


def _incidence(graphs: Sequence[Graph], nodes: int) -> Sparse:
    rows, columns, _ = map(np.concatenate, zip(*graphs, strict=True))
    ends = np.tile(np.arange(rows.size), 2), np.append(columns, rows)
    return scipy.sparse.csr_array((np.repeat([1.0, -1.0], rows.size), ends), (rows.size, nodes))


def _with_short_indices(matrix: Sparse) -> Sparse:
    csc = matrix.tocsc()
    csc.indices, csc.indptr = np.intc(csc.indices), np.intc(csc.indptr)
    return csc


def _solve(laplacian: Sparse, diagonal: Array, b: Array) -> Array:
    matrix = _with_short_indices(laplacian + scipy.sparse.diags_array(diagonal))
    if matrix.nnz > diagonal.size**2 / 8:
        return np.linalg.solve(matrix.toarray(), b)
    return np.asarray(scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A").solve(b))


def potentials(graphs: Sequence[Graph], nodes: int) -> Array:
    """Return the u that makes ``log + u[column] − u[row]`` most nearly constant in each graph.

    Its mean is zero on each connected part.
    """
    incidence, logs = _incidence(graphs, nodes), np.concatenate([g.logs for g in graphs])
    owners = np.repeat(np.eye(len(graphs)), [g.logs.size for g in graphs], axis=0)
    data, weights = np.column_stack([logs, owners]), np.ones((logs.size, 1))
    for _ in range(_REWEIGHTINGS):
        weighted = incidence.multiply(weights).T.tocsr()
        laplacian = _with_short_indices(weighted @ incidence)
        parts = connected_components(laplacian, directed=False)[1]
        grounds = np.bincount(np.unique(parts, return_index=True)[1], minlength=nodes)
        solved = _solve(laplacian, grounds.astype(float), -(weighted @ data))
        # Each graph's constant is unknown too.
        left = data + incidence @ solved
        gram = left[:, 1:].T @ (weights * left)
        constants = np.linalg.solve(gram[:, 1:] + 1e-6 * np.eye(len(graphs)), gram[:, 0])
        mix = np.append(1, -constants)
        misfit = left @ mix
        if misfit.min(initial=0) > -_NEGLIGIBLE:
            break
        weights = np.exp2(np.clip(misfit + _NEGLIGIBLE / 2, -20, 0))[:, None]
    u = solved @ mix
    return np.asarray(u - np.round(np.bincount(parts, u) / np.bincount(parts))[parts])


def smoothed(graphs: Sequence[Graph], values: Array, length: float) -> Array:
    """Return the averages of `values` over about `length` edges. NaN stands for no value."""
    incidence, is_known = _incidence(graphs, values.size), ~np.isnan(values)
    laplacian = incidence.T @ incidence
    weights = (laplacian.diagonal() + 1) / length**2 * np.where(is_known, 1, 1e-9)
    return _solve(laplacian, weights, weights * np.nan_to_num(values))
