"""Structured right-hand sides, graded factorizations, and truncation as a cause of failure."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from references import relative_error
from scipy.linalg import LinAlgWarning

import hodlr
from hodlr import BandedMatrix, HODLRMatrix

KINDS = ["cholesky", "lu", "qr"]
N = 2000
IDENTITY = scipy.sparse.eye_array(N)
POINTS = np.linspace(0, 10, N)


@pytest.fixture(scope="module")
def kernel():
    return HODLRMatrix.from_function(lambda s, t: np.exp(-((s - t) ** 2)), POINTS) + 1e-8 * IDENTITY


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_kernel_divides_itself(kernel, kind, adjoint):
    # The condition number is 4e10, and a product with the inverse is off by 0.07.
    x = getattr(kernel, kind)().solve(kernel, adjoint=adjoint)
    assert (x - IDENTITY).norm() < 1e-5 * np.sqrt(N)


def test_the_matrix_itself_substitutes(kernel):
    assert abs((kernel.solve(kernel) - IDENTITY).toarray()).max() < 2e-6


FORMS = {
    "dense": hodlr.DenseMatrix,
    "band": BandedMatrix.from_dense,
    "hodlr": lambda a: HODLRMatrix.from_dense(a, leaf_size=16, tol=1e-15),
    "low rank": lambda a: hodlr.LowRank(a, np.eye(a.shape[1])),
    "sparse": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("left", ["dense", "band", "hodlr"])
@pytest.mark.parametrize("right", FORMS)
@pytest.mark.parametrize(("columns", "phase"), [(150, 1), (3, 1), (400, 1j)])
def test_every_pair_of_formats_is_backward_stable(left, right, columns, phase):
    second = 2 * np.eye(150) - np.eye(150, k=1) - np.eye(150, k=-1)
    a = second @ second
    x = phase * (np.eye(150, columns, 2) + 2 * np.eye(150, columns, -1))
    matrix, b = FORMS[left](a), FORMS[right](a @ x)
    solution = matrix.solve(b)
    assert type(solution) is type(matrix.inv() @ b)
    assert relative_error(solution, x) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_penalties_impose_their_values(kind):
    n, steps = 150, np.arange(150)
    array = np.exp(-abs(steps[:, None] - steps) / 50) + np.eye(n)
    free = np.linalg.slogdet(array[1:-1, 1:-1])[1]
    array[0, 0] = array[-1, -1] = 1e40
    matrix = HODLRMatrix.from_dense(array, leaf_size=16)
    factors = pickle.loads(pickle.dumps(getattr(matrix, kind)()))
    x = 2 + np.cos(steps)
    for adjoint in (False, True):
        assert relative_error(factors.solve(array @ x, adjoint=adjoint), x) < 1e-12
        assert relative_error(factors.solve(matrix, adjoint=adjoint), np.eye(n)) < 1e-11
    for sign, log in (factors.slogdet(), matrix.slogdet()):
        assert (sign, log) == (pytest.approx(1), pytest.approx(free + 80 * np.log(10), rel=1e-13))
    if kind == "cholesky":
        units = np.sqrt(array.diagonal())[:, None]
        exact = np.linalg.cholesky(array)
        assert relative_error(factors.l.toarray() / units, exact / units) < 1e-12


def covariance(tol):
    kernel = HODLRMatrix.from_function(
        lambda s, t: 1e4 + np.exp(-((s - t) ** 2) / 2), POINTS, tol=tol
    )
    return kernel + 1e-6 * IDENTITY


@pytest.mark.parametrize("tol", [1e-12, 1e-8])
def test_truncation_beyond_the_jitter_is_named(tol):
    matrix = covariance(tol)
    with pytest.raises(hodlr.NotApplicableError, match=f"tol={tol:.0e}") as error:
        matrix.cholesky()
    assert "LU" not in str(error.value)
    for call in (matrix.slogdet, matrix.qr().slogdet, matrix.inv, lambda: matrix.solve(POINTS)):
        with pytest.warns(LinAlgWarning) as caught:
            call()
        assert f"tol={tol:.0e}" in str(caught[0].message)


def test_a_smaller_tol_cures_it():
    matrix = covariance(1e-14)
    for sign, log in (matrix.slogdet(), matrix.cholesky().slogdet()):
        assert (sign, log) == (1, pytest.approx(-27309.8147, abs=0.01))  # LAPACK's, of the array.


def test_truncation_is_not_blamed_for_an_indefinite_matrix(kernel):
    with pytest.raises(hodlr.NotApplicableError, match="LU"):
        (kernel - 0.5 * IDENTITY).cholesky()


def test_a_gaussian_is_smooth_at_the_smallest_tol():
    x, rows = np.linspace(0, 10, 20000), np.arange(0, 20000, 997)
    matrix = HODLRMatrix.from_function(lambda s, t: np.exp(-((s - t) ** 2) / 2), x, tol=1e-15)
    assert matrix.rank < 30
    assert relative_error(matrix[rows], np.exp(-((x[rows, None] - x) ** 2) / 2)) < 2e-15


def test_qr_follows_growth_along_a_band():
    matrix = HODLRMatrix.from_dense(np.eye(24) - 3 * np.eye(24, k=-1), leaf_size=4)
    np.testing.assert_allclose(matrix.qr().solve(np.eye(24)[0]), 3.0 ** np.arange(24), rtol=1e-12)
