import numpy as np
import pytest
import scipy.sparse
from hodlr_cases import dtypes, pair, ranks, seeded, seeds, sizes
from hypothesis import given
from hypothesis import strategies as st
from references import random_array, relative_error

import hodlr
from hodlr import HODLRMatrix

CLOSE = 1e-12
# On aarch64, NumPy warns of any complex determinant.
slogdet = np.errstate(all="ignore")(np.linalg.slogdet)


@pytest.mark.parametrize("kind", ["lu", "cholesky", "qr"])
@seeded
@given(seeds, sizes, sizes, ranks, dtypes)
def test_factors_solve_and_give_the_determinant(kind, seed, n, columns, rank, dtype):
    rng = np.random.default_rng(seed)
    a, array = pair(rng, (n, n), rank, dtype, hermitian=kind == "cholesky", shift=1.5)
    if kind != "cholesky":
        # Swaps inside the first leaf make the pivoting work.
        array = array[[*range(min(n, 4))[::-1], *range(4, n)]]
        a = HODLRMatrix.from_dense(array, leaf_size=a.leaf_size, tol=a.tol)
    factors = getattr(a, kind)()
    b, b_array = pair(rng, (n, columns), 2, complex)
    for rhs in (b, b_array):
        assert relative_error(factors.solve(rhs), np.linalg.solve(array, b_array)) < CLOSE
        expected = np.linalg.solve(array.conj().T, b_array)
        assert relative_error(factors.solve(rhs, adjoint=True), expected) < CLOSE
    assert isinstance(factors.solve(b), HODLRMatrix)
    np.testing.assert_allclose(factors.slogdet(), slogdet(array), atol=1e-11)
    if kind == "cholesky":
        assert relative_error(factors.l, np.linalg.cholesky(array)) < CLOSE
        return
    left, right = (factors.l, factors.u) if kind == "lu" else (factors.q, factors.r)
    assert relative_error(left @ right, array) < CLOSE
    assert not np.tril(right, -1).any()
    if kind == "qr":
        assert relative_error(left.H @ left, np.eye(n)) < CLOSE


@seeded
@given(seeds, sizes, ranks, dtypes, st.booleans(), st.sampled_from([-2, 0, 2]))
def test_inverse_and_determinant(seed, n, rank, dtype, hermitian, shift):
    rng = np.random.default_rng(seed)
    a, array = pair(rng, (n, n), rank, dtype, hermitian=hermitian, shift=shift)
    close = CLOSE * np.linalg.cond(array)
    assert relative_error(a.inv(), np.linalg.inv(array)) < close
    assert a.inv().hermitian == a.hermitian
    np.testing.assert_allclose(a.slogdet(), slogdet(array), atol=100 * close)


@pytest.mark.parametrize("diagonal", [0.0, 1e-13, 1e-7])
def test_singular_diagonal_blocks_with_low_ranks(diagonal):
    n = 1002  # Swaps of neighbours, some of which straddle two blocks.
    swaps = np.arange(n - 1) % 2 == 0
    diagonals = [2.0 * swaps, np.full(n, diagonal), 1.0 * swaps]
    sparse = scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1])
    a = HODLRMatrix.from_sparse(sparse, leaf_size=16)
    x = random_array(np.random.default_rng(0), n)
    assert relative_error(a.solve(sparse @ x), x) < CLOSE
    assert relative_error(a.inv(), np.linalg.inv(sparse.toarray())) < CLOSE
    np.testing.assert_allclose(a.slogdet(), slogdet(sparse.toarray()))
    if diagonal == 0:
        with pytest.raises(hodlr.NotApplicableError, match="qr"):
            a.lu()


@pytest.mark.parametrize("n", [256, pytest.param(4096, marks=pytest.mark.large)])
def test_inverse_of_the_block_swap(n):
    swap = scipy.sparse.eye_array(n, k=n // 2) + scipy.sparse.eye_array(n, k=-n // 2)
    assert relative_error(HODLRMatrix.from_sparse(swap).inv(), swap.toarray()) < CLOSE


@pytest.mark.parametrize("n", [40, 400])
def test_singular_matrices_are_refused(n):
    neumann = hodlr.gallery.laplace(n).a.toarray()
    neumann[0, 0] = neumann[-1, -1] = neumann[0, 0] / 2
    for array in (np.ones((n, n)), np.zeros((n, n)), neumann):
        a = HODLRMatrix.from_dense(array, leaf_size=16)
        with pytest.raises(hodlr.SingularError):
            a.inv()
        with pytest.raises(hodlr.SingularError):
            a.solve(np.ones(n))
    assert HODLRMatrix.from_dense(np.zeros((n, n)), leaf_size=16).slogdet() == (0, -np.inf)


def test_cholesky_refuses_what_is_not_definite():
    for array in (np.diag([1.0, 1, -1]), np.eye(3) + np.tri(3)):
        with pytest.raises(hodlr.NotApplicableError, match="positive definite"):
            HODLRMatrix.from_dense(array, leaf_size=1).cholesky()


def test_factors_need_a_square_matrix():
    with pytest.raises(ValueError, match="square"):
        HODLRMatrix.from_dense(np.ones((3, 4))).qr()


@pytest.mark.parametrize("leaf_size", [7, 8, 9, 45, 300])
@pytest.mark.parametrize("columns", [1, 5, 60])
def test_leaves_of_any_size_solve_few_and_many_columns(leaf_size, columns):
    rng = np.random.default_rng(0)
    array = rng.standard_normal((2 * leaf_size, 2 * leaf_size)) / leaf_size**0.5
    array += 4 * np.kron(np.eye(2), np.eye(leaf_size)[::-1])
    b = rng.standard_normal((len(array), columns))
    matrix = hodlr.HODLRMatrix.from_dense(array, leaf_size=leaf_size, tol=1e-15)
    factors = matrix.lu()
    assert relative_error(factors.solve(b), np.linalg.solve(array, b)) < 1e-13
    assert relative_error(factors.solve(b, adjoint=True), np.linalg.solve(array.T, b)) < 1e-13
    assert relative_error(matrix.inv(), np.linalg.inv(array)) < 1e-13
