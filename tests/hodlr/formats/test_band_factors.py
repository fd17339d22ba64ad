"""Band LU with partial pivoting, on both sides of the width at which LAPACK takes over."""

import numpy as np
import pytest
import scipy.sparse

import hodlr
from hodlr._elimination.banded import PivotedLU
from hodlr._formats.sparse_factors import BandFactors, band_storage


def random_band(size, lower, upper, dtype):
    """A well-conditioned band whose pivots lie off the diagonal, if it has both sides."""
    rng = np.random.default_rng([size, lower, upper])
    array = rng.uniform(-1, 1, (size, size, 2)) @ ([1, 1j] if dtype is complex else [1, 0])
    array = np.triu(np.tril(array, upper), -lower) / (2 * (lower + upper + 1))
    order = np.arange(size)
    if lower and upper:
        order[: size // 2 * 2] ^= 1
    array[np.arange(size), order] += 2
    return array


def factored(array, lower, upper, shift=0.0):
    band = band_storage(scipy.sparse.csr_array(array), lower, upper)
    return BandFactors(band, (lower, upper), shift, False)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shift", [0.0, 0.25j])
@pytest.mark.parametrize(
    ("size", "lower", "upper"),
    [(1, 0, 0), (2, 1, 1), (41, 0, 3), (41, 2, 0), (41, 1, 1), (41, 5, 2), (60, 15, 15)],
)
def test_solves_recover_a_known_block(size, lower, upper, shift, dtype):
    array = random_band(size, lower, upper, dtype)
    factors, shifted = factored(array, lower, upper, shift), array + shift * np.eye(size)
    x = np.random.default_rng(1).standard_normal((size, 7))
    for adjoint, matrix in [(False, shifted), (True, shifted.conj().T)]:
        b = matrix @ x
        assert np.abs(factors.solve(b, adjoint=adjoint) - x).max() < 1e-14
        assert np.array_equal(b, matrix @ x)


@pytest.mark.parametrize("scale", [1e-290, 1e290])
def test_complex_pivots_may_have_any_size(scale):
    array = scale * random_band(10, 1, 1, complex)
    assert np.abs(factored(array, 1, 1).solve(array.sum(axis=1)) - 1).max() < 1e-14


def test_a_zero_column_is_singular():
    array = random_band(10, 2, 1, float)
    array[:, 4] = 0
    with pytest.raises(hodlr.SingularError):
        factored(array, 2, 1)


def test_the_kernel_checks_shapes():
    with pytest.raises(ValueError, match="band has the wrong shape"):
        PivotedLU(np.ones((3, 5), order="F"), 1, 1)
    with pytest.raises(ValueError, match="right-hand side has the wrong shape"):
        PivotedLU(np.ones((1, 5), order="F"), 0, 0).solve(np.ones((4, 1)), False)
