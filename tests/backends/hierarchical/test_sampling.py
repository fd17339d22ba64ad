"""The short cuts of `from_function`: they must save values, and never cost accuracy."""

import threading

import numpy as np
import pytest
from references import relative_error

from hodlr import HODLRMatrix

N = 2100
EVEN = np.linspace(0, 1, N)
SMOOTH = {
    "symmetric": lambda x, y: np.exp(-((x - y) ** 2)),
    "nonsymmetric": lambda x, y: np.exp(-((x - 0.5 * y) ** 2)),
    "hermitian": lambda x, y: np.exp(1j * (x - y) - (x - y) ** 2),
    "complex symmetric": lambda x, y: np.exp(1j * x * y),
}


def built(f, x, tol):
    counts = []

    def counted(s, t):
        counts.append(s.size * t.size)
        return f(s, t)

    matrix = HODLRMatrix.from_function(counted, x, tol=tol)
    return matrix, sum(counts)


def assert_each_block_is_right(matrix, f, x, tol):
    actual, expected = matrix.toarray(), f(x[:, None], x[None, :])
    for rows, columns, _ in matrix.blocks():
        part = np.ix_(rows, columns)
        assert relative_error(actual[part], expected[part]) < tol


@pytest.mark.parametrize("kernel", SMOOTH)
def test_a_smooth_kernel_takes_few_values(kernel):
    matrix, count = built(SMOOTH[kernel], EVEN, 1e-10)
    assert_each_block_is_right(matrix, SMOOTH[kernel], EVEN, 1e-10)
    assert matrix.hermitian == (kernel in ("symmetric", "hermitian"))
    assert count < 350 * N  # The leaves take 66 a row, and the nets of five levels 208.


@pytest.mark.parametrize(
    "feature",
    [
        lambda x, y: 1e-6 * (x == y),
        lambda x, y: 1e-6 * np.exp(-(((x - 0.5003) / 2e-3) ** 2) - ((y - 0.4997) / 2e-3) ** 2),
        lambda x, y: 1e-6 * np.exp(-(((y - x - 0.1) / 5e-3) ** 2)),
        lambda x, y: 1e-6 * np.exp(-(((x - 0.81) / 2e-3) ** 2)),
    ],
    ids=["nugget", "bump at a corner", "ridge above the diagonal", "a few rows"],
)
def test_a_feature_that_the_coarse_grid_misses(feature):
    def f(x, y):
        return SMOOTH["symmetric"](x, y) + feature(x, y)

    assert_each_block_is_right(built(f, EVEN, 1e-10)[0], f, EVEN, 1e-10)


def test_a_smooth_bump_above_the_diagonal():
    def f(s, t):
        return np.exp(-abs(s - t)) + np.exp(-((s - 2) ** 2 + (t - 7.3) ** 2) / 0.01)

    x = np.linspace(0, 10, 3000)
    assert_each_block_is_right(built(f, x, 1e-12)[0], f, x, 1e-11)


@pytest.mark.parametrize("background", [SMOOTH["symmetric"], lambda x, y: np.exp(-abs(x - y))])
@pytest.mark.parametrize("level", range(1, 6))
@pytest.mark.parametrize("is_below", [False, True])
def test_a_feature_of_one_percent_of_its_block_is_found(background, level, is_below):
    generator = np.random.default_rng([level, is_below])
    index = np.arange(N)
    blocks = HODLRMatrix.from_low_rank(EVEN, EVEN).blocks()
    sides = [
        (rows, columns)
        for rows, columns, rank in blocks
        if rank and abs(len(rows) - N / 2**level) < 2 and (rows[0] > columns[0]) == is_below
    ]
    patch = []
    for side in sides[generator.integers(len(sides))]:
        width = -(-len(side) // 100)
        patch.append(side[generator.integers(len(side) - width + 1) :][:width])

    def f(i, j):
        inside = np.isin(i, patch[0]) & np.isin(j, patch[1])
        return background(i / N, j / N) + 1e-5 * inside * (2 + np.cos(i * j))

    matrix = HODLRMatrix.from_function(f, index)
    rows, columns = np.ix_(*patch)
    np.testing.assert_allclose(matrix[rows, columns], f(rows, columns), atol=1e-9, rtol=0)


def test_a_small_block_between_two_clusters():
    x = np.concatenate([EVEN[: N // 2] / 10, 3 + EVEN[N // 2 :] / 10])
    f = SMOOTH["symmetric"]
    assert_each_block_is_right(built(f, x, 1e-6)[0], f, x, 1e-6)


def test_only_the_calling_thread_calls_the_function():
    callers = set()

    def f(x, y):
        callers.add(threading.get_ident())
        return np.exp(-abs(x - y))

    HODLRMatrix.from_function(f, EVEN)
    assert callers == {threading.get_ident()}


def test_it_works_where_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    def f(x, y):
        return np.exp(-abs(x - y))

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert_each_block_is_right(built(f, EVEN, 1e-10)[0], f, EVEN, 1e-10)
