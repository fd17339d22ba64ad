from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from equations import random_band, tridiagonal
from references import precise_solve, random_array, relative_error

from hodlr._formats.parts import weighted_sum
from hodlr._formats.pencil import Pencil
from hodlr._matrix.inputs import as_matrix


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("shift", [1e-4, -1e-4, 0.3, 1j])
@pytest.mark.parametrize("diagonal", [1.5, -1.5, 0.1])
def test_factors_of_any_band(dtype, hermitian, shift, diagonal):
    rng = np.random.default_rng(0)
    a, e = (
        random_band(rng, 40, dtype, diagonal, hermitian),
        random_band(rng, 40, dtype, 2, hermitian),
    )
    factors, b = (
        Pencil(as_matrix(a, "a"), as_matrix(e, "e")).factorize(shift),
        random_array(rng, (40, 3)),
    )
    total = (a + shift * e).toarray()
    assert relative_error(factors.solve(b), np.linalg.solve(total, b)) < 1e-12
    assert (
        relative_error(factors.solve(b, adjoint=True), np.linalg.solve(total.conj().T, b)) < 1e-12
    )


@pytest.mark.parametrize(("power", "shift", "bound"), [(1, 3e-8, 1e-13), (2, 3e-14, 1e-10)])
def test_a_small_shift_is_not_lost(power, shift, bound):
    n = 4000
    second, b = tridiagonal(n, -1.0, 2.0, -1.0), np.ones(n)
    a = (second if power == 1 else second @ second) / 3
    x = Pencil(as_matrix(a, "a")).factorize(shift).solve(b)
    assert relative_error(x, precise_solve(a, scipy.sparse.eye_array(n), shift, b)) < bound


def test_a_sum_keeps_its_tail():
    a, e = tridiagonal(3, 0.1, 0.7, 0.3), tridiagonal(3, 1 / 3, 1 / 7, 1 / 9)
    total = weighted_sum(0.3, as_matrix(a, "a"), 1 / 11, as_matrix(e, "e"))
    twice_negated = total.scaled(-1).scaled(-1)
    for matrix, index in [(total, (0, 1)), (total.H, (1, 0)), (twice_negated, (0, 1))]:
        exact = Fraction(0.3) * Fraction(0.3) + Fraction(1 / 11) * Fraction(1 / 9)
        assert abs(Fraction(matrix[index]) + Fraction(matrix.tail[index]) - exact) < 1e-31
