import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from references import random_array, relative_error

import hodlr
from hodlr import BandedBackend, BandedMatrix

DTYPES = pytest.mark.parametrize("dtype", [float, complex])
# Rows, columns, lower and upper bandwidth. None marks a Hermitian matrix.
LAYOUTS = [
    (1, 1, 0, 0),
    (1, 9, 0, 8),
    (9, 1, 8, 0),
    (7, 7, 0, 2),
    (40, 25, 20, 3),
    (25, 400, 2, 300),
    (300, 300, 299, 299),
    (400, 400, 90, 70),
    (400, 400, 90, None),
    (1100, 1100, 4, None),
]


def band_array(rows, columns, lower, upper, dtype=float, seed=0):
    array = random_array(np.random.default_rng(seed), (rows, columns), dtype)
    if upper is None:
        array, upper = array + array.conj().T, lower
    return np.triu(np.tril(array, upper), -lower)


@DTYPES
@pytest.mark.parametrize("layout", LAYOUTS)
def test_holds_the_entries_of_its_source(layout, dtype):
    array = band_array(*layout, dtype)
    rows, columns, lower, upper = layout
    rng = np.random.default_rng(1)
    for m in (
        BandedMatrix.from_dense(array),
        BandedMatrix.from_sparse(scipy.sparse.coo_array(array)),
    ):
        assert m.bandwidth == (lower, lower if upper is None else upper)
        assert m.nbytes == (lower + (upper or 0) + 1) * min(rows, columns) * array.itemsize
        assert_array_equal(m.toarray(), array)
    assert_array_equal(m.tosparse().toarray(), array)
    assert_array_equal(m.H.toarray(), array.conj().T)
    assert_array_equal(m.T.toarray(), array.T)
    assert_array_equal((2j * m).toarray(), 2j * array)
    assert_array_equal(pickle.loads(pickle.dumps(m.H)).toarray(), array.conj().T)
    i, j = rng.integers(rows, size=50), rng.integers(columns, size=50)
    for key in (i, j), np.ix_(i, j), np.s_[rows // 3 :, : columns // 2], np.s_[::-2, -1]:
        assert_array_equal(m[key], array[key])
    for offset in -rows, -3, 0, 1, 500:
        assert_array_equal(m.diagonal(offset), array.diagonal(offset))
    for order in "fro", 1, np.inf:
        assert m.norm(order) == pytest.approx(np.linalg.norm(array, order), rel=1e-13)
    other = band_array(rows, columns, 2, 1, complex, seed=2)
    assert m.inner(BandedMatrix.from_dense(other)) == pytest.approx(
        np.vdot(array, other), rel=1e-11
    )


@DTYPES
@pytest.mark.parametrize("layout", LAYOUTS)
def test_multiplies_arrays_on_either_side(layout, dtype):
    array = band_array(*layout, dtype)
    m, rng = BandedMatrix.from_dense(array), np.random.default_rng(1)
    for count, kind in (1, float), (3, complex), (20, float), (0, float):
        x, y = (random_array(rng, (size, count), kind) for size in array.shape)
        assert relative_error(m @ y, array @ y) < 1e-14
        assert relative_error(x.T @ m, x.T @ array) < 1e-14


@pytest.mark.parametrize("seed", range(60))
def test_combines_random_sums_of_products(seed):
    rng = np.random.default_rng(seed)
    sizes = [1, 5, 130, 300, 1030] if seed % 10 == 0 else [1, 5, 130, 300]
    rows, columns = rng.choice(sizes, 2).tolist()

    def factor(m, n):
        lower, upper = rng.choice([0, 1, 7, 60, 400], 2)
        upper = None if m == n and rng.random() < 0.4 else upper
        return band_array(m, n, lower, upper, rng.choice([float, float, complex]), rng)

    terms, exact = [], 0
    for count in rng.integers(3, size=2):
        chain = [rows, *rng.choice(sizes, count), columns]
        arrays = [factor(*chain[k : k + 2]) for k in range(count + 1)]
        alpha = [1, -0.5, 2j][rng.integers(3)]
        terms.append((alpha, *map(BandedMatrix.from_dense, arrays)))
        exact = exact + alpha * np.linalg.multi_dot([*arrays, np.eye(columns)])
    result = BandedBackend().combine(terms, 1e-15)
    assert result.dtype == exact.dtype
    assert relative_error(result, exact) < 1e-14


@DTYPES
@pytest.mark.parametrize("width", [2, 80])
def test_a_hermitian_sum_stores_one_triangle(width, dtype):
    a, x = band_array(400, 400, width, 3, dtype), band_array(400, 400, 70, None, dtype)
    left, middle = BandedMatrix.from_dense(a), BandedMatrix.from_dense(x)
    terms = [(1j, left, middle), (-1j, middle, left.H), (2, left, middle, left.H)]
    result = BandedBackend().combine(terms, hermitian=True)
    assert result.nbytes == (result.bandwidth[0] + 1) * 400 * 16
    assert_array_equal(result.toarray(), result.toarray().conj().T)
    assert relative_error(result, 1j * a @ x - 1j * x @ a.conj().T + 2 * a @ x @ a.conj().T) < 1e-14


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150, 1e-290, 1e290])
def test_truncation_drops_what_the_tolerance_spares_and_no_more(scale):
    steps = np.arange(200)
    array = 0.5 ** abs(steps[:, None] - steps)
    for tol, width in (1e-3, 10), (1e-9, 30):
        m = BandedMatrix.from_dense(scale * array, tol=tol)
        assert width - 1 <= m.bandwidth[0] <= width + 1
        assert relative_error(m, scale * array) <= tol
    assert (m - m).bandwidth == (0, 0)


@DTYPES
@pytest.mark.parametrize("shift", [0, 30])
@pytest.mark.parametrize(
    "layout",
    [(1, 1, 0, 0), (2, 2, 1, 1), (200, 200, 199, 199), (500, 500, 3, 3), (500, 500, 70, None)],
)
def test_inverts_and_solves(layout, shift, dtype):
    array = band_array(*layout, dtype) + shift * np.eye(layout[0])
    m, exact = BandedMatrix.from_dense(array), np.linalg.inv(array)
    limit = 1e-12 + 1e-14 * np.linalg.cond(array)
    assert m.inv().hermitian == m.hermitian
    assert relative_error(m.inv(), exact) < limit
    assert relative_error(m.solve(np.ones(len(array))), exact.sum(axis=1)) < limit
    shifted = np.linalg.inv(array + 2j * np.eye(len(array)))
    assert relative_error(m.factorize(2j).solve(np.eye(len(array))), shifted) < 1e-11


@pytest.mark.parametrize("widths", [(0, 0), (0, 5), (5, 0), (40, 1)])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_inverts_lopsided_bands_at_any_scale(widths, scale):
    array = scale * (band_array(600, 600, *widths) + 9 * np.eye(600))
    assert relative_error(BandedMatrix.from_dense(array).inv(), np.linalg.inv(array)) < 2e-12


def test_inverts_a_matrix_whose_leading_blocks_are_singular():
    array = np.roll(np.kron(np.eye(150), [[0, 1], [2, 0]]), (1, 1), (0, 1))
    assert relative_error(BandedMatrix.from_dense(array).inv(), np.linalg.inv(array)) < 1e-15


def test_a_singular_matrix_has_no_inverse():
    for array in np.zeros((3, 3)), np.diag([1.0] * 199 + [0]), np.eye(400) + 9 * np.eye(400, k=1):
        with pytest.raises(hodlr.SingularError):
            BandedMatrix.from_dense(array).inv()


def test_a_large_inverse_stays_narrow():
    n = 40000
    m = BandedMatrix.from_sparse(
        scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), budget=2e7
    )
    inverse = m.inv()
    assert inverse.bandwidth[0] < 25
    # Away from the ends, the entries are those of the infinite Toeplitz matrix.
    exact = (2 - np.sqrt(3)) ** np.arange(40) / np.sqrt(12)
    assert relative_error(inverse[n // 2, n // 2 : n // 2 + 40], exact) < 2e-12
    assert relative_error(inverse @ (m @ np.ones(n)), np.ones(n)) < 1e-11


def test_results_hold_no_subnormal_numbers():
    beside = np.where(np.arange(599) < 300, 1e-6, 0.45)
    inverse = BandedMatrix.from_dense(np.eye(600) + np.diag(beside, 1) + np.diag(beside, -1)).inv()
    assert abs((inverse @ inverse).tosparse().data).min() > 1e-100


def test_work_beyond_the_budget_is_refused():
    n = 10**6
    laplace = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    corner = scipy.sparse.coo_array(([1.0], ([n - 1], [0])), shape=(n, n))
    wide = BandedMatrix.from_dense(band_array(300, 300, 20, 20), budget=120_000)
    for work in (
        BandedMatrix.from_sparse(laplace).inv,
        lambda: BandedMatrix.from_sparse(corner),
        lambda: BandedBackend().convert(hodlr.LowRank(np.ones(n), np.ones(n))),
        lambda: wide @ wide,
    ):
        with pytest.raises(hodlr.StructureLostError, match='backend="hodlr"'):
            work()


@DTYPES
@pytest.mark.parametrize("shape", [(50000, 50000), (50000, 3000), (3000, 50000)])
def test_converts_a_huge_low_rank_matrix_with_isolated_features(shape, dtype):
    u, v = (np.zeros((size, 3), dtype) for size in shape)
    u[100:110, 0], v[100:110, 0] = 1, 2
    u[2000, 1], v[2031, 1] = 1e-4, 1e-4
    u[2950, 2], v[2900, 2] = 1e-3, 1j if dtype is complex else 1
    m = BandedBackend(budget=1e8).convert(hodlr.LowRank(u, v))
    assert m.bandwidth == (50, 31)
    exact = scipy.sparse.csr_array(u) @ scipy.sparse.csr_array(v).conj().T
    assert abs(m.tosparse() - exact).max() < 1e-18


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0)])
def test_empty_matrices(shape):
    m = pickle.loads(pickle.dumps(BandedMatrix.from_dense(np.zeros(shape))))
    assert (m + m).toarray().shape == m.tosparse().shape == shape
    assert_array_equal((m @ m.H).toarray(), np.zeros((shape[0], shape[0])))
    assert_array_equal(m @ np.ones(shape[1]), np.zeros(shape[0]))


def test_is_immutable():
    array = np.eye(3)
    m = BandedMatrix.from_dense(array)
    array[:], m.diagonal()[:], m.toarray()[:], m.tosparse().data[:] = 5, 5, 5, 5
    assert_array_equal(m.toarray(), np.eye(3))
    assert not m._storage()[0].flags.writeable


@pytest.mark.parametrize(
    "arguments",
    [
        (np.ones((1, 2)), (3, 3), 0, False),
        (np.ones((2, 3)), (3, 3), 0, False),
        (np.ones((1, 3)), (3, 3), 1, False),
        (np.zeros((4, 3)), (3, 3), 0, False),
        (np.ones((1, 3)), (3, 4), 0, True),
        (np.full((1, 3), 1j), (3, 3), 0, True),
        (np.full((1, 3), np.nan), (3, 3), 0, False),
    ],
)
def test_invalid_storage_is_refused(arguments):
    with pytest.raises(ValueError, match=r"band|NaN"):
        BandedMatrix._from_storage(*arguments)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="from_sparse"):
        BandedMatrix(np.eye(2))
    with pytest.raises(TypeError, match="sparse"):
        BandedMatrix.from_sparse(np.eye(2))
    with pytest.raises(ValueError, match="budget"):
        BandedBackend(budget=0)
    with pytest.raises(TypeError, match="budget"):
        BandedBackend(budget="2GB")


def test_converts_a_huge_hodlr_matrix_only_if_it_is_banded():
    a = hodlr.gallery.heat(30000).a
    m = BandedBackend(budget=1e8).convert(hodlr.HODLRMatrix.from_sparse(a), 1e-15)
    assert (m.bandwidth, m.hermitian) == ((6, 6), True)
    assert abs(m.tosparse() - a).max() < 1e-14
    with pytest.raises(hodlr.StructureLostError, match='backend="hodlr"'):
        BandedBackend().convert(hodlr.gallery.laplace(32768).c)


@pytest.mark.parametrize("method", ["sign", "quadrature"])
def test_the_other_methods_solve_heat_768(method):
    p = hodlr.gallery.heat(768)
    values, u = np.linalg.eigh(p.a.toarray())
    x = hodlr.solve_lyapunov(p.a, p.c, backend="banded", method=method, tol=1e-10)
    assert x.bandwidth[0] < 400
    assert relative_error(x, u @ (u.T @ (p.c @ u) / (values[:, None] + values)) @ u.T) < 1e-9
