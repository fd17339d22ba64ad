"""Equations over route × n, where a route is a backend and a method, or the default.

asv starts a process for every combination of parameters. So that none is idle, the routes that
suit only small sizes have classes of their own.
"""

import json
import resource
import sys
from functools import partial
from pathlib import Path

from . import problems
from .sizes import sizes

BACKENDS = ["dense", "banded", "hodlr"]
ROUTES = [f"{backend} {method}" for backend in BACKENDS for method in ("sign", "quadrature", "cg")]
ROUTES += ["dense direct", "hodlr divide-and-conquer", "default"]
GENERALIZED_ROUTES = [
    f"{backend} {method}" for backend in BACKENDS for method in ("neumann", "smw")
]


def _others(routes, taken):
    return [route for route in routes if route not in taken.params[0]]


def _rank(x):
    """Return the largest off-diagonal rank that the format allows: for a band, its width."""
    if hasattr(x, "rank"):
        return x.rank
    return min(x.shape[0] // 2, max(getattr(x, "bandwidth", x.shape)))


class _Equation:
    """The timed solve leaves its other measures in a file, from which they are reported."""

    param_names = ["route", "n"]
    number = 1
    repeat = (1, 5, 0.3)
    rounds = 1
    warmup_time = 0
    timeout = 300

    case = solution = None

    def setup_cache(self):
        """Make asv run the benchmarks of a commit in one folder, which it deletes afterwards."""

    def setup(self, route, n):
        self.case = self.case or self.problem(n)

    def time_solve(self, route, n):
        backend, method = ("auto", "auto") if route == "default" else route.split()
        self.solution = self.case.solve(backend=backend, method=method)

    def teardown(self, route, n):
        if self.solution is not None:
            self.measures(route, n)
            self.solution = None

    def measures(self, route, n):
        path = Path(f"{type(self).__name__} {route} {n}.json")
        if not path.exists():
            if self.solution is None:  # `--bench` left out the timing.
                self.time_solve(route, n)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            measures = {
                "peak": peak * (1 if sys.platform == "darwin" else 1024),
                "bytes": int(self.solution.nbytes),
                "rank": int(_rank(self.solution)),
                "error": float(self.case.reference().error(self.solution)),
            }
            path.write_text(json.dumps(measures))
        return json.loads(path.read_text())

    def track_peak_memory(self, route, n):
        return self.measures(route, n)["peak"]

    def track_solution_bytes(self, route, n):
        return self.measures(route, n)["bytes"]

    def track_rank(self, route, n):
        return self.measures(route, n)["rank"]

    def track_forward_error(self, route, n):
        return self.measures(route, n)["error"]

    track_peak_memory.unit = track_solution_bytes.unit = "bytes"
    track_rank.unit = "off-diagonal rank"
    track_forward_error.unit = "relative error"


class Heat(_Equation):
    problem = staticmethod(partial(problems.from_gallery, "heat"))
    params = [
        ["banded sign", "banded cg", "hodlr sign", "hodlr divide-and-conquer", "default"],
        sizes([48, 192, 768, 3072], full=[12288, 24576]),
    ]


class HeatSmall(Heat):
    params = [_others(ROUTES, Heat), sizes([48, 192, 384], full=[768])]


class Laplace(_Equation):
    """The solution is not banded, and CG takes a number of steps proportional to n."""

    problem = staticmethod(partial(problems.from_gallery, "laplace"))
    params = [
        ["hodlr sign", "hodlr divide-and-conquer", "default"],
        sizes([32, 128, 1024, 8192], full=[32768, 131072]),
    ]


class LaplaceSmall(Laplace):
    params = [_others(ROUTES, Laplace), sizes([32, 128, 256], full=[384])]


class IntegroDifferential(_Equation):
    problem = staticmethod(partial(problems.from_gallery, "integro-differential"))
    params = [
        ["hodlr neumann", "hodlr smw", "default"],
        sizes([32, 128, 1024, 4096], full=[32768]),
    ]


class IntegroDifferentialSmall(IntegroDifferential):
    params = [_others(GENERALIZED_ROUTES, IntegroDifferential), sizes([32, 128, 256], full=[384])]


class Image(_Equation):
    problem = staticmethod(problems.image)
    params = [
        ["dense divide-and-conquer", "dense direct", "default"],
        sizes([128, 512, 1024], full=[4096]),
    ]


class MassMatrix(_Equation):
    problem = staticmethod(problems.mass_matrix)
    params = [["default"], sizes([128, 1024, 4096], full=[32768])]


class Discrete(_Equation):
    problem = staticmethod(problems.discrete)
    params = MassMatrix.params


class LowRank(_Equation):
    problem = staticmethod(problems.low_rank)
    params = [["default"], sizes([256, 2048, 16384], full=[131072])]


class Riccati(_Equation):
    problem = staticmethod(problems.riccati)
    params = LowRank.params
