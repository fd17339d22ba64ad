"""Input as users bring it gives the answer of clean input, on every backend."""

import copy

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from references import relative_error

import hodlr

BACKENDS = pytest.mark.parametrize(
    "backend", ["auto", "dense", "banded", hodlr.HODLRBackend(leaf_size=4)], ids=str
)
N = 11
A = 100 * np.eye(N) + 3 * np.eye(N, k=1) + 7 * np.eye(N, k=-2)
C = np.add.outer(np.arange(N), 2.0 * np.arange(N))
X = scipy.linalg.solve_continuous_lyapunov(A, C)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def untidy_coo(array, dtype=float):
    """Duplicates that overflow a small integer if they are summed as one, and stored zeros."""
    rows, columns = np.indices(array.shape).reshape(2, -1)[:, ::-1].astype(np.int64)
    values = array[rows, columns]
    parts = np.concatenate([values // 2, values - values // 2]).astype(dtype)
    return scipy.sparse.coo_array((parts, (np.tile(rows, 2), np.tile(columns, 2))), array.shape)


def untidy_csr(array):
    """Unsorted, duplicate and zero entries, and 64-bit indices."""
    data = np.hstack([array[:, ::-1] - 1, np.ones_like(array)]).ravel()
    indices = np.tile(np.arange(N)[::-1], 2 * N)
    matrix = scipy.sparse.csr_array((data, indices, 2 * N * np.arange(N + 1)), array.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    **{name: lambda m, name=name: m.astype(name) for name in ("int8", "uint8", "float32", ">f8")},
    "object": lambda m: m.astype(object),
    "list": np.ndarray.tolist,
    "matrix": lambda m: m.view(np.matrix),
    "read-only": read_only,
    "strided": lambda m: np.repeat(m, 2, axis=1)[::-1, ::2][::-1],
    "fortran": np.asfortranarray,
    **{
        f"{name}_{kind}": getattr(scipy.sparse, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
        for kind in ("array", "matrix")
    },
    "untidy coo": untidy_coo,
    "untidy csr": untidy_csr,
    "sparse uint8": lambda m: scipy.sparse.csc_array(m.astype(np.uint8)),
    "dense": hodlr.DenseMatrix,
    "banded": hodlr.BandedMatrix.from_dense,
    "hodlr": lambda m: hodlr.HODLRMatrix.from_dense(m, leaf_size=3),
    "low rank": lambda m: hodlr.LowRank(m, np.eye(N)),
}


def raw_state(value):
    if scipy.sparse.issparse(value):
        names = ("data", "indices", "indptr", "row", "col")
        return [repr(getattr(value, name, None)) for name in names]
    return np.asarray(value).tolist()


@BACKENDS
@pytest.mark.parametrize("form", FORMS)
def test_form_of_input(form, backend):
    a, c = FORMS[form](A), FORMS[form](C)
    before = copy.deepcopy((raw_state(a), raw_state(c)))
    x = hodlr.solve_lyapunov(a, c, backend=backend)
    assert x.dtype == np.float64
    assert relative_error(x, X) < 1e-11
    assert (raw_state(a), raw_state(c)) == before


@BACKENDS
def test_small_integers_do_not_wrap(backend):
    x = hodlr.solve_lyapunov(untidy_coo(2 * A, np.int8), C, backend=backend)
    assert relative_error(x, X / 2) < 1e-11


@BACKENDS
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_booleans(backend, form):
    x = hodlr.solve_lyapunov(form(np.eye(N, dtype=bool)), form(C > 9), backend=backend)
    assert relative_error(x, (C > 9) / 2) < 1e-12


@BACKENDS
@pytest.mark.parametrize(("a", "c"), [(A, C + 1j * C.T), (A + 5j * np.eye(N, k=1), C)])
def test_real_with_complex(backend, a, c):
    expected = scipy.linalg.solve_continuous_lyapunov(a + 0j, c + 0j)
    assert relative_error(hodlr.solve_lyapunov(a, c, backend=backend), expected) < 1e-11


@BACKENDS
def test_smallest_equations(backend):
    assert hodlr.solve_lyapunov([[1 + 2j]], [[3 + 4j]], backend=backend)[0, 0] == pytest.approx(
        1.5 + 2j
    )
    empty = np.zeros((0, 0))
    x, info = hodlr.solve_lyapunov(empty, empty, backend=backend, full_output=True)
    assert (x.toarray().shape, x.norm(), info.residual) == ((0, 0), 0, 0)
    assert hodlr.solve_sylvester(A, empty, np.zeros((N, 0)), backend=backend).shape == (N, 0)
    x, info = hodlr.solve_lyapunov(A, 0 * C, backend=backend, full_output=True)
    assert (x.shape, x.norm(), info.residual, info.error_estimate) == ((N, N), 0, 0, 0)


@BACKENDS
@pytest.mark.parametrize("method", ["auto", "sign", "quadrature"])
@pytest.mark.parametrize("a_scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("c_scale", [1e-150, 1e150])
def test_extreme_scales(backend, method, a_scale, c_scale):
    x = hodlr.solve_lyapunov(a_scale * A, c_scale * C, backend=backend, method=method)
    assert relative_error(x.toarray() * (a_scale / c_scale), X) < 1e-11


@BACKENDS
def test_solution_out_of_range(backend):
    with pytest.raises(np.linalg.LinAlgError, match="range"):
        hodlr.solve_lyapunov(1e-200 * A, 1e200 * C, backend=backend)


@BACKENDS
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("skew", "is_symmetric"), [(2e-16, True), (1e-9, False)])
def test_nearly_symmetric(backend, form, skew, is_symmetric):
    a, c = ((m + m.T) * (1 + skew * np.tri(N)) for m in (A, C))
    x = hodlr.solve_lyapunov(form(a), form(c), backend=backend)
    assert x.hermitian == is_symmetric
    assert relative_error(x, scipy.linalg.solve_continuous_lyapunov(a, c)) < 1e-11


@BACKENDS
@pytest.mark.parametrize(
    ("a", "c", "error", "message"),
    [
        (A[:, 1:], C, ValueError, "a must be square"),
        (A, C[1:], ValueError, r"c must have shape \(11, 11\)"),
        (A, C[0], ValueError, "c must be"),
        (A * np.nan, C, ValueError, "a contains NaN"),
        (A, scipy.sparse.csr_array(C + np.inf), ValueError, "c contains NaN or infinity"),
        ([[1, 2], [3]], C, ValueError, "rectangular"),
        ([["x"]], C, TypeError, "numbers"),
        (None, C, TypeError, "numbers"),
        (np.ma.masked_equal(A, 0), C, ValueError, "masked"),
        (np.diag(np.arange(N) - 5.0), C, hodlr.SingularError, "singular"),
        (0 * A, 0 * C, hodlr.SingularError, "singular"),
    ],
)
def test_bad_matrices(backend, a, c, error, message):
    with pytest.raises(error, match=message):
        hodlr.solve_lyapunov(a, c, backend=backend)


@pytest.mark.parametrize(
    ("keyword", "value", "error"),
    [
        ("backend", "sparse", ValueError),
        ("backend", 3, TypeError),
        ("method", "newton", ValueError),
        ("method", hodlr.Sign, TypeError),
        ("tol", 0, ValueError),
        ("tol", np.nan, ValueError),
        ("tol", "1e-3", TypeError),
        ("workers", 0, ValueError),
        ("workers", 1.5, TypeError),
    ],
)
def test_bad_keywords(keyword, value, error):
    with pytest.raises(error, match=keyword):
        hodlr.solve_lyapunov(A, C, **{keyword: value})


def test_silent_unless_asked(capsys):
    p = hodlr.gallery.laplace(600)
    hodlr.solve_lyapunov(p.a, p.c)
    assert capsys.readouterr() == ("", "")
    hodlr.solve_lyapunov(p.a, p.c, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "divide-and-conquer" in err
