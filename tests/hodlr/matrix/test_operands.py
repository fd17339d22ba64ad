"""Every format meets SciPy's sparse matrices without going dense, and may be empty."""

import operator

import numpy as np
import pytest
import scipy.sparse

import hodlr
from hodlr._formats.reordered import Ordering, ReorderedBackend
from hodlr._matrix.inputs import as_matrix

SPARSE_TYPES = [
    getattr(scipy.sparse, f"{layout}_{kind}")
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]
FORMATS = {
    "dense": hodlr.DenseMatrix,
    "sparse": lambda a: as_matrix(scipy.sparse.csr_array(a), "a"),
    "low-rank": lambda a: hodlr.LowRank(a, np.eye(len(a))),
    "banded": hodlr.BandedMatrix.from_dense,
    "hodlr": lambda a: hodlr.HODLRMatrix.from_dense(a, leaf_size=2),
    "reordered": lambda a: ReorderedBackend(
        hodlr.HODLRBackend(2), [Ordering(np.arange(len(a))[::-1])]
    ).convert(hodlr.DenseMatrix(a)),
}
ARRAY = np.arange(25.0).reshape(5, 5) ** 2
OTHER = 2 * np.eye(5) + np.eye(5, k=1)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("sparse_type", SPARSE_TYPES, ids=lambda cls: cls.__name__)
def test_an_operation_with_a_sparse_matrix_stays_structured(kind, sparse_type):
    matrix, sparse = FORMATS[kind](ARRAY), sparse_type(OTHER)
    for operation in (operator.matmul, operator.add, operator.sub):
        for result, expected in (
            (operation(sparse, matrix), operation(OTHER, ARRAY)),
            (operation(matrix, sparse), operation(ARRAY, OTHER)),
        ):
            assert isinstance(result, hodlr.StructuredMatrix)
            np.testing.assert_allclose(result.toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("layout", ["bsr", "coo", "csc", "csr", "dia"])
def test_a_huge_product_is_never_formed(layout):
    ones = np.ones(10**6)
    product = scipy.sparse.eye_array(ones.size, format=layout) @ hodlr.LowRank(ones, ones)
    assert (product.rank, product[5, 7]) == (1, 1)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_sparse_vector_is_a_vector(kind):
    matrix, vector = FORMATS[kind](ARRAY), scipy.sparse.coo_array(OTHER[0])
    np.testing.assert_allclose(matrix @ vector, ARRAY @ OTHER[0], atol=1e-9)
    np.testing.assert_allclose(vector @ matrix, OTHER[0] @ ARRAY, atol=1e-9)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shift", "definite"), [(0, False), (1j, False), (2.0, True)])
def test_an_empty_matrix_has_factors(kind, dtype, shift, definite, capfd):
    factors = FORMATS[kind](np.zeros((0, 0), dtype)).factorize(shift, definite=definite)
    x = factors.solve(np.zeros((0, 3)))
    assert (x.shape, x.dtype) == ((0, 3), np.result_type(dtype, shift))
    assert capfd.readouterr() == ("", "")  # LAPACK prints its complaints.
