"""``A X D + E X B = C`` and the discrete equations, against Kronecker systems."""

import numpy as np
import pytest
from equations import kronecker_solution, random_band, small_backend, tridiagonal
from references import random_array, relative_error

import hodlr

ROUTES = [
    *((backend, "auto") for backend in ("auto", "dense", "banded", "hodlr")),
    ("banded", "direct"),
    ("hodlr", "sign"),
    ("dense", "quadrature"),
    ("banded", "cg"),
    ("hodlr", "divide-and-conquer"),
    ("auto", "adi"),
    ("hodlr", "krylov"),
]


@pytest.mark.parametrize(("backend", "method"), ROUTES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_route(backend, method, dtype):
    rng, m, n = np.random.default_rng(0), 14, 9
    hermitian = method == "cg" or dtype is float
    a, e = (random_band(rng, m, dtype, shift, hermitian) for shift in (2, 6))
    b, d = (random_band(rng, n, dtype, shift, hermitian) for shift in (2, 6))
    c, square = random_array(rng, (m, n), dtype), random_array(rng, (m, m), dtype)
    options = {"backend": small_backend(backend), "method": method}
    for masses in ({"e": e, "d": d}, {"e": e}, {"d": d}):
        exact = kronecker_solution([(a, masses.get("d")), (masses.get("e"), b)], c)
        assert relative_error(hodlr.solve_sylvester(a, b, c, **masses, **options), exact) < 1e-10
    exact = kronecker_solution([(e, e.conj().T), (-a, a.conj().T)], square)
    assert relative_error(hodlr.solve_discrete_lyapunov(-a, square, e=e, **options), exact) < 1e-10
    exact = kronecker_solution([(None, None), (-a, b / 20)], c)
    assert relative_error(hodlr.solve_discrete_sylvester(a, b / 20, c, **options), exact) < 1e-10


def with_least_singular_value(rng, n, dtype, least):
    u, _, vh = np.linalg.svd(random_array(rng, (n, n), dtype))
    return (u * np.append(np.ones(n - 1), least)) @ vh


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (9, 7), (100, 2)])
@pytest.mark.parametrize("least", [1e-2, 1e-7, 1e-13, 0])
@pytest.mark.parametrize("dtype", [float, complex])
def test_ill_conditioned_or_singular_mass_matrix_in_a_regular_pencil(shape, least, dtype):
    rng, (m, n) = np.random.default_rng(1), shape
    a, b, d, c = (random_array(rng, size, dtype) for size in [(m, m), (n, n), (n, n), shape])
    e = with_least_singular_value(rng, m, dtype, least)
    exact = kronecker_solution([(a, d), (e, b)], c)
    assert relative_error(hodlr.solve_sylvester(a, b, c, e=e, d=d), exact) < 1e-10
    if m < 10:
        exact = kronecker_solution([(e, e.conj().T), (-a, a.conj().T)], np.eye(m))
        assert relative_error(hodlr.solve_discrete_lyapunov(a, np.eye(m), e=e), exact) < 1e-10


def test_singular_pencils():
    rng = np.random.default_rng(2)
    a, b, c = rng.standard_normal((3, 6, 6))
    e, d = (with_least_singular_value(rng, 6, float, 0) for _ in range(2))
    for call in [
        lambda: hodlr.solve_sylvester(a @ e, b, c, e=e),
        lambda: hodlr.solve_sylvester(a, b, c, e=e, d=d),
        lambda: hodlr.solve_lyapunov(a, c, e=e),
        lambda: hodlr.solve_discrete_lyapunov(a @ e, c, e=e),
        lambda: hodlr.solve_discrete_sylvester(a, np.linalg.inv(a), c),
    ]:
        with pytest.raises(hodlr.SingularError):
            call()


@pytest.mark.parametrize(
    ("s", "t", "r"), [(1e150, 1e-150, 1), (1e200, 1e50, 1e250), (1e-200, 1e-50, 1e-250)]
)
def test_extreme_scales(s, t, r):
    a, b, c, d, e = np.random.default_rng(3).standard_normal((5, 4, 4))
    exact = kronecker_solution([(a, d), (e, b)], c)
    assert (
        relative_error(hodlr.solve_sylvester(s * a, t * b, r * c, e=s * e, d=t * d), exact) < 1e-11
    )
    assert (
        relative_error(hodlr.solve_sylvester(s * a, s * b, r * c, e=t * e, d=t * d), exact) < 1e-11
    )
    exact = r * kronecker_solution([(None, None), (-a, b)], c)
    assert relative_error(hodlr.solve_discrete_sylvester(s * a, b / s, r * c), exact) < 1e-11


@pytest.mark.parametrize("values", [[1e9, 0.5], [0, 0], [0.9999, -0.9999], [-1 + 1e-7, 0.5, 0.9]])
@pytest.mark.parametrize("is_normal", [False, True])
def test_discrete_eigenvalues_anywhere(values, is_normal):
    n = len(values)
    a = np.diag(values) + (0 if is_normal else np.eye(n, k=1) / 4)
    exact = kronecker_solution([(None, None), (-a, a.T)], np.ones((n, n)))
    assert relative_error(hodlr.solve_discrete_lyapunov(a, np.ones((n, n))), exact) < 1e-8


def test_discrete_rotation_beside_both_ends_of_the_circle():
    rng = np.random.default_rng(4)
    a = (
        np.diag([0.9999, -0.9999, 0.3, 0.3])
        + np.diag([0.1, 0.2, 0.5], 1)
        - np.diag([0, 0, 0.5], -1)
    )
    q = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    a = q @ a @ q.T
    exact = kronecker_solution([(None, None), (-a, a.T)], q)
    assert relative_error(hodlr.solve_discrete_lyapunov(a, q), exact) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
def test_random_discrete_equations(dtype):
    rng = np.random.default_rng(6)
    for _ in range(30):
        a, b, c = random_array(rng, (3, 14, 14), dtype)
        exact = kronecker_solution([(None, None), (-a, a.conj().T)], c)
        assert relative_error(hodlr.solve_discrete_lyapunov(a, c), exact) < 1e-9
        exact = kronecker_solution([(None, None), (-a, b)], c)
        assert relative_error(hodlr.solve_discrete_sylvester(a, b, c), exact) < 1e-9


@pytest.mark.parametrize("options", [{}, {"method": "direct"}, {"backend": "hodlr"}])
def test_one_small_side_with_any_spectra(options):
    n = 20000
    a, b, c = tridiagonal(n, 1, -2.5, 1), np.diag([-1.0, 6]), np.ones((n, 2))
    x, info = hodlr.solve_sylvester(a, b, c, full_output=True, **options)
    assert x[n // 2] == pytest.approx([-2 / 3, 2 / 11], rel=1e-13)
    assert info.error_estimate < 1e-13
    x = hodlr.solve_sylvester(b, a, hodlr.LowRank(np.ones(2), np.ones(n)), **options)
    assert x[:, n // 2] == pytest.approx([-2 / 3, 2 / 11], rel=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
def test_one_small_side_of_a_pencil(dtype):
    rng, n = np.random.default_rng(5), 210
    a, e = random_band(rng, n, dtype), random_band(rng, n, dtype, 2)
    b, c = random_array(rng, (3, 3), dtype), random_array(rng, (n, 3), dtype)
    for d in (None, with_least_singular_value(rng, 3, dtype, 0)):
        exact = kronecker_solution([(a, d), (e, b)], c)
        assert relative_error(hodlr.solve_sylvester(a, b, c, e=e, d=d), exact) < 1e-10
        wide = hodlr.solve_sylvester(b.T, a.T, c.T, e=None if d is None else d.T, d=e.T)
        assert relative_error(wide, exact.T) < 1e-10
    exact = kronecker_solution([(None, None), (-a, b)], c)
    assert relative_error(hodlr.solve_discrete_sylvester(a, b, c), exact) < 1e-10
