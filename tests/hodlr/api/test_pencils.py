"""The mass matrix, and the discrete-time equation that is reduced to it."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from equations import dense, kronecker_solution, random_band, small_backend, tridiagonal
from references import random_array, relative_error

import hodlr
from hodlr._matrix.inputs import as_matrix

every_backend = pytest.mark.parametrize("backend", ["dense", "banded", "hodlr"])
both_dtypes = pytest.mark.parametrize("dtype", [float, complex])


def mass_reference(a, e, c):
    return kronecker_solution([(a, e.conj().T), (e, a.conj().T)], c)


def discrete_reference(a, c):
    return kronecker_solution([(None, None), (-a, a.conj().T)], c)


def finite_elements(n):
    h = 1 / (n + 1)
    return tridiagonal(n, -1.0, 2.0, -1.0) / h, tridiagonal(n, 1.0, 4.0, 1.0) * (h / 6)


def right_hand_side(rng, n, dtype, kind):
    u, v = random_array(rng, (2, n, 2), dtype)
    if kind.startswith("low-rank"):
        return hodlr.LowRank(u, -u if kind.endswith("hermitian") else v)
    return random_band(rng, n, dtype, hermitian=kind == "hermitian")


def probed_error(x, exact):
    probes = np.random.default_rng(0).standard_normal((x.shape[0], 8))
    return relative_error(x @ probes, exact @ probes)


@every_backend
@both_dtypes
@pytest.mark.parametrize("e_shift", [2, -2])
@pytest.mark.parametrize("hermitian", [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize("kind", ["hermitian", "general"])
def test_mass(backend, dtype, e_shift, hermitian, kind):
    rng = np.random.default_rng(0)
    a = random_band(rng, 21, dtype, 2, hermitian[0])
    e, c = random_band(rng, 21, dtype, e_shift, hermitian[1]), right_hand_side(rng, 21, dtype, kind)
    x, info = hodlr.solve_lyapunov(a, c, e=e, backend=small_backend(backend), full_output=True)
    assert (info.backend, x.hermitian) == (backend, kind == "hermitian")
    assert 0 < info.residual < 1e-12
    assert relative_error(x, mass_reference(a, e, c)) < 1e-11


@pytest.mark.parametrize("method", ["sign", "quadrature", "cg", "direct"])
def test_each_method_takes_a_definite_pencil_and_a_hermitian_system(method):
    (a, e), c = finite_elements(16), np.eye(16)
    x = hodlr.solve_lyapunov(a, c, e=e, method=method)
    assert relative_error(x, mass_reference(a, e, c)) < 1e-10
    a = tridiagonal(16, 0.4, -0.1, 0.4)
    x = hodlr.solve_discrete_lyapunov(a, c, method=method)
    assert relative_error(x, discrete_reference(a, c)) < 1e-10


@every_backend
@both_dtypes
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("kind", ["hermitian", "general"])
def test_discrete(backend, dtype, hermitian, kind):
    rng = np.random.default_rng(1)
    a, c = 0.95 * random_band(rng, 21, dtype, 0, hermitian), right_hand_side(rng, 21, dtype, kind)
    x, info = hodlr.solve_discrete_lyapunov(a, c, backend=small_backend(backend), full_output=True)
    assert (info.backend, x.hermitian) == (backend, kind == "hermitian")
    assert 0 < info.residual < 1e-12
    assert relative_error(x, scipy.linalg.solve_discrete_lyapunov(dense(a), dense(c))) < 1e-11


@both_dtypes
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("kind", ["low-rank", "low-rank hermitian"])
@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_low_rank_right_hand_side(dtype, hermitian, kind, method):
    rng = np.random.default_rng(2)
    a, e = random_band(rng, 25, dtype, -1.5), random_band(rng, 25, dtype, 2, hermitian)
    c, system = (
        right_hand_side(rng, 25, dtype, kind),
        0.9 * random_band(rng, 25, dtype, 0, hermitian),
    )
    for x, exact in [
        (hodlr.solve_lyapunov(a, c, e=e, method=method), mass_reference(a, e, c)),
        (hodlr.solve_discrete_lyapunov(system, c, method=method), discrete_reference(system, c)),
    ]:
        assert isinstance(x, hodlr.LowRank)
        assert x.hermitian == kind.endswith("hermitian")
        assert relative_error(x, exact) < 1e-11


def test_unstable_and_low_rank_systems():
    rng = np.random.default_rng(3)
    c = rng.standard_normal((12, 12))
    for a in (rng.standard_normal((12, 12)), hodlr.LowRank(*rng.standard_normal((2, 12, 2)))):
        assert (
            relative_error(
                hodlr.solve_discrete_lyapunov(a, c, method="direct"), discrete_reference(a, c)
            )
            < 1e-10
        )


def test_refinement_makes_up_for_eigenvalues_near_both_poles_of_the_transform():
    rng = np.random.default_rng(4)
    q = np.linalg.qr(rng.standard_normal((10, 10)))[0]
    a = q @ (np.diag(np.linspace(-1 + 1e-7, 1 - 1e-4, 10)) + 0.1 * np.eye(10, k=1)) @ q.T
    exact = rng.standard_normal((10, 10))
    x = hodlr.solve_discrete_lyapunov(a, exact - a @ exact @ a.T, method="direct")
    assert relative_error(x, exact) < 1e-7


@pytest.mark.parametrize("kind", ["general", "low-rank hermitian"])
@pytest.mark.parametrize(
    "scales", [(1e150, 1, 1), (1, 1e150, 1), (1, 1, 1e150), (1e150,) * 3, (1, 1e150, 1e-150)]
)
@pytest.mark.parametrize("power", [1, -1])
def test_scaling(kind, scales, power):
    (a, e), c = finite_elements(12), right_hand_side(np.random.default_rng(5), 12, float, kind)
    a_scale, e_scale, c_scale = (float(scale) ** power for scale in scales)
    x = hodlr.solve_lyapunov(a_scale * a, c_scale * c, e=e_scale * e)
    assert relative_error(x, c_scale / a_scale / e_scale * mass_reference(a, e, c)) < 1e-11
    x = hodlr.solve_discrete_lyapunov(a_scale * e, c_scale * c)
    assert relative_error(x, discrete_reference(a_scale * e, c_scale * c)) < 1e-11


@pytest.mark.parametrize("n", [0, 1, 5])
@pytest.mark.parametrize("factored", [False, True])
def test_zero_right_hand_side(n, factored):
    a, c = np.eye(n) / 2, hodlr.LowRank(np.zeros(n), np.zeros(n)) if factored else np.zeros((n, n))
    for x, info in (
        hodlr.solve_lyapunov(a, c, e=a, full_output=True),
        hodlr.solve_discrete_lyapunov(a, c, full_output=True),
    ):
        assert (x.shape, x.norm(), info.residual) == ((n, n), 0, 0)


@every_backend
def test_singular_mass_matrix(backend):
    a = tridiagonal(20, -1.0, 3.0, -1.0)
    neumann = a - scipy.sparse.diags_array(a @ np.ones(20))
    for e in (scipy.sparse.diags_array(np.arange(20.0)), neumann / 3, 0 * a):
        with pytest.raises(hodlr.SingularError, match="mass matrix E is singular"):
            hodlr.solve_lyapunov(a, a, e=e, backend=small_backend(backend))


def test_singular_pencil_and_wrong_shape():
    with pytest.raises(hodlr.SingularError, match=r"pencil \(A, E\)"):
        hodlr.solve_lyapunov(np.diag([1.0, -2]), np.ones((2, 2)), e=np.diag([1.0, 2]))
    with pytest.raises(np.linalg.LinAlgError, match="range of float64"):
        hodlr.solve_lyapunov([[1e-150]], [[1e150]], e=[[1e-150]])
    with pytest.raises(ValueError, match="e must have the shape of a"):
        hodlr.solve_lyapunov(np.eye(2), np.eye(2), e=np.eye(3))


@every_backend
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(
    "a",
    [
        np.eye(2),
        -np.eye(2),
        np.diag([1, -1]),
        np.diag([2, 0.5]),
        np.diag([0.3, 1j]),
        [[0.6, 0.8], [-0.8, 0.6]],
        scipy.linalg.expm([[0, 1e-3], [-1e-3, 0]]),
    ],
)
def test_singular_discrete_equation(backend, factored, a):
    c = hodlr.LowRank([1, 2], [1, 2]) if factored else np.ones((2, 2))
    with pytest.raises(hodlr.SingularError, match="unit circle"):
        hodlr.solve_discrete_lyapunov(a, c, backend=small_backend(backend), method="direct")
    # An iteration cannot always tell a singular equation from a hard one.
    with pytest.raises(np.linalg.LinAlgError, match="unit circle"):
        hodlr.solve_discrete_lyapunov(a, c, backend=small_backend(backend))


def chosen_solution(n, kind):
    grid = np.linspace(0, 1, n)
    u = np.column_stack([np.sin(np.pi * grid), grid * (1 - grid) * np.cos(7 * grid)])
    if kind == "low-rank":
        return hodlr.LowRank(u, u)
    band = tridiagonal(n, 0.3, 1.0, 0.3) * n**0.5
    return band if kind == "sparse" else hodlr.HODLRMatrix.from_sparse(band) + hodlr.LowRank(u, u)


@pytest.mark.parametrize("n", [1024, pytest.param(32768, marks=pytest.mark.large)])
@pytest.mark.parametrize("kind", ["low-rank", "sparse", "hodlr"])
def test_finite_elements_recover_a_chosen_solution(n, kind):
    (a, e), exact = finite_elements(n), chosen_solution(n, kind)
    if kind == "sparse":
        c = a @ exact @ e + e @ exact @ a
    else:
        a_own, e_own = as_matrix(a, "a"), as_matrix(e, "e")
        products = [(1, a_own, exact, e_own), (1, e_own, exact, a_own)]
        c = exact.backend.combine(products, 1e-15, hermitian=True)
    x = hodlr.solve_lyapunov(a, c, e=e)
    assert probed_error(x, exact) < (1e-6 if n > 1024 else 1e-8)


@pytest.mark.parametrize("n", [1024, pytest.param(32768, marks=pytest.mark.large)])
@pytest.mark.parametrize(
    ("kind", "backend"), [("low-rank", "auto"), ("sparse", "banded"), ("sparse", "hodlr")]
)
def test_discrete_time_recovers_a_chosen_solution(n, kind, backend):
    a, exact = tridiagonal(n, 0.2, 0.3, 0.35), chosen_solution(n, kind)
    own = as_matrix(a, "a")
    c = exact - (a @ exact @ a.T if kind == "sparse" else own @ exact @ own.T)
    tracemalloc.start()
    try:
        x = hodlr.solve_discrete_lyapunov(a, c, backend=backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert probed_error(x, exact) < 1e-9
    assert n == 1024 or peak < 8 * n * n / 4
