import multiprocessing
import subprocess
import sys
import threading
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from references import relative_error

import hodlr
from hodlr.backends.banded import _kernels
from hodlr.gallery import heat, laplace


def solve_heat(n=1536, **options):
    p = heat(n)
    options = {"backend": "banded", "tol": 1e-4, **options}
    return hodlr.solve_lyapunov(p.a, p.c, method="cg", **options)


def tridiagonal(n, diagonal):
    return scipy.sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def test_the_result_does_not_depend_on_workers():
    alone = solve_heat(workers=1).toarray()
    for workers in 2, 5:
        assert_array_equal(solve_heat(workers=workers).toarray(), alone)


@dataclass(frozen=True)
class Unfused(hodlr.BandedBackend):
    def fused(self, operation):
        return None


@dataclass(frozen=True)
class Underestimating(hodlr.BandedBackend):
    def fused(self, operation):
        start = super().fused(operation)
        return lambda a, b, c, hermitian, steps, tol: start(a, b, c, hermitian, 0, tol)


def test_takes_the_steps_of_the_plain_iteration():
    (x, fused), (y, plain) = (
        solve_heat(384, backend=backend, tol=1e-8, full_output=True)
        for backend in ("banded", Unfused())
    )
    assert fused.iterations == plain.iterations
    assert relative_error(x, y) < 1e-8


@pytest.mark.parametrize("shape", [(9000, 9000), (5000, 4500)])
def test_recovers_a_chosen_solution_when_the_storage_has_to_grow(shape):
    rng = np.random.default_rng(0)
    a, b = (tridiagonal(n, 4.0) + scipy.sparse.diags_array(rng.random(n)) for n in shape)
    exact = scipy.sparse.dia_array((rng.random((3, shape[1])), [-2, 0, 5]), shape=shape).tocsr()
    x = hodlr.solve_sylvester(a, b, a @ exact + exact @ b, backend=Underestimating(), method="cg")
    assert np.linalg.norm((x.tosparse() - exact).data) < 1e-12 * np.linalg.norm(exact.data)


def test_a_solution_that_would_outgrow_the_budget_is_refused_before_any_step(monkeypatch):
    monkeypatch.delattr(_kernels, "descend")
    identity = scipy.sparse.eye_array(32768)
    with pytest.raises(hodlr.StructureLostError, match=r'solution.*2 GB.*backend="hodlr"'):
        hodlr.solve_lyapunov(tridiagonal(32768, 2.0), identity, backend="banded", method="cg")
    with pytest.raises(hodlr.StructureLostError, match="1 MB"):
        solve_heat(backend=hodlr.BandedBackend(budget=1e6))


def test_the_budget_holds_when_the_prediction_is_too_low():
    with pytest.raises(hodlr.StructureLostError, match="1 MB"):
        solve_heat(backend=Underestimating(budget=1e6))


def test_a_large_condition_number_alone_is_no_reason_to_refuse():
    n = 3000
    isolated = scipy.sparse.block_diag([[[1e-4]], tridiagonal(n - 1, 4.0)], format="csr")
    backend = hodlr.BandedBackend(budget=100 * 8 * n)
    x = hodlr.solve_lyapunov(isolated, 2 * isolated, backend=backend, method="cg", tol=1e-8)
    assert (x - scipy.sparse.eye_array(n)).norm() < 1e-8 * np.sqrt(n)


@pytest.mark.parametrize("method", ["cg", "sign"])
def test_laplace_32768_is_refused(method):
    p = laplace(32768)
    with pytest.raises(hodlr.StructureLostError, match='backend="hodlr"'):
        hodlr.solve_lyapunov(p.a, p.c, backend="banded", method=method)


@pytest.mark.parametrize(("error", "in_main"), [(KeyboardInterrupt, True), (MemoryError, False)])
def test_an_error_in_either_thread_surfaces_and_leaves_no_thread(monkeypatch, error, in_main):
    descend, threads = _kernels.descend, threading.active_count()
    both_at_work = threading.Barrier(2, timeout=60)

    def failing(r, *arguments):
        if len(r) in range(40, 50):  # Half of a sweep; an unshared one is far shorter.
            both_at_work.wait()
            if (threading.current_thread() is threading.main_thread()) == in_main:
                raise error
        descend(r, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(_kernels, "descend", failing)
        with pytest.raises(error):
            solve_heat(3072, workers=2)
    assert threading.active_count() == threads
    assert solve_heat(96, full_output=True)[1].residual < 1e-4


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_works_in_a_forked_child():
    expected = solve_heat(workers=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        x = pool.apply_async(solve_heat, kwds={"workers": 2}).get(120)
    assert_array_equal(x.toarray(), expected.toarray())


LARGE = """
import resource, numpy as np, scipy.linalg, hodlr
resource.setrlimit(resource.RLIMIT_AS, (5 * 10**9, 5 * 10**9))
large, small = hodlr.gallery.heat(196608), hodlr.gallery.heat(1536)
x = hodlr.solve_lyapunov(large.a, large.c, backend="banded", method="cg", workers=2)
# Entries do not feel an end that is hundreds of rows away, so a small problem has the same ones.
values, u = scipy.linalg.eigh(small.a.toarray())
exact = u @ (u.T @ (small.c @ u) / (values[:, None] + values)) @ u.T
for shift, first in (0, 0), (90000, 738), (195072, 1476):
    rows = first + np.arange(60)
    error = x[rows + shift, shift : shift + 1536] - exact[rows]
    print(np.linalg.norm(error) / np.linalg.norm(exact[rows]))
"""


@pytest.mark.large
def test_heat_196608_within_5_gb(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", LARGE], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert max(map(float, run.stdout.split())) < 2e-12
