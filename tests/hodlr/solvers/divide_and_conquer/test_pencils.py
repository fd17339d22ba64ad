"""Mass matrices, coefficients that are not Hermitian, and entries far from the band."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from equations import dense, tridiagonal
from hodlr_cases import dtypes, pair, seeded, seeds
from hypothesis import given
from hypothesis import strategies as st
from references import random_array, relative_error

import hodlr
from hodlr.solvers.divide_and_conquer import TopDown

sizes = st.sampled_from([1, 2, 9, 31, 70])


def top_down(leaf_size=8):
    """Options under which nothing else can step in."""
    return {"backend": hodlr.HODLRBackend(leaf_size), "method": TopDown()}


def definite_band(rng, n, dtype, hermitian, margin):
    lower, upper = rng.integers(0, 8, 2)
    array = np.triu(np.tril(random_array(rng, (n, n), dtype), upper), -lower)
    array = array + array.conj().T if hermitian else array
    values = np.linalg.eigvalsh(array + array.conj().T) / 2
    return array + (0.1 - values[0] + margin * np.linalg.norm(array, 2)) * np.eye(n)


def reference(a, b, c, e=None, d=None):
    a, b, c = (dense(m) + 0j for m in (a, b, c))
    e, d = (np.eye(len(m)) if mass is None else dense(mass) for m, mass in ((a, e), (b, d)))
    e_inverse, d_inverse = np.linalg.inv(e), np.linalg.inv(d)
    return scipy.linalg.solve_sylvester(e_inverse @ a, b @ d_inverse, e_inverse @ c @ d_inverse)


@seeded
@given(seeds, sizes, sizes, dtypes, dtypes, st.booleans(), st.sampled_from(["e", "d", "ed"]))
def test_sylvester(seed, m, n, dtype, c_dtype, hermitian, masses):
    rng = np.random.default_rng(seed)
    a, b = (
        definite_band(rng, m, dtype, hermitian, 0.1),
        definite_band(rng, n, float, hermitian, 0.1),
    )
    e, d = (definite_band(rng, size, dtype, hermitian, 2) for size in (m, n))
    given = {name: mass for name, mass in (("e", e), ("d", d)) if name in masses}
    c, c_array = pair(rng, (m, n), 2, c_dtype)
    x = hodlr.solve_sylvester(-a, -b, c, **given, **top_down())
    assert relative_error(x, -reference(a, b, c_array, **given)) < 1e-11


@seeded
@given(seeds, sizes, dtypes, st.booleans(), st.booleans())
def test_lyapunov_in_both_times(seed, n, dtype, hermitian, hermitian_c):
    rng = np.random.default_rng(seed)
    a, e = definite_band(rng, n, dtype, hermitian, 0.1), definite_band(rng, n, dtype, True, 0.5)
    c, c_array = pair(rng, (n, n), 1, dtype, hermitian=hermitian_c)
    x = hodlr.solve_lyapunov(a, c, e=e, **top_down())
    assert x.hermitian == c.hermitian
    assert relative_error(x, reference(a, a.conj().T, c_array, e, e)) < 1e-11
    a = a / np.linalg.norm(a, 2) * 1.6 - 0.7 * np.eye(n)
    a *= 0.95 / np.linalg.norm(a, 2)
    x = hodlr.solve_discrete_lyapunov(a, c, **top_down())
    assert relative_error(x, scipy.linalg.solve_discrete_lyapunov(a, c_array)) < 1e-11


def periodic(matrix):
    """Continue the diagonals of a Toeplitz band around the corners."""
    n, matrix = matrix.shape[0], matrix.toarray()
    return scipy.sparse.csr_array(scipy.linalg.circulant(np.roll(matrix[:, n // 2], -(n // 2))))


def coefficients(n):
    second, first, eye = tridiagonal(n, -1.0, 2.0, -1.0), tridiagonal(n, -1.0, 0, 1.0), np.eye(n)
    weights = scipy.sparse.diags_array(1 + 0.9 * np.sin(20 * np.linspace(0, 1, n)))
    ghost, linked = second.toarray(), second.toarray() + 1e-3 * eye
    ghost[0, 1] = -2
    linked[[20, n - 30, 20, n - 30], [20, n - 30, n - 30, 20]] += [1, 1, -1, -1]
    return {
        "ghost point": ghost,
        "scaled rows": weights @ second,
        "scaled columns": second @ weights,
        "scaled convection": weights @ (second + 0.1 * first),
        "convection": second + 0.3 * first,
        "oscillating convection": second + 3 * first,
        "upwind": second + tridiagonal(n, -5.0, 5.0, 0),
        "complex": (1 + 1j) * second,
        "periodic": periodic(second) + 1e-3 * eye,
        "periodic convection": periodic(second + 0.01 * first) + 1e-2 * eye,
        "periodic beam": periodic(second @ second) + 1e-3 * eye,
        "linked": linked,
    }


@pytest.mark.parametrize("name", coefficients(100))
@pytest.mark.parametrize("kind", ["lyapunov", "mass", "sylvester"])
def test_equations_of_practice(name, kind):
    n, m = 210, 150
    a, c = scipy.sparse.csr_array(coefficients(n)[name]), hodlr.gallery.laplace(n).c.toarray()
    e = tridiagonal(n, 1.0, 4.0, 1.0) / 6 if kind != "lyapunov" else None
    e = periodic(e) if e is not None and "periodic" in name else e
    if kind == "sylvester":
        b, c = scipy.sparse.csr_array(coefficients(m)[name]), c[:, :m]
        x, exact = hodlr.solve_sylvester(a, b, c, e=e, **top_down(30)), reference(a, b, c, e)
    else:
        x, exact = (
            hodlr.solve_lyapunov(a, c, e=e, **top_down(30)),
            reference(a, a.conj().T, c, e, e),
        )
    assert relative_error(x, exact) < 1e-10


@pytest.mark.parametrize("name", ["ghost point", "scaled rows", "convection", "periodic"])
def test_the_default_takes_them_and_estimates_its_error(name):
    a, c = scipy.sparse.csr_array(coefficients(400)[name]), hodlr.gallery.laplace(400).c
    x, info = hodlr.solve_lyapunov(a, c, tol=1e-6, full_output=True)
    error = relative_error(x, reference(a, a.T, c))
    assert info.method == "divide-and-conquer"
    assert error / 10 < info.error_estimate < 10 * error < 1e-5


@pytest.mark.parametrize("diagonals", [(1.0, 1e-4, -1.0), (-1j, 2j + 1e-4, -1j), (-1.0, 1.9, -0.9)])
def test_shifts_that_do_not_contract_are_noticed(diagonals):
    a, c = tridiagonal(300, *diagonals).tolil(), hodlr.gallery.laplace(300).c
    a[150, 150] -= 1 if diagonals[1] == 1.9 else 0
    with pytest.raises(hodlr.NotApplicableError, match="imaginary axis"):
        hodlr.solve_lyapunov(a, c, **top_down(32))
