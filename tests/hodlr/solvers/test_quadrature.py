import multiprocessing
import re
import threading
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from clusters import dask_executor
from references import laplace_error, random_array, relative_error

import hodlr
from hodlr.solvers.quadrature import method as quadrature
from hodlr.solvers.quadrature.rule import Region, RuleFinder


def laplace(n):
    a = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return (n - 1) ** 2 * a, scipy.linalg.toeplitz(np.log1p(np.linspace(0, 1, n)))


def solve(a, c, tol=1e-12, backend="dense", workers=None, **settings):
    method = hodlr.Quadrature(**settings)
    return hodlr.solve_lyapunov(a, c, backend=backend, method=method, tol=tol, workers=workers)


@pytest.mark.parametrize("region", [Region(1), Region(40), Region(7e9), Region(1e4, 300, 2)])
@pytest.mark.parametrize("gain", [0.3, 1e-4])
def test_a_rule_keeps_its_promise_inside_the_region(region, gain):
    rule = RuleFinder(region, gain, 1e-11).smallest()
    rng = np.random.default_rng(0)
    x = region.upper ** rng.random(3000)
    s = x + 1j * rng.uniform(-1, 1, x.size) * np.minimum(region.imaginary, region.slope * x)
    error = np.abs((1 / s - np.exp(-np.outer(s, rule.times)) @ rule.weights) / (1 / s + gain))
    assert rule.error <= 1e-11
    assert error.max() <= 1.2 * rule.error


@pytest.mark.parametrize("expm", ["auto", "pade", "chebyshev"])
@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-12])
def test_the_error_follows_tol(expm, tol):
    assert laplace_error(solve(*laplace(60), tol, expm=expm)) < 2 * tol


@pytest.mark.parametrize("n", [256, pytest.param(2048, marks=pytest.mark.large)])
def test_laplace_with_the_defaults(n):
    p = hodlr.gallery.laplace(n)
    assert (
        laplace_error(hodlr.solve_lyapunov(p.a, p.c, backend="hodlr", method="quadrature")) < 1e-9
    )


def test_bands_refuse_a_solution_that_is_not_banded():
    a = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(32768, 32768))
    with pytest.raises(hodlr.StructureLostError, match="hodlr"):
        solve(a, scipy.sparse.eye_array(32768), backend="banded")


def test_a_rough_solution_is_as_accurate_as_a_smooth_one():
    a, _ = laplace(100)
    exact = np.random.default_rng(1).standard_normal((100, 100))
    assert relative_error(solve(a, a @ exact + exact @ a, 1e-6), exact) < 2e-6


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("hermitian", [False, True])
def test_sylvester_with_an_indefinite_coefficient(dtype, sign, hermitian):
    rng = np.random.default_rng(2)
    a, b = (random_array(rng, (n, n), dtype) / np.sqrt(8 * n) for n in (20, 13))
    if hermitian:
        a, b = (a + a.conj().T) / 2, (b + b.conj().T) / 2
    a, b = sign * (a - 3 * np.eye(20)), sign * (b + 6 * np.eye(13))
    exact = random_array(rng, (20, 13), complex)
    x = hodlr.solve_sylvester(a, b, a @ exact + exact @ b, backend="dense", method="quadrature")
    assert relative_error(x, exact) < 2e-12


def test_convection_and_diffusion():
    a, c = laplace(60)
    a = a.toarray() + 300 * (np.eye(60, k=1) - np.eye(60, k=-1))
    assert relative_error(solve(a, c, 1e-10), scipy.linalg.solve_continuous_lyapunov(a, c)) < 1e-10


@pytest.mark.parametrize("a_scale", [1e-150, 1e150])
@pytest.mark.parametrize("c_scale", [1e-150, 1e150])
@pytest.mark.parametrize("expm", ["pade", "chebyshev"])
def test_scaling(a_scale, c_scale, expm):
    a, c = laplace(8)
    exact = scipy.linalg.solve_continuous_lyapunov(a.toarray(), c) * (c_scale / a_scale)
    assert relative_error(solve(a_scale * a, c_scale * c, expm=expm), exact) < 2e-12


@pytest.mark.parametrize("settings", [{"nodes": 8}, {"nodes": 32, "length": 100}, {"length": 1e9}])
def test_poor_settings_are_reported_with_better_ones(settings):
    a, c = laplace(30)
    with pytest.raises(hodlr.ConvergenceError, match="predicted error") as caught:
        solve(a, c, 1e-9, **settings)
    nodes = int(re.search(r"nodes=(\d+)", str(caught.value))[1])
    assert laplace_error(solve(a, c, 1e-9, nodes=nodes)) < 2e-9


def test_given_settings_give_exactly_the_rule_of_the_paper():
    x, weights = np.polynomial.legendre.leggauss(9)
    angles, length = np.pi * (x + 1) / 2, 0.7
    weights = np.pi * length * weights * np.sin(angles) / (1 - np.cos(angles)) ** 2
    by_hand = weights @ np.exp(-3 * length / np.tan(angles / 2) ** 2)
    rule = RuleFinder(Region(3), 1.0, 1e-13).rule(9, length)
    assert rule.weights @ np.exp(-3 * rule.times) == pytest.approx(by_hand, rel=1e-13)


@pytest.mark.parametrize(
    "a",
    [
        np.diag([2.0, -1]),
        np.zeros((2, 2)),
        [[51, 50], [-50, -49]],
        [[1, 500], [-500, 1]],
        [[1, 30], [-30, 1]],
    ],
)
def test_a_spectrum_out_of_reach_is_reported(a):
    with pytest.raises(hodlr.NotApplicableError, match="does not cover"):
        solve(a, np.eye(2))


def test_chebyshev_needs_hermitian_coefficients():
    with pytest.raises(hodlr.NotApplicableError, match="pade"):
        solve([[2, 1], [0, 2]], np.eye(2), expm="chebyshev")


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("nodes", 0, ValueError),
        ("nodes", 10**6, ValueError),
        ("nodes", 2.5, TypeError),
        ("length", -1, ValueError),
        ("length", np.nan, ValueError),
        ("length", "1", TypeError),
        ("expm", "taylor", ValueError),
        ("executor", 4, TypeError),
    ],
)
def test_bad_settings(name, value, error):
    with pytest.raises(error, match=name):
        hodlr.Quadrature(**{name: value})


def test_threads_run_the_nodes_and_few_results_are_alive(monkeypatch):
    alive, counts, threads = weakref.WeakSet(), [], set()
    node = quadrature.group_sum

    def watched(*arguments):
        result = node(*arguments)
        alive.add(result)
        counts.append(len(alive))
        threads.add(threading.current_thread())
        return result

    monkeypatch.setattr(quadrature, "group_sum", watched)
    solve(*laplace(20), nodes=200, expm="pade", workers=2)
    assert len(counts) > 100
    assert max(counts) <= 10
    assert threading.current_thread() not in threads


def assert_same_as_serial(**keywords):
    a, c = laplace(40)
    for backend in ("dense", "banded", hodlr.HODLRBackend(leaf_size=16)):
        serial = solve(a, c, 1e-6, backend, workers=1)
        assert laplace_error(serial) < 2e-6
        assert np.array_equal(solve(a, c, 1e-6, backend, **keywords), serial)


def test_the_result_does_not_depend_on_workers():
    assert_same_as_serial(workers=3)


def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_serial(executor=pool)


def test_a_dask_cluster(tmp_path):
    with dask_executor(tmp_path) as pool:
        assert_same_as_serial(executor=pool)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("own_executor", [False, True])
def test_a_failed_node_is_an_error_and_stops_the_rest(monkeypatch, error, own_executor):
    calls, node = [], quadrature.group_sum

    def failing(*arguments):
        calls.append(None)
        if len(calls) == 5:
            raise error("the node failed")
        return node(*arguments)

    monkeypatch.setattr(quadrature, "group_sum", failing)
    with ThreadPoolExecutor(1) as pool, pytest.raises(error, match="the node failed"):
        solve(
            *laplace(20), nodes=200, expm="pade", workers=2, executor=pool if own_executor else None
        )
    assert len(calls) < 30


def test_nodes_share_their_inverses(monkeypatch):
    inverted, invert = [], hodlr.DenseMatrix.invert
    monkeypatch.setattr(
        hodlr.DenseMatrix, "invert", lambda m, tol: inverted.append(None) or invert(m, tol)
    )
    p = hodlr.gallery.laplace(210)
    x, info = hodlr.solve_lyapunov(p.a, p.c, backend="dense", method="quadrature", full_output=True)
    assert len(inverted) < 1.5 * info.iterations
    assert laplace_error(x) < 1e-11
