import control_models as models
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from equations import dense, tridiagonal
from references import random_array, relative_error

import hodlr

both_times = pytest.mark.parametrize("name", ["solve_continuous_are", "solve_discrete_are"])
N = 210
IDENTITY = scipy.sparse.eye_array(N, format="csr")
MASS = tridiagonal(N, 1 / 6, 4 / 6, 1 / 6)
R = np.array([[2.0, 0.5], [0.5, 1.0]])


def scipys(name, a, b, q, r, e=None, s=None):
    """SciPy's solution, by way of E = I, as it refuses many an E that is not symmetric."""
    inverse = np.eye(len(a)) if e is None else np.linalg.inv(e)
    x = getattr(scipy.linalg, name)(inverse @ a, inverse @ b, q, r, s=s)
    return inverse.conj().T @ x @ inverse


def densely(name, *data):
    """The dense route, which the first tests hold to SciPy, and which is far quicker."""
    return getattr(hodlr, name)(*(None if m is None else dense(m) for m in data)).toarray()


def random_problem(n, m, dtype=float):
    rng = np.random.default_rng(n)
    a, change = random_array(rng, (2, n, n), dtype) / np.sqrt(n)
    root = random_array(rng, (n + m, n + m), dtype)
    cost = root @ root.conj().T
    b = random_array(rng, (n, m), dtype)
    return a, b, cost[:n, :n], cost[n:, n:], np.eye(n) + change / 4, cost[:n, n:]


def stable_band(name):
    return tridiagonal(N, 0.3, 0.1, 0.1) if "discrete" in name else tridiagonal(N, 1.3, -2.0, 0.5)


@both_times
@pytest.mark.parametrize("method", ["direct", "doubling"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [4, 5, 6])
def test_dense_against_scipy(name, method, dtype, count):
    data = random_problem(12, 4, dtype)[:count]
    x, info = getattr(hodlr, name)(*data, method=method, full_output=True)
    assert (type(x), x.dtype, x.hermitian) == (hodlr.DenseMatrix, dtype, True)
    assert relative_error(x, scipys(name, *data)) < 1e-11
    assert info.method == method
    assert max(info.residual, info.error_estimate) < 1e-12


def test_high_gain_is_solved_where_rounding_matters():
    """A chain of integrators with Q = e₁e₁ᵀ has Butterworth's polynomial as its gain."""
    n = 20
    x = hodlr.solve_continuous_are(np.eye(n, k=1), np.eye(n)[-1], np.diag(np.eye(n)[0]), 1)
    angles = np.pi / (2 * n) * np.arange(n)
    gain = np.cumprod(np.r_[1, np.cos(angles[:-1]) / np.sin(angles[1:])])
    assert relative_error(x[-1], gain) < 1e-8


@both_times
def test_units_do_not_matter(name):
    a, b, q, r = random_problem(9, 3)[:4]
    d = np.exp2(np.random.default_rng(0).integers(-30, 30, 9))
    x = getattr(hodlr, name)(a * d / d[:, None], b / d[:, None], q * d * d[:, None], r).toarray()
    assert relative_error(x / d / d[:, None], scipys(name, a, b, q, r)) < 1e-11


def test_singular_and_indefinite_weights():
    a, b, q, _ = random_problem(6, 2)[:4]
    x = hodlr.solve_discrete_are(a, b, q, np.zeros((2, 2)))
    assert relative_error(x, scipys("solve_discrete_are", a, b, q, np.zeros((2, 2)))) < 1e-11
    game = a - 2 * np.eye(6), b, q, np.diag([1.0, -500.0])
    assert (
        relative_error(hodlr.solve_continuous_are(*game), scipys("solve_continuous_are", *game))
        < 1e-11
    )
    by_adi = hodlr.solve_continuous_are(*game, method="adi")
    assert relative_error(by_adi, scipy.linalg.solve_continuous_are(*game)) < 1e-11
    with pytest.raises(hodlr.NotApplicableError, match="R is singular"):
        hodlr.solve_discrete_are(a, b, q, np.zeros((2, 2)), method="doubling")
    with pytest.raises(hodlr.SingularError, match="R is singular"):
        hodlr.solve_continuous_are(a, b, q, np.ones((2, 2)))
    with pytest.raises(hodlr.SingularError, match="E is singular"):
        hodlr.solve_continuous_are(a, b, q, R, np.ones((6, 6)))


@both_times
@pytest.mark.parametrize("model", [models.penzl(N), models.masses(N // 2, 0.5), models.heat(N, 2)])
def test_low_rank(name, model):
    a, b, e = models.sampled(model, 0.1) if "discrete" in name else model
    data = a, b, hodlr.LowRank(b, b), np.eye(b.shape[1]), e
    exact = densely(name, *data)
    for method in ("auto", "adi"):
        x, info = getattr(hodlr, name)(*data, method=method, full_output=True)
        assert (type(x), x.dtype) == (hodlr.LowRank, float)
        assert max(relative_error(x, exact), info.error_estimate) < 1e-10


@both_times
@pytest.mark.parametrize("method", ["adi", "doubling"])
@pytest.mark.parametrize("is_low_rank", [False, True])
def test_thin_complex_inputs_with_mass_and_cross_weight(name, method, is_low_rank):
    b, c = random_array(np.random.default_rng(1), (2, N, 2), complex) / 10
    q = hodlr.LowRank(c, c) if is_low_rank else IDENTITY
    data = stable_band(name) / 2, b, q, R, MASS, c / 4
    x = getattr(hodlr, name)(*data, method=method)
    assert type(x) is (hodlr.LowRank if is_low_rank else hodlr.HODLRMatrix)
    assert relative_error(x, densely(name, *data)) < 1e-11


@both_times
@pytest.mark.parametrize("backend", ["auto", "banded"])
def test_full_rank_inputs_stabilize_an_unstable_band(name, backend):
    data = stable_band(name) + IDENTITY, MASS, IDENTITY, MASS, None, IDENTITY / 10
    x, info = getattr(hodlr, name)(*data, backend=backend, full_output=True)
    assert (info.backend, info.method) == (backend.replace("auto", "hodlr"), "doubling")
    assert max(relative_error(x, densely(name, *data)), info.error_estimate) < 1e-10


@pytest.mark.parametrize("q", [IDENTITY, hodlr.LowRank(np.ones(N), np.ones(N))])
def test_estimate_follows_the_error(q):
    data = tridiagonal(N, 1.0, -2.0, 1.0), np.eye(N)[:, [0, -1]], q, R
    x, info = hodlr.solve_continuous_are(*data, tol=1e-5, full_output=True)
    error = relative_error(x, densely("solve_continuous_are", *data))
    assert error / 3 < info.error_estimate < 3 * error < 1e-4


@pytest.mark.parametrize("rate", [0.5, 0.0])
def test_large_unstable_system_is_stabilized_or_refused(rate):
    a = scipy.sparse.diags_array(np.r_[rate, -np.arange(1.0, 2000)])
    reaching, missing = np.ones(2000), np.r_[0, np.ones(1999)]
    x = hodlr.solve_continuous_are(a, reaching, hodlr.LowRank(reaching, reaching), 1)
    gain = x @ reaching
    # The determinant of the closed loop has changed sign, so the one unstable mode has crossed.
    assert 1 - gain @ (1 / (a.diagonal() + 1e-9)) < 0
    probe = np.cos(np.arange(2000))
    residual = a @ (x @ probe) + x @ (a @ probe) - gain * (gain @ probe) + probe.sum()
    assert np.linalg.norm(residual) < 1e-9 * 2000
    with pytest.raises(hodlr.NotApplicableError, match="no stabilizing solution"):
        hodlr.solve_continuous_are(a, missing, hodlr.LowRank(reaching, reaching), 1)


@both_times
def test_modes_that_are_not_reached_or_not_seen(name):
    solve, edge = getattr(hodlr, name), float("discrete" in name)
    for mode in (edge, 2.0):
        with pytest.raises(hodlr.NotApplicableError, match="cannot be stabilized"):
            solve(np.diag([mode, -0.5]), [0, 1], np.eye(2), 1)
    unseen = np.diag([2.0, -0.5]), np.ones((2, 1)), np.diag([0.0, 1.0]), np.eye(1)
    assert relative_error(solve(*unseen), scipys(name, *unseen)) < 1e-12
    with pytest.raises(hodlr.ConvergenceError, match="no stabilizing solution"):
        solve(*unseen, method="doubling")


def test_scalars_stacks_and_empty_matrices():
    rates = np.array([-1.0, 0.0, 2.0]).reshape(3, 1, 1)
    assert hodlr.solve_continuous_are(rates, 1, 1, 1) == pytest.approx(rates + np.hypot(rates, 1))
    assert hodlr.solve_discrete_are(*np.zeros((4, 0, 0))).shape == (0, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones((3, 1))}, "b must have shape"),
        ({"r": np.eye(2)}, "r must have shape"),
        ({"s": np.eye(2)}, "s must have shape"),
        ({"q": [[1, 1], [0, 1]]}, "q must be Hermitian"),
        ({"r": np.nan}, "r contains NaN"),
        ({"method": "sign"}, "choose from 'auto', 'doubling'"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        hodlr.solve_continuous_are(
            **{"a": -np.eye(2), "b": [1, 1], "q": np.eye(2), "r": 1} | change
        )
