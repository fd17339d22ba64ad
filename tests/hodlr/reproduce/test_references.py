import numpy as np
import pytest
import scipy.sparse
from references import relative_error

import hodlr
from hodlr._reproduce import references


def dense(matrix):
    return matrix.toarray()


@pytest.mark.parametrize("name", references.GALLERY)
@pytest.mark.parametrize("n", [6, 30])
def test_the_gallery_against_the_kronecker_system(name, n):
    entry = references.GALLERY[name]
    problem, reference = entry.problem(n), entry.reference(n)
    a, identity = dense(problem.a), np.eye(n)
    system = np.kron(a, identity) + np.kron(identity, a)
    system += sum(np.kron(dense(m), dense(m)) for m in problem.terms)
    x = np.linalg.solve(system, dense(problem.c).ravel()).reshape(n, n)
    assert relative_error(reference.image, x @ reference.probes) < 1e-13
    assert reference.error(hodlr.DenseMatrix(1.5 * x)) == pytest.approx(0.5)


@pytest.mark.parametrize("shape", [(7, 4), (900, 1000)])
@pytest.mark.parametrize("beside", [-1.0, -0.99, 0.3j - 0.9])
@pytest.mark.parametrize("scale", [1.0, 1e150, 1e-150])
def test_any_equation_against_a_chosen_solution(shape, beside, scale):
    rng = np.random.default_rng(0)
    a, b = (
        scale
        * scipy.sparse.diags_array(
            [-1, 3 + rng.random(n), beside], offsets=[-1, 0, 1], shape=(n, n)
        )
        for n in shape
    )
    x = rng.standard_normal(shape)
    reference = references.reference_for(a, b, a @ x + x @ b)
    assert reference.error(hodlr.DenseMatrix(x)) < 1e-13
    assert reference.error(hodlr.DenseMatrix(1.01 * x)) == pytest.approx(0.01)


def test_no_reference_is_better_than_a_dense_one_that_is_too_large():
    huge = hodlr.LowRank(np.ones(10**5), np.ones(10**5))
    assert references.reference_for(huge, None, huge) is None
