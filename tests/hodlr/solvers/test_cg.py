from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from references import random_array, relative_error

import hodlr
from hodlr.gallery import heat

BACKENDS = pytest.mark.parametrize(
    "backend", ["dense", "banded", hodlr.HODLRBackend(leaf_size=32)], ids=str
)


def exact_solution(a, b, c):
    a, b, c = (m.toarray() if hasattr(m, "toarray") else m for m in (a, b, c))
    (left, u), (right, v) = scipy.linalg.eigh(a), scipy.linalg.eigh(b)
    return u @ ((u.conj().T @ c @ v) / (left[:, None] + right)) @ v.conj().T


def band(rng, shape, width, dtype=float):
    return np.triu(np.tril(random_array(rng, shape, dtype), width), -width)


def definite(rng, size, width=2, dtype=float):
    m = band(rng, (size, size), width, dtype)
    m = m + m.conj().T
    return m + (1 - 1.1 * min(scipy.linalg.eigvalsh(m)[0], 0)) * np.eye(size)


@BACKENDS
@pytest.mark.parametrize("tol", [0.5, 1e-3, 1e-7, 1e-12])
def test_the_forward_error_is_within_tol(backend, tol):
    p = heat(192)
    x, info = hodlr.solve_lyapunov(
        p.a, p.c, backend=backend, method="cg", tol=tol, full_output=True
    )
    assert (info.method, x.hermitian) == ("cg", True)
    assert relative_error(x, exact_solution(p.a, p.a, p.c)) <= tol
    condition = np.linalg.cond(p.a.toarray())
    assert info.iterations <= np.sqrt(condition) / 2 * np.log(4 * condition / min(tol, 0.05))


@pytest.mark.parametrize(
    "backend",
    ["banded", *(pytest.param(name, marks=pytest.mark.large) for name in ("dense", "hodlr"))],
)
def test_heat_768_and_a_rectangular_equation(backend):
    p, b = heat(768), heat(384).a + 0.5 * scipy.sparse.eye_array(384)
    x = hodlr.solve_lyapunov(p.a, p.c, backend=backend, method="cg")
    assert relative_error(x, exact_solution(p.a, p.a, p.c)) < 2e-12
    c = p.c.tocsr()[:, :384]
    x = hodlr.solve_sylvester(p.a, b, c, backend=backend, method="cg")
    assert relative_error(x, exact_solution(p.a, b, c)) < 2e-12


@BACKENDS
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (70, 3), (50, 80)])
@pytest.mark.parametrize("types", [(float, complex), (complex, float)])
def test_sylvester_with_mixed_types(backend, shape, types):
    rng = np.random.default_rng(0)
    a, b = definite(rng, shape[0], 2, types[0]), definite(rng, shape[1], 1)
    c = band(rng, shape, 3, types[1])
    x = hodlr.solve_sylvester(a, b, c, backend=backend, method="cg")
    assert relative_error(x, exact_solution(a, b, c)) < 1e-12


@BACKENDS
@pytest.mark.parametrize("width", [2, 60])
@pytest.mark.parametrize("hermitian", [True, False])
def test_complex_lyapunov_with_a_negative_coefficient(backend, width, hermitian):
    rng = np.random.default_rng(1)
    a, c = -definite(rng, 70, width, complex), band(rng, (70, 70), 4, complex)
    c = c + c.conj().T if hermitian else c
    x = hodlr.solve_lyapunov(a, c, backend=backend, method="cg")
    assert x.hermitian == hermitian
    assert relative_error(x, exact_solution(a, a, c)) < 1e-12


@BACKENDS
def test_only_the_operator_has_to_be_definite(backend):
    rng = np.random.default_rng(2)
    a, b = definite(rng, 40) - 9 * np.eye(40), definite(rng, 40) + 9 * np.eye(40)
    x = hodlr.solve_sylvester(a, b, np.eye(40), backend=backend, method="cg")
    assert relative_error(x, exact_solution(a, b, np.eye(40))) < 1e-12


@BACKENDS
@pytest.mark.parametrize("a_scale", [1e-150, 1e150])
@pytest.mark.parametrize("c_scale", [1e-150, 1e150])
def test_is_invariant_under_scaling(backend, a_scale, c_scale):
    p = heat(48)
    x = hodlr.solve_lyapunov(a_scale * p.a, c_scale * p.c, backend=backend, method="cg")
    assert relative_error(x.toarray() * (a_scale / c_scale), exact_solution(p.a, p.a, p.c)) < 1e-12


@pytest.mark.parametrize("backend", ["dense", "banded"])
@pytest.mark.parametrize("tol", [1e-4, 1e-15])
def test_an_ill_conditioned_equation_is_as_accurate_as_it_can_be(backend, tol):
    a = 2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
    exact = np.random.default_rng(3).integers(-9, 10, (100, 100)).astype(float)
    x = hodlr.solve_lyapunov(a, a @ exact + exact @ a, backend=backend, method="cg", tol=tol)
    assert relative_error(x, exact) < max(tol, 1e-12)


@BACKENDS
def test_refuses_a_nonsymmetric_or_indefinite_operator(backend):
    a, c = heat(48).a.toarray(), np.eye(48)
    skewed = a + 1e-9 * np.eye(48, k=1)
    for left, right, cause in [
        (skewed, a, "Hermitian.*A is not"),
        (a, skewed, "Hermitian.*B is not"),
        (a - 0.5 * c, a - 0.5 * c, "indefinite"),
        (a, -a, "indefinite or singular"),
    ]:
        with pytest.raises(hodlr.NotApplicableError, match=cause):
            hodlr.solve_sylvester(left, right, c, backend=backend, method="cg")


def test_maxiter():
    p = heat(48)
    with pytest.raises(hodlr.ConvergenceError, match="3 steps"):
        hodlr.solve_lyapunov(p.a, p.c, backend="banded", method=hodlr.ConjugateGradient(maxiter=3))
    with pytest.raises(ValueError, match="maxiter"):
        hodlr.ConjugateGradient(maxiter=0)


def test_drift_is_found_by_the_true_residual():
    p = heat(48)

    @dataclass(frozen=True)
    class Drifting(hodlr.DenseBackend):
        def combine(self, terms, tol=1e-12, *, hermitian=False):
            exact = super().combine(terms, tol, hermitian=hermitian)
            is_image = [len(term) for term in terms] == [3, 3]
            return exact.scaled(1 + 1e-6) if is_image else exact

    x = hodlr.solve_lyapunov(p.a, p.c, backend=Drifting(), method="cg")
    assert relative_error(x, exact_solution(p.a, p.a, p.c)) < 1e-12


def test_arithmetic_that_is_too_coarse_is_reported():
    @dataclass(frozen=True)
    class SinglePrecision(hodlr.DenseBackend):
        def combine(self, terms, tol=1e-12, *, hermitian=False):
            return hodlr.DenseMatrix(super().combine(terms, tol).toarray().astype(np.float32))

    p = heat(48)
    with pytest.raises(hodlr.ConvergenceError, match="stalled"):
        hodlr.solve_lyapunov(p.a, p.c, backend=SinglePrecision(), method="cg")
