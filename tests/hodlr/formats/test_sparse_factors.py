"""Sparse matrices whose pattern alone makes them singular."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from equations import tridiagonal
from references import relative_error

import hodlr
from hodlr._formats.sparse_factors import GeneralFactors

SIDE = 50
LINE = tridiagonal(SIDE, -1.0, 2.0, -1.0)
GRID = scipy.sparse.csr_array(scipy.sparse.kronsum(LINE, LINE))
INSIDE = np.pad(np.ones((SIDE - 2, SIDE - 2)), 1).ravel()
CLAMPED = scipy.sparse.csr_array(scipy.sparse.diags_array(INSIDE) @ GRID)
ONES = np.ones(SIDE**2)


def singular_patterns():
    yield CLAMPED
    yield CLAMPED.T
    yield 0 * GRID
    # No row or column is empty, but all boundary rows share one column.
    edge = np.flatnonzero(INSIDE == 0)
    yield CLAMPED + scipy.sparse.coo_array((ONES[edge], (edge, 0 * edge + 777)), GRID.shape)


@pytest.mark.parametrize("matrix", list(singular_patterns()))
@pytest.mark.parametrize("factor", [1, 1j])
def test_a_singular_pattern_is_not_a_lack_of_memory(matrix, factor):
    matrix = scipy.sparse.csr_array(factor * matrix)
    with pytest.raises(hodlr.SingularError):
        GeneralFactors(matrix, 0.0, definite=False)
    with pytest.raises(hodlr.NotApplicableError):
        GeneralFactors(matrix, 0.0, definite=True)
    x = GeneralFactors(matrix, 9.0, definite=False).solve(ONES[:, None])[:, 0]
    assert relative_error(matrix @ x + 9 * x, ONES) < 1e-14


def test_rows_that_crowd_into_too_few_columns():
    rng = np.random.default_rng(0)
    for _ in range(100):
        a, k = np.eye(60) + rng.random((60, 60)) * (rng.random((60, 60)) < 0.1), rng.integers(2, 30)
        a[:k] = 0
        a[:k, : k - 1] = rng.random((k, k - 1))
        with pytest.raises(hodlr.SingularError):
            GeneralFactors(scipy.sparse.csr_array(rng.permutation(a)), 0.0, definite=False)


def test_zeros_on_the_diagonal_are_no_fault():
    matrix = GRID[np.random.default_rng(0).permutation(SIDE**2)]
    x = GeneralFactors(matrix, 0.0, definite=False).solve((matrix @ ONES)[:, None])
    assert relative_error(x[:, 0], ONES) < 1e-12


def test_empty_rows_in_a_coefficient_keep_the_solve_sparse():
    x, info = hodlr.solve_sylvester(CLAMPED, GRID, hodlr.LowRank(ONES, ONES), full_output=True)
    assert info.method != "direct"
    # CLAMPED has the ones in its null space.
    row = scipy.sparse.linalg.spsolve(GRID, ONES)
    assert (x - hodlr.LowRank(ONES, row)).norm() < 1e-10 * x.norm()


def test_empty_rows_in_a_mass_matrix_are_named():
    with pytest.raises(hodlr.SingularError, match="E is singular"):
        hodlr.solve_lyapunov(GRID, hodlr.LowRank(ONES, ONES), e=CLAMPED)
