"""Riccati equations with indefinite or singular weights, and with modes that Q does not see."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from equations import tridiagonal
from references import relative_error
from scipy.linalg import LinAlgWarning

import hodlr


@pytest.mark.parametrize(("n", "trace"), [(1501, 0.0417678470), (100_000, 0.04174)])
def test_a_negative_weight_in_factored_form(n, trace):
    a, b = (n + 1) ** 2 * tridiagonal(n, 1.0, -2.0, 1.0), np.ones(n) / np.sqrt(n)
    x = hodlr.solve_continuous_are(a, b, hodlr.LowRank(b, b), -1)
    assert isinstance(x, hodlr.LowRank)
    assert x.trace() == pytest.approx(trace, abs=1e-10 if n < 2000 else 1e-5)


@pytest.mark.parametrize("n", [601, 100_000])
def test_an_unstable_mode_that_is_not_seen(n):
    a, zero = scipy.sparse.diags_array(np.r_[1.0, -np.arange(2, n + 1)]), np.zeros(n)
    x, info = hodlr.solve_continuous_are(
        a, np.ones(n), hodlr.LowRank(zero, zero), 1, full_output=True
    )
    first = np.eye(n, 1)
    assert (x - hodlr.LowRank(2 * first, first)).norm() < 1e-10
    assert (type(x), info.method) == (hodlr.LowRank, "adi")


@pytest.mark.parametrize("name", ["solve_continuous_are", "solve_discrete_are"])
def test_adi_with_unseen_modes_a_cross_weight_and_mixed_signs(name):
    rng, n = np.random.default_rng(0), 40
    unstable = scipy.linalg.block_diag([[1.2, 1], [-1, 1.2]], [[1.5, 1], [0, 1.5]])
    a = scipy.linalg.block_diag(unstable, tridiagonal(n - 4, 0.2, -0.5, 0.1).toarray())
    b, c = rng.standard_normal((n, 3)), np.r_[np.zeros(4), rng.standard_normal(n - 4)][:, None]
    r, s = np.diag([1, 2, -1e4]), c * [0.1, 0, 0.2]
    x = getattr(hodlr, name)(
        scipy.sparse.csr_array(a), b, hodlr.LowRank(c, c), r, s=s, method="adi"
    )
    assert relative_error(x, getattr(scipy.linalg, name)(a, b, c @ c.T, r, s=s)) < 1e-9


@pytest.mark.parametrize("n", [30, 674])
def test_free_inputs_in_discrete_time(n):
    s = np.eye(n, 1) - 0.6 * np.eye(n, 1, 1 - n)
    x = hodlr.solve_discrete_are(
        scipy.sparse.eye_array(n, k=-1), np.eye(n, 1), hodlr.LowRank(s, s), 0
    )
    assert relative_error(x, s @ s.T) < 1e-10


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize(
    ("name", "a", "entry"),
    [
        ("solve_continuous_are", [[0, 1], [0, 0]], 1),
        ("solve_discrete_are", [[1, 1], [0, 1]], (1 + 5**0.5) / 2),
    ],
)
def test_a_marginal_mode_that_is_not_seen(name, a, entry, is_turned):
    t = np.array([[2.0, 1], [1, 1]]) if is_turned else np.eye(2)
    a, b, q = np.linalg.solve(t, a @ t), np.linalg.solve(t, [0, 1]), t.T @ np.diag([0, 1]) @ t
    with pytest.warns(LinAlgWarning, match="does not stabilize"):
        x = getattr(hodlr, name)(a, b, q, 1)
    assert relative_error(x, entry * q) < 1e-12


def test_a_marginal_mode_that_is_not_reached_either():
    with pytest.raises(hodlr.NotApplicableError, match="no stabilizing solution"):
        hodlr.solve_continuous_are(np.diag([0.0, -1]), [0, 1], np.diag([0, 1]), 1)


@pytest.mark.parametrize("method", ["auto", "direct", "doubling", "adi"])
def test_weights_of_very_different_sizes(method):
    x = hodlr.solve_continuous_are(-1, [1, 1], 1, np.diag([1, -1e16]), method=method)
    assert x[0, 0] == pytest.approx(2**0.5 - 1, rel=1e-12)
