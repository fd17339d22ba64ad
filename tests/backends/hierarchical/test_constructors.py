import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hodlr_cases import LEAF, dtypes, ranks, seeded, seeds, sizes, structured_array
from hypothesis import given
from references import random_array, relative_error
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hodlr
from hodlr import HODLRMatrix

TOL = 1e-12


@seeded
@given(seeds, sizes, sizes, ranks, dtypes)
def test_every_constructor_matches_its_array(seed, m, n, rank, dtype):
    rng = np.random.default_rng(seed)
    array = structured_array(rng, (m, n), rank, dtype)
    sparse = scipy.sparse.csr_array(array * (rng.random((m, n)) < 0.1))
    u, v = random_array(rng, (m, 3), dtype), random_array(rng, (n, 3))
    x, y, column, row = np.arange(m), np.arange(n), u[:, 0], v[:, 0]
    options = {"leaf_size": LEAF}
    for matrix, expected in [
        (HODLRMatrix.from_dense(array, **options), array),
        (HODLRMatrix.from_sparse(sparse, **options), sparse.toarray()),
        (HODLRMatrix.from_low_rank(u, v, **options), u @ v.T),
        (HODLRMatrix.from_function(lambda i, j: array[i, j], x, y, **options), array),
        (HODLRMatrix.from_operator(aslinearoperator(array), **options), array),
        (HODLRMatrix.from_cauchy(x + 1j, y, **options), 1 / (x[:, None] + 1j + y)),
        (HODLRMatrix.from_toeplitz(column, row, **options), scipy.linalg.toeplitz(column, row)),
    ]:
        assert matrix.dtype == expected.dtype
        assert relative_error(matrix, expected) < TOL


KERNELS = {
    "diagonal": lambda x, y: 3.0 * (x == y),
    "compact": lambda x, y: np.maximum(0, 1 - abs(x - y) / 0.02) ** 2,
    "box": lambda x, y: abs(x - y) < 0.01,
    "narrow": lambda x, y: np.exp(-(((x - y) / 1e-3) ** 2)),
    "wide": lambda x, y: np.exp(-(((x - y) / 0.1) ** 2)),
    "exponential": lambda x, y: np.exp(-abs(x - y)),
    "sum": lambda x, y: x + y,
    "log": lambda x, y: np.log(1e-6 + abs(x - y)),
    "wave": lambda x, y: np.exp(60j * x * y),
    "one-sided": lambda x, y: np.exp(-abs(x - y)) + np.maximum(y - x - 0.7, 0) ** 9,
    "periodic": lambda x, y: np.exp(-((np.sin(np.pi * (x - y)) / 1e-2) ** 2)),
    "constant": lambda x, y: 2,
}
POINTS = {
    "uniform": np.linspace(0, 1, 1500),
    "repeated": np.repeat(np.sort(np.random.default_rng(0).random(300)), 5),
}


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_from_function_meets_its_tolerance(kernel, points):
    f, x = KERNELS[kernel], POINTS[points]
    expected = f(x[:, None], x[None, :]) + np.zeros((x.size, x.size))
    assert relative_error(HODLRMatrix.from_function(f, x, tol=1e-10), expected) < 1e-10


def test_diagonal_kernel_has_the_right_determinant():
    matrix = HODLRMatrix.from_function(KERNELS["diagonal"], POINTS["uniform"])
    assert matrix.rank == 0
    assert matrix.slogdet() == (1, pytest.approx(1500 * np.log(3)))


def test_from_function_samples_a_small_part():
    count = 0

    def f(x, y):
        nonlocal count
        count += x.size * y.size
        return np.log1p(abs(x - y))

    x = np.linspace(0, 1, 20000)
    matrix = HODLRMatrix.from_function(f, x)
    assert matrix.hermitian
    assert count < 0.05 * x.size**2
    expected = scipy.linalg.matmul_toeplitz(np.log1p(x), np.cos(9 * x))
    assert relative_error(matrix @ np.cos(9 * x), expected) < 1e-11


@pytest.mark.parametrize("kernel", ["exponential", "narrow"])
def test_unsorted_points_are_right_and_named(kernel):
    f, x = KERNELS[kernel], np.random.default_rng(1).random(1200)
    with pytest.warns(UserWarning, match="not sorted"):
        matrix = HODLRMatrix.from_function(f, x)
    assert relative_error(matrix, f(x[:, None], x)) < TOL


def test_a_few_close_pairs_among_unsorted_points_are_found():
    x = np.random.default_rng(2).random(1200)
    expected = np.exp(-(((x[:, None] - x) / 2e-6) ** 2))
    matrix = HODLRMatrix.from_function(lambda s, t: np.exp(-(((s - t) / 2e-6) ** 2)), x)
    assert matrix.rank > 0
    assert relative_error(matrix, expected) < TOL


@pytest.mark.parametrize(("m", "n"), [(1500, 1500), (1100, 1200)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_large_toeplitz_blocks_go_through_the_fft(m, n, phase):
    column, row = phase / (1 + np.arange(m)), (1.0 + np.arange(n)) ** -2.5
    matrix = HODLRMatrix.from_toeplitz(column, row)
    assert matrix.rank < 30 + abs(m - n)
    assert relative_error(matrix, scipy.linalg.toeplitz(column, row)) < TOL


def test_from_operator_needs_few_products():
    c, count = hodlr.gallery.laplace(4096).c, 0

    def product(x):
        nonlocal count
        count += 1
        return c @ x

    matrix = HODLRMatrix.from_operator(LinearOperator(c.shape, product, product, dtype=float))
    assert matrix.hermitian
    assert count < 500
    assert (matrix - c).norm() < TOL * c.norm()


def test_from_operator_notices_a_wrong_or_missing_adjoint():
    array = np.tri(64)
    with pytest.raises(hodlr.ConvergenceError, match="adjoint"):
        HODLRMatrix.from_operator(LinearOperator((64, 64), array.dot, array.dot), leaf_size=8)
    with pytest.raises(TypeError, match="rmatvec"):
        HODLRMatrix.from_operator(LinearOperator((64, 64), array.dot), leaf_size=8)


def test_a_rectangular_partition_is_kept():
    array = np.arange(120.0).reshape(10, 12)
    matrix = HODLRMatrix.from_dense(array, partition=([3, 7], [8, 4]))
    leaves = [(len(b.rows), len(b.columns)) for b in matrix.blocks() if b.rank is None]
    assert leaves == [(3, 8), (7, 4)]
    assert relative_error(matrix @ matrix.H, array @ array.T) < TOL


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: HODLRMatrix.from_dense([[np.nan]]), ValueError, "NaN"),
        (lambda: HODLRMatrix.from_dense([1.0]), ValueError, "2-D"),
        (lambda: HODLRMatrix.from_dense([[1]], tol=0), ValueError, "tol"),
        (lambda: HODLRMatrix.from_dense([[1]], leaf_size=0), ValueError, "leaf_size"),
        (lambda: HODLRMatrix.from_dense(np.eye(4), partition=[1, 2]), ValueError, "covers"),
        (lambda: HODLRMatrix.from_sparse(np.eye(2)), TypeError, "sparse"),
        (lambda: HODLRMatrix.from_cauchy([1, 2], [-2]), ValueError, "infinite"),
        (lambda: HODLRMatrix.from_function(lambda x, y: np.inf + x, [1]), ValueError, "infinity"),
        (lambda: HODLRMatrix.from_function(lambda x, y: np.ones(3), [1, 2]), ValueError, "shape"),
        (lambda: HODLRMatrix(np.eye(2)), TypeError, "from_dense"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_multiple_of_the_identity_stores_each_leaf_size_once():
    matrix = HODLRMatrix.from_sparse(2.5 * scipy.sparse.eye_array(1001))
    assert np.array_equal(matrix.toarray(), 2.5 * np.eye(1001))
    assert matrix.nbytes == 8 * (125 * 126 + 126 * 127) // 2
