import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special

import hodlr
from hodlr import theory

# Below this, computed singular values are rounding errors.
NOISE = 1e-13


def block_values(x):
    half = len(x) // 2
    values = scipy.linalg.svdvals(x[half:, :half])
    return values[values > NOISE * np.linalg.norm(x, 2)] / values[0]


def assert_bounded(x, k, condition, **options):
    values = block_values(x)
    bound = theory.singular_value_bound(np.arange(values.size), k, condition, **options)
    assert (values <= bound).all()
    assert bound[-1] < 1


def tridiagonal(n, below, middle, above):
    return scipy.sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("seed", range(5))
def test_the_example_of_section_2_2(seed):
    rng = np.random.default_rng(seed)
    m = np.eye(300) + np.diag(rng.random(299), -1)
    a = m @ m.T
    x = scipy.linalg.solve_continuous_lyapunov(a, np.diag(rng.random(300)))
    assert_bounded(x, theory.coupling_rank(1, 1, 0), np.linalg.cond(a))


@pytest.mark.parametrize("condition", [1.5, 1e2, 1e4])
def test_the_bound_is_sharp_for_zolotarevs_function(condition):
    degree, parameter = 8, 1 - condition**-2
    steps = (np.arange(degree) + 0.5) / degree * scipy.special.ellipk(parameter)
    zeros = condition * scipy.special.ellipj(steps, parameter)[2]
    attained = np.prod((zeros - 1) / (zeros + 1)) ** 2
    assert theory.singular_value_bound(degree, 1, condition) == pytest.approx(attained, 1e-3, 0)


def test_huge_conditions_join_smoothly():
    below, above = (theory.singular_value_bound(40, 1, 1e8 * f) for f in (1 - 1e-9, 1 + 1e-9))
    assert below == pytest.approx(above, 1e-7, 0)
    assert theory.rank_bound(1e-12, 1, 1e300) == np.ceil(np.log(4e300) * np.log(4e12) / np.pi**2)


def test_a_nonnormal_equation():
    a = tridiagonal(120, -1.4, 4.0, -0.6).toarray()
    x = scipy.linalg.solve_continuous_lyapunov(a, np.diag(np.random.default_rng(0).random(120)))
    assert_bounded(x, 2, 3.0, hermitian=False)
    # On the circle over [1, 4], |z − 2| / |z + 2| is 1/3.
    expected = (1 + 2**0.5) ** 2 / 9**3
    assert theory.singular_value_bound(3, 1, 4, hermitian=False) == pytest.approx(expected)


def test_a_generalized_equation():
    rng, n = np.random.default_rng(0), 40
    a, m = tridiagonal(n, -1.0, 6.0, -1.0).toarray(), np.outer(*rng.random((2, n)))
    system = np.kron(a, np.eye(n)) + np.kron(np.eye(n), a) + np.kron(m, m)
    x = np.linalg.solve(system, np.diag(rng.random(n)).ravel()).reshape(n, n)
    assert_bounded(x, theory.coupling_rank(1, 1, 0, terms=[1]), 2.0)


@pytest.mark.parametrize("hermitian", [True, False])
def test_the_rank_is_where_the_bound_crosses_the_tolerance(hermitian):
    rank = theory.rank_bound(1e-8, 3, 50.0, hermitian=hermitian)
    before, at = theory.singular_value_bound([rank - 1, rank], 3, 50.0, hermitian=hermitian)
    assert at <= 1e-8 < before


def test_edge_cases():
    assert theory.rank_bound(1e-12, 0, 10.0) == 0 == theory.singular_value_bound(0, 0, 10.0)
    assert theory.rank_bound(1e-12, 3, 1.0) == 3


def test_memory():
    assert theory.memory_bound(3072, 12, leaf_size=256) == 8 * (16 * 192**2 + 4 * 2 * 3072 * 12)
    assert theory.memory_bound(4, 9, leaf_size=2, hermitian=True, dtype=complex) == 16 * (8 + 8)


@pytest.mark.parametrize("skew", [0.0, 0.4])
@pytest.mark.parametrize("scale", [1.0, -1e150])
def test_the_prediction_covers_the_solution(skew, scale):
    a = tridiagonal(600, -1 - skew, 3.0, -1 + skew)
    c = scipy.sparse.diags_array(np.random.default_rng(0).random(600))
    expected = theory.predict(scale * a, c, tol=1e-8, leaf_size=64)
    x = hodlr.solve_lyapunov(a, c, backend=hodlr.HODLRBackend(leaf_size=64)).compress(1e-8)
    assert expected.k == 2
    assert x.rank <= expected.rank < 40
    assert x.nbytes <= expected.nbytes


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: theory.rank_bound(1e-8, 1, 0.5), ValueError),
        (lambda: theory.rank_bound(1e-8, 1, np.nan), ValueError),
        (lambda: theory.rank_bound(1e-8, 1.5, 2.0), TypeError),
        (lambda: theory.singular_value_bound(-1, 1, 2.0), ValueError),
        (lambda: theory.predict(np.diag([1.0, -2.0]), np.eye(2)), hodlr.NotApplicableError),
        (lambda: theory.predict(np.eye(2), np.ones((2, 1)), b=[[1.0]]), ValueError),
    ],
)
def test_bad_arguments(call, error):
    with pytest.raises(error):
        call()
