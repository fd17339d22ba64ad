"""The limits on BLAS, across threads and forks."""

import multiprocessing
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from references import laplace_error
from threadpoolctl import ThreadpoolController

import hodlr
from hodlr._runtime.blas_pools import blas_pools
from hodlr._runtime.threads import blas_threads, current_workers

BLAS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(
    {pool.get("threading_layer") for pool in BLAS.info()} != {"pthreads"},
    reason="Needs a BLAS with one pool for the process.",
)


def sizes():
    return {pool["num_threads"] for pool in BLAS.info()}


@pytest.fixture(autouse=True)
def three_threads():
    """Set the pools as an environment variable would, without threadpoolctl's knowledge."""
    before = [pool.size() for pool in blas_pools()]
    for pool in blas_pools():
        pool.resize(3)
    yield
    for pool, size in zip(blas_pools(), before, strict=True):
        pool.resize(size)


@pytest.fixture
def in_thread():
    """Run a call in the living thread of a given number."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield lambda number, *call: (first, second)[number].submit(*call).result()


def sizes_under(limit):
    with limit():
        return sizes()


def test_the_least_limit_holds():
    with blas_threads(2):
        assert sizes_under(lambda: blas_threads(1)) == {1}
        assert sizes_under(lambda: blas_threads(8)) == sizes() == {2}
    assert sizes_under(lambda: blas_threads(8)) == sizes() == {3}


def test_other_threads_can_set_limits_after_a_solve(in_thread):
    p = hodlr.gallery.heat(48)
    hodlr.solve_lyapunov(p.a, p.c, backend="hodlr")
    assert in_thread(0, sizes_under, lambda: blas_threads(1)) == {1}
    assert in_thread(1, sizes_under, lambda: BLAS.limit(limits=2)) == {2}
    assert sizes() == {3}


def test_a_thread_is_limited_under_the_main_threads_own_limit(in_thread):
    with BLAS.limit(limits=2):
        assert in_thread(0, sizes_under, lambda: blas_threads(1)) == {1}
        assert sizes() == {2}


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_limits_end_in_any_order(in_thread, first_out):
    stacks = ExitStack(), ExitStack()
    in_thread(0, lambda: stacks[0].enter_context(blas_threads(2)))
    in_thread(1, lambda: stacks[1].enter_context(blas_threads(1)))
    in_thread(first_out, stacks[first_out].close)
    assert sizes() == {1 + first_out}
    in_thread(1 - first_out, stacks[1 - first_out].close)
    assert sizes() == {3}


@pytest.mark.parametrize("limit", [1, 2])
def test_a_users_limit_that_ends_during_ours_stays_ended(in_thread, limit):
    stack = ExitStack()
    with BLAS.limit(limits=limit):
        in_thread(0, lambda: stack.enter_context(blas_threads(1)))
    in_thread(0, stack.close)
    assert sizes() == {3}


def test_a_limit_whose_exit_was_interrupted_is_lifted():
    limit = blas_threads(1)
    limit.__enter__()
    assert sizes() == {1}
    del limit
    assert sizes() == {3}


def settings():
    return sizes(), current_workers(), sizes_under(lambda: blas_threads(1))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_forked_during_a_solve_keep_no_limit():
    p = hodlr.gallery.laplace(32)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        method = hodlr.Quadrature(executor=pool)
        x = hodlr.solve_lyapunov(p.a, p.c, backend="dense", method=method, workers=99)
        assert pool.submit(settings).result() == ({3}, current_workers(), {1})
    assert laplace_error(x) < 1e-9


MOCK_MKL = """
static __thread int own;
int shared = 4, limited_threads;
int MKL_Get_Max_Threads(void) { return own ? own : shared; }
int MKL_Set_Num_Threads_Local(int count) {
    static __thread int is_counted;
    if (count == 1 && !is_counted++) __sync_fetch_and_add(&limited_threads, 1);
    int before = own;
    own = count;
    return before;
}
"""
WITH_MOCK_MKL = """
import ctypes
mkl = ctypes.CDLL("./libmkl_rt.so")
shared, limited = (ctypes.c_int.in_dll(mkl, name) for name in ("shared", "limited_threads"))
import hodlr
from hodlr._runtime.tasks import results_in_order
from hodlr._runtime.threads import blas_threads, meanwhile, use_workers

size, c = mkl.MKL_Get_Max_Threads, hodlr.gallery.laplace(4096).c
with use_workers(2), blas_threads(1), meanwhile(1) as start:
    assert [size(), start(size)(), *results_in_order([size] * 4, None, 2)] == [1] * 6
    before = limited.value
    c @ c
    assert limited.value > before, "The kernels' thread was not limited."
assert size() == 4
shared.value = 6
assert size() == 6
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="Needs a compiler.")
def test_every_worker_limits_a_blas_that_counts_by_thread(tmp_path):
    build = ["cc", "-shared", "-fPIC", "-xc", "-o", "libmkl_rt.so", "-"]
    subprocess.run(build, input=MOCK_MKL, text=True, cwd=tmp_path, check=True)
    subprocess.run([sys.executable, "-c", WITH_MOCK_MKL], cwd=tmp_path, check=True)
