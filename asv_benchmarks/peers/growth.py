"""The library against itself: growth with n, and the default against every other route."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import harness
import numpy as np
from references import laplace_error

import hodlr

_ROUTES = [
    ("dense", "direct"),
    ("dense", "sign"),
    ("banded", "cg"),
    ("hodlr", "sign"),
    ("hodlr", "divide-and-conquer"),
]


def _measure(problem, n, repeat, options):
    p = getattr(hodlr.gallery, problem)(n)
    seconds, x = harness.best_time(lambda: hodlr.solve_lyapunov(p.a, p.c, **options), repeat)
    figures = {"peak_GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}
    figures |= {"MB": x.nbytes / 1e6, "rank": x.rank}
    return seconds, figures | ({"error": laplace_error(x)} if problem == "laplace" else {})


def _in_own_process(problem, n, repeat=2, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, figures = pool.submit(_measure, problem, n, repeat, options).result()
    harness.report(f"{problem}({n}) {options.get('method', '')}", seconds, **figures)
    return seconds


def sizes():
    """Time, peak memory and error of the default as n grows."""
    seconds = {n: _in_own_process("laplace", n) for n in (2048, 8192, 32768, 131072, 1048576)}
    harness.ratio("n = 1048576 against n = 131072", seconds[1048576] / seconds[131072])
    for n in (12288, 196608):
        _in_own_process("heat", n)


def sign():
    """The same for the sign method at n = 131072."""
    _in_own_process("laplace", 131072, 1, backend="hodlr", method="sign")


def _problems(n):
    rng = np.random.default_rng(0)
    a, c = rng.standard_normal((2, n, n))
    laplace, heat = hodlr.gallery.laplace(n), hodlr.gallery.heat(n - n % 6)
    yield "laplace", laplace.a, laplace.c, [r for r in _ROUTES if r[1] != "cg" or n <= 256]
    yield "heat", heat.a, heat.c, _ROUTES
    yield "random dense", a / np.sqrt(n) + 2 * np.eye(n), c, _ROUTES[:2]


def default(sizes=(16, 32, 64, 128, 192, 256, 384, 512, 1024, 2048, 4096)):
    """The default against the fastest named route."""
    for n in sizes:
        repeat = max(1, min(20, 2048 // n))
        for name, a, c, routes in _problems(n):
            # Past this size the cubic routes are far behind on structured data.
            routes = routes[2:] if n > 512 and len(routes) > 2 else routes
            solves = [
                partial(hodlr.solve_lyapunov, a, c, backend=backend, method=method)
                for backend, method in [("auto", "auto"), *routes]
            ]
            seconds, *others = harness.best_times(
                solves, repeat if len(routes) == 2 else max(repeat, 5)
            )
            best, route = min(zip(others, routes, strict=True))
            harness.report(f"{name}, n = {n}; best is {route[1]}", seconds, ratio=seconds / best)


if __name__ == "__main__":
    harness.main(sizes, sign, default)
