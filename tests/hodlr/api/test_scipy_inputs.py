"""Unusual input that SciPy's solvers accept."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from references import random_array, relative_error

import hodlr

RICCATI = ["solve_continuous_are", "solve_discrete_are"]
A = np.array([[-0.5, 0.2, 0], [0.1, -0.4, 0.3], [0, -0.2, -0.6]])


@pytest.mark.parametrize("form", [np.array, list, tuple])
@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("solve_sylvester", [2.0, 3.0, 4.0]),
        ("solve_continuous_lyapunov", [-2.0, 3.0]),
        ("solve_discrete_lyapunov", [0.5, 3.0]),
        *((name, [2.0, 3.0, 4.0, 5.0, 1.5, 0.5]) for name in RICCATI),
    ],
)
def test_one_number_as_a_vector(name, numbers, form):
    expected = getattr(scipy.linalg, name)(*(np.array([[x]]) for x in numbers))
    assert relative_error(getattr(hodlr, name)(*(form([x]) for x in numbers)), expected) < 1e-13


@pytest.mark.parametrize("name", RICCATI)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("form", [np.array, list, scipy.sparse.csr_array, lambda m: m[None]])
def test_weights_are_judged_in_their_own_precision(name, dtype, form):
    solve, rng = getattr(hodlr, name), np.random.default_rng(0)
    root = random_array(rng, (3, 3), complex if dtype is np.complex64 else float)
    weight = (root @ root.conj().T + np.eye(3)).astype(dtype)
    weight[0, 1] *= 1 + 4 * np.finfo(dtype).eps
    wide = weight.astype(root.dtype)
    expected = getattr(scipy.linalg, name)(A, np.eye(3), *[(wide + wide.conj().T) / 2] * 2)
    x = solve(A, np.eye(3), form(weight), form(weight))
    assert relative_error(np.squeeze(np.asarray(x)), expected) < 1e-12
    weight[0, 1] += 0.01
    for skewed in wide, weight:
        with pytest.raises(ValueError, match="q must be Hermitian"):
            solve(A, np.eye(3), form(skewed), np.eye(3))


@pytest.mark.parametrize("name", RICCATI)
@pytest.mark.parametrize("method", ["auto", "direct", "doubling"])
def test_a_riccati_equation_without_inputs(name, method):
    solve, rest = getattr(hodlr, name), (np.zeros((3, 0)), np.eye(3), np.zeros((0, 0)))
    if "discrete" in name:
        expected = scipy.linalg.solve_discrete_lyapunov(A.T, np.eye(3))
    else:
        expected = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(3))
    for s in None, rest[0]:
        assert relative_error(solve(A, *rest, s=s, method=method), expected) < 1e-12
    with pytest.raises(np.linalg.LinAlgError, match="no stabilizing solution"):
        solve(-3 * A, *rest, method=method)
    with pytest.raises(ValueError, match=r"r must have shape \(0, 0\)"):
        solve(A, *rest[:2], 1.0)
