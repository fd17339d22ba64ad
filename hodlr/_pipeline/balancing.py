"""New units for the states, in powers of two, in which the coefficients are evenly scaled.

They make the logarithms of each matrix's entries as equal as least squares can (Ward, 1981).
Unlike an iteration on row norms, that gives the same matrices from any units, on a chain too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from hodlr._equation.equation import Equation
from hodlr._equation.operator import Side
from hodlr._matrix.arrays import random_probes
from hodlr._matrix.inputs import as_matrix
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.pencil import Pencil
from hodlr._runtime.aliases import Array, Indices

# All in bits. An entry stands out if it is this much larger than its row and column need be.
_OUTSTANDING = 2
# The range of the mass matrix's diagonal, and the deviation of the rows of C, that suggest units.
_UNEVEN_MASS = 8
_UNEVEN_ROWS = 3
# Entries this far below the typical one do no harm, and lose their weight.
_NEGLIGIBLE = 8
_REWEIGHTINGS = 3
_LARGEST_POWER = 200
# Up to this size the entries of any format are read.
_FORMED_SIZE = 1024


class Balanced(NamedTuple):
    """An equation for Y, where ``X = diag(rows) · Y · diag(columns)``."""

    equation: Equation
    rows: Array
    columns: Array
    #: Whether it is evidently better scaled. Convection looks like a change of units too.
    is_better: bool


class _Entries(NamedTuple):
    rows: Indices
    columns: Indices
    logs: Array


def _values(matrix: StructuredMatrix) -> Array | None:
    """Return the matrix as a sparse or dense array, if that is affordable."""
    sparse = matrix.tosparse()
    if sparse is None and (matrix.backend.name == "dense" or matrix.shape[0] <= _FORMED_SIZE):
        return matrix.toarray()
    return sparse


def _entries(values: Array) -> _Entries:
    found = scipy.sparse.coo_array(abs(values))
    found.eliminate_zeros()
    return _Entries(found.row.astype(np.intp), found.col.astype(np.intp), np.log2(found.data))


def _is_lopsided(matrix: StructuredMatrix) -> bool:
    """Return whether an entry is far larger than its row and column are in any units."""
    values = None if matrix.hermitian else _values(matrix)
    if values is None:
        return False
    roots = np.sqrt(abs(values))
    mutual = (roots * roots.T).max(axis=1)
    if isinstance(roots, np.ndarray):
        scales = mutual**0.25
        return bool((roots > (2 ** (_OUTSTANDING / 2) * scales)[:, None] * scales).any())
    scales, found = mutual.toarray().ravel() ** 0.25, roots.tocoo()
    return bool(
        (found.data > 2 ** (_OUTSTANDING / 2) * scales[found.row] * scales[found.col]).any()
    )


def _unevenness(c: StructuredMatrix) -> float:
    """Return the standard deviation of the sizes of the nonzero rows."""
    columns = c.shape[1]
    sizes = abs(c.toarray() if columns <= 32 else c.apply(random_probes(columns, 3))).max(axis=1)
    logs = np.log2(sizes[sizes > 0])
    return float(logs.std()) if logs.size and logs.max() - logs.min() > _UNEVEN_ROWS else 0.0


def may_need_balancing(equation: Equation) -> bool:
    """Return whether the data show signs of mixed units. This costs little."""
    for index, (pencil, _) in enumerate(equation.operator.sides):
        if any(map(_is_lopsided, pencil.matrices)):
            return True
        if pencil.e is not None:
            masses = abs(pencil.e.diagonal())
            if masses.max() > 2**_UNEVEN_MASS * masses.min():
                return True
        c = equation.c.H if index else equation.c
        if not pencil.hermitian and _unevenness(c) > _UNEVEN_ROWS:
            return True
    return False


def _potentials(graphs: Sequence[_Entries], nodes: int) -> Array:
    """Return the u that makes ``log + u[column] − u[row]`` most nearly constant in each graph."""
    rows, columns, logs = map(np.concatenate, zip(*graphs, strict=True))
    edges, owners = (
        np.arange(logs.size),
        np.repeat(range(len(graphs)), [g.logs.size for g in graphs]),
    )
    signs, ends = np.repeat([1.0, -1.0], logs.size), (np.tile(edges, 2), np.append(columns, rows))
    incidence = scipy.sparse.csr_array((signs, ends), shape=(logs.size, nodes))
    data = np.column_stack([logs, owners[:, None] == np.arange(len(graphs))])
    weights = np.ones((logs.size, 1))
    for _ in range(_REWEIGHTINGS):
        weighted = incidence.multiply(weights).T.tocsr()
        laplacian = (weighted @ incidence).tocsc()
        laplacian.indices, laplacian.indptr = np.intc(laplacian.indices), np.intc(laplacian.indptr)
        parts = connected_components(laplacian, directed=False)[1]
        grounds = np.bincount(np.unique(parts, return_index=True)[1], minlength=nodes)
        laplacian.setdiag(laplacian.diagonal() + grounds)
        if laplacian.nnz > nodes * nodes / 8:
            solved = np.linalg.solve(laplacian.toarray(), -(weighted @ data))
        else:
            solved = scipy.sparse.linalg.splu(laplacian, "MMD_AT_PLUS_A").solve(-(weighted @ data))
        # Each graph's constant is unknown too.
        left = data + incidence @ solved
        gram = left[:, 1:].T @ (weights * left)
        constants = np.linalg.solve(gram[:, 1:] + 1e-6 * np.eye(len(graphs)), gram[:, 0])
        mix = np.append(1, -constants)
        misfit = left @ mix
        if misfit.min(initial=0) > -_NEGLIGIBLE:
            break
        weights = np.exp2(np.clip(misfit + _NEGLIGIBLE / 2, -20, 0))[:, None]
    powers = np.round(solved @ mix)
    powers -= np.round(np.bincount(parts, powers) / np.bincount(parts))[parts]
    return np.asarray(powers.clip(-_LARGEST_POWER, _LARGEST_POWER))


def _stands_out(graph: _Entries, before: Array, after: Array) -> bool:
    """Return whether balancing removes an outstanding entry, and brings no larger one."""
    moved = graph.logs + after[graph.columns] - before[graph.rows]
    tops = np.full((2, before.size), -np.inf)
    np.maximum.at(tops[0], graph.rows, moved)
    np.maximum.at(tops[1], graph.columns, moved)
    excess = graph.logs - (tops[0, graph.rows] + tops[1, graph.columns]) / 2
    return bool(excess.size and excess.max() >= _OUTSTANDING > moved.max() - graph.logs.max())


def _rescaled(matrix: StructuredMatrix, rows: Array, columns: Array) -> StructuredMatrix:
    moved = matrix._rescaled(rows, rows if np.array_equal(rows, columns) else columns)
    # It may have become Hermitian.
    is_plain = not moved.hermitian and moved.backend.name in ("dense", "sparse")
    return as_matrix(_values(moved), "A balanced matrix") if is_plain else moved


def _balanced_side(side: Side) -> tuple[Side, Array, Array, bool]:
    """Return ``P⁻¹ · side · Q``, the diagonals of ``P⁻¹`` and Q, and whether that is better."""
    pencil, factors = side
    size, ones = pencil.size, np.ones(pencil.size)
    values = [_values(matrix) for matrix in (*(pencil.banded or pencil).matrices, *factors)]
    if any(part is None for part in values[: len(pencil.matrices)]):
        return side, ones, ones, False
    graphs = [_entries(part) for part in values if part is not None]
    if pencil.e is None:
        before = after = _potentials(graphs, size)
    else:
        both = _potentials([g._replace(columns=g.columns + size) for g in graphs], 2 * size)
        before, after = both[:size], both[size:]
        if pencil.hermitian:
            before = -(after := np.floor((after - before) / 2))
        after = after - np.round(np.median(after - before)) * (not pencil.hermitian)
    is_better = np.ptp(after - before) > _UNEVEN_MASS or (
        not pencil.hermitian and any(_stands_out(graph, before, after) for graph in graphs)
    )
    p, q = np.exp2(-before), np.exp2(after)
    moved = Pencil(*(_rescaled(matrix, p, q) for matrix in pencil.matrices))
    return (moved, [_rescaled(matrix, p, q) for matrix in factors]), p, q, bool(is_better)


def balanced(equation: Equation) -> Balanced | None:
    """Return the equation in balanced units, or None if they are its own."""
    operator, c = equation.operator, equation.c
    if all(pencil.e is None and pencil.hermitian for pencil, _ in operator.sides):
        return None
    sides, ps, qs, gains = zip(*map(_balanced_side, operator.sides), strict=True)
    if all(np.ptp(np.log2(scales)) < _OUTSTANDING for scales in (*ps, *qs)):
        return None
    moved = c._rescaled(ps[0], ps[-1])
    is_better = any(gains) or (
        _unevenness(moved) + _unevenness(moved.H) + 2 < _unevenness(c) + _unevenness(c.H)
    )
    return Balanced(Equation(operator.with_sides(sides), moved), qs[0], qs[-1], is_better)
