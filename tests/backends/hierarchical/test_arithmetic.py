import pickle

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


@seeded
@given(seeds, sizes, sizes, ranks, dtypes, dtypes)
def test_sums_and_products_with_arrays(seed, m, n, rank, dtype, other_dtype):
    rng = np.random.default_rng(seed)
    a, a_array = pair(rng, (m, n), rank, dtype)
    b, b_array = pair(rng, (m, n), 2, other_dtype, leaf_size=5)
    x, y = random_array(rng, (n, 3), other_dtype), random_array(rng, m, other_dtype)
    assert relative_error(a - 2j * b, a_array - 2j * b_array) < CLOSE
    assert relative_error(a @ x, a_array @ x) < CLOSE
    assert relative_error(y @ a, y @ a_array) < CLOSE
    assert relative_error(a.T, a_array.T) < CLOSE
    assert a.norm() == pytest.approx(np.linalg.norm(a_array), rel=CLOSE)
    assert abs(a.inner(b) - np.vdot(a_array, b_array)) < CLOSE * a.norm() * b.norm()
    update = hodlr.LowRank(y, x[:, 0])
    assert relative_error(a + update, a_array + update.toarray()) < CLOSE


@seeded
@given(seeds, st.lists(sizes, min_size=2, max_size=5), ranks, dtypes)
def test_products_of_any_shapes(seed, chain, rank, dtype):
    rng = np.random.default_rng(seed)
    shapes = zip(chain[1:], chain, strict=False)
    matrices, arrays = zip(*(pair(rng, shape, rank, dtype) for shape in shapes), strict=True)
    product = matrices[0].backend.combine([(3, *(m.H for m in matrices))], 1e-14)
    expected = 3 * np.linalg.multi_dot([np.eye(chain[0]), *(a.conj().T for a in arrays)])
    assert relative_error(product, expected) < CLOSE


@seeded
@given(seeds, sizes, sizes, ranks, dtypes)
def test_congruence_is_stored_as_hermitian(seed, m, n, rank, dtype):
    rng = np.random.default_rng(seed)
    a, a_array = pair(rng, (m, n), rank, dtype)
    c, c_array = pair(rng, (n, n), 2, dtype, hermitian=True)
    result = a.backend.combine([(1, a, c, a.H)], 1e-14, hermitian=True)
    assert result.hermitian
    assert np.array_equal(result.diagonal().imag, np.zeros(m))
    assert relative_error(result, a_array @ c_array @ a_array.conj().T) < CLOSE


@seeded
@given(seeds, sizes, sizes, ranks, dtypes, st.integers(-20, 20))
def test_entrywise_operations(seed, m, n, rank, dtype, k):
    rng = np.random.default_rng(seed)
    a, a_array = pair(rng, (m, n), rank, dtype)
    b, b_array = pair(rng, (m, n), 2, complex, leaf_size=3)
    for result, expected in [
        (a.multiply(b) + a, a_array * b_array + a_array),
        (a.conj(), a_array.conj()),
        (a.real, a_array.real),
        (a.H.imag, -a_array.T.imag),
        (a.tril(k), np.tril(a_array, k)),
        (a.triu(k), np.triu(a_array, k)),
    ]:
        assert result.dtype == expected.dtype
        assert np.linalg.norm(result - expected) <= CLOSE * np.linalg.norm(a_array)


@seeded
@given(seeds, sizes, sizes, ranks, dtypes)
def test_entries_and_pickles(seed, m, n, rank, dtype):
    rng = np.random.default_rng(seed)
    a, array = pair(rng, (n, m), rank, dtype)
    a, array = a.H, array.conj().T
    rows, columns = rng.integers(-m, m, 9), rng.integers(-n, n, 9)
    for key in [(rows, columns), np.ix_(rows, columns), (slice(None, None, -2), 0), -1]:
        np.testing.assert_allclose(a[key], array[key], rtol=0, atol=CLOSE * a.norm())
    np.testing.assert_allclose(pickle.loads(pickle.dumps(a)), array, rtol=0, atol=CLOSE * a.norm())


@seeded
@given(seeds, sizes, ranks, dtypes, st.integers(-3, 5))
def test_integer_powers(seed, n, rank, dtype, exponent):
    a, array = pair(np.random.default_rng(seed), (n, n), rank, dtype, shift=2)
    assert relative_error(a**exponent, np.linalg.matrix_power(array, exponent)) < CLOSE


def test_cancellation_leaves_no_rank():
    a, _ = pair(np.random.default_rng(0), (200, 200), 3, float)
    assert (a - a).rank == 0
    assert ((a + a) - 3 * a).rank == 3


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_truncation_does_not_depend_on_scale(scale):
    c = hodlr.gallery.laplace(500).c
    scaled = (scale * c + c * scale).compress(1e-8)
    assert scaled.rank == c.compress(1e-8).rank
    assert scaled.norm() / scale == pytest.approx(2 * c.norm(), rel=1e-8)


def test_compress_reaches_the_rank_of_the_svd():
    x = np.arange(512.0)
    array = 1 / (1 + abs(x[:, None] - x))
    values = np.linalg.svd(array[256:, :256], compute_uv=False)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    matrix = HODLRMatrix.from_dense(array, tol=1e-14).compress(1e-6)
    assert matrix.rank == np.count_nonzero(tails > 1e-6 * tails[0])
    assert relative_error(matrix, array) < 1e-6


def test_operands_keep_the_tighter_tolerance_and_the_first_partition():
    _, array = pair(np.random.default_rng(1), (60, 60), 2, float)
    loose = HODLRMatrix.from_dense(array, tol=1e-3, partition=[[7, 3], 40, [1, 9]])
    tight = HODLRMatrix.from_dense(array, tol=1e-13, leaf_size=4)
    product = loose @ tight
    assert product.tol == 1e-13
    assert [len(b.rows) for b in product.blocks() if b.rank is None] == [7, 3, 40, 1, 9]
    assert relative_error(product, loose.toarray() @ array) < CLOSE


def test_memory_counts_shared_buffers_once():
    n, leaf = 256, 64
    symmetric = HODLRMatrix.from_dense(np.ones((n, n)), leaf_size=leaf)
    general = HODLRMatrix.from_dense(np.ones((n, n)) + np.tri(n), leaf_size=leaf)
    assert symmetric.nbytes == 8 * (n * (leaf + 1) // 2 + 2 * n)
    assert general.nbytes == 8 * (n * leaf + 4 * n)
    toeplitz = HODLRMatrix.from_toeplitz(np.ones(n), leaf_size=leaf)
    assert toeplitz.nbytes == 8 * (leaf * (leaf + 1) // 2 + 1.5 * n)


def test_factors_are_stored_only_where_they_matter():
    n = 8192
    a = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(n, n))
    inverse = HODLRMatrix.from_sparse(a, leaf_size=32).inv()
    assert inverse.nbytes < 8 * n * (32 + 2)
    assert relative_error(inverse @ (a @ np.ones(n)), np.ones(n)) < CLOSE


def test_overflow_is_an_error():
    big = 1e200 * HODLRMatrix.from_dense(np.ones((40, 40)), leaf_size=8)
    with pytest.raises(np.linalg.LinAlgError, match="overflow"):
        big @ big


def test_spy_shows_the_ranks():
    figure = pytest.importorskip("matplotlib.figure")
    matrix = HODLRMatrix.from_dense(np.tri(16), leaf_size=8)
    ax = matrix.spy(figure.Figure().subplots())
    assert [(text.get_position(), text.get_text()) for text in ax.texts] == [
        ((12, 4), "0"),
        ((4, 12), "1"),
    ]
