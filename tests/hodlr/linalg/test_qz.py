"""QZ iterations that do not converge."""

import numpy as np
import pytest
import scipy.linalg
from references import random_array, relative_error

import hodlr
from hodlr._linalg import qz

A = random_array(np.random.default_rng(0), (6, 6), float) - 4 * np.eye(6)
E, B = np.diag(np.geomspace(1, 1e-4, 6)), np.ones((6, 1))


@pytest.fixture
def stall(monkeypatch):
    """Have LAPACK report no convergence for the given type codes."""

    def stall(codes):
        def lookup(name, arrays):
            routine = scipy.linalg.get_lapack_funcs(name, arrays)
            if name == "gges" and routine.typecode in codes:
                return lambda *data, **options: (*routine(*data, **options)[:-1], 2)
            return routine

        monkeypatch.setattr(qz, "get_lapack_funcs", lookup)

    return stall


@pytest.mark.parametrize("factor", [1, 1j])
def test_the_selected_eigenvalues_come_first(factor):
    a = A + (4 + factor / 10) * np.eye(6)
    form = qz.ordered_qz(a, E, lambda alpha, beta: (alpha / beta).real < 0)
    signs = np.sign((form.alpha / form.beta).real)
    assert signs.tolist() == sorted(np.sign(scipy.linalg.eigvals(a, E).real))
    assert relative_error(form.p @ form.t @ form.u.conj().T, a) < 1e-14
    assert relative_error(form.p @ form.mass @ form.u.conj().T, E) < 1e-14


def test_a_linear_equation_names_the_failure(stall):
    stall("dz")
    with pytest.raises(hodlr.ConvergenceError, match="QZ iteration"):
        hodlr.solve_lyapunov(A, B @ B.T, e=E + np.tri(6, k=-1), method="direct")


def test_a_riccati_equation_turns_to_other_iterations(stall):
    data = A, B, np.eye(6), np.eye(1)
    expected = scipy.linalg.solve_continuous_are(*data)
    stall("d")
    assert relative_error(hodlr.solve_continuous_are(*data, method="direct"), expected) < 1e-12
    stall("dz")
    assert relative_error(hodlr.solve_continuous_are(*data), expected) < 1e-12
    with pytest.raises(hodlr.ConvergenceError, match="QZ iteration"):
        hodlr.solve_continuous_are(*data, method="direct")
