"""Every benchmark runs once, at its smallest size."""

import importlib
import itertools
import json
import math
import runpy
import sys
from pathlib import Path

import pytest

import hodlr

FOLDER = Path(__file__).resolve().parents[2] / "asv_benchmarks"
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(sys, "path", [str(FOLDER), *sys.path])
    equations, kernels = map(
        importlib.import_module, ["benchmarks.equations", "benchmarks.kernels"]
    )


def cases(module):
    return [
        pytest.param(cls, choice, min(cls.params[1]), id=f"{name}-{choice}")
        for name, cls in vars(module).items()
        if isinstance(cls, type) and hasattr(cls, "params") and not name.startswith("_")
        for choice in cls.params[0]
    ]


def run(cls, name, *parameters):
    """Run a benchmark as asv does: on an instance of its own."""
    benchmark = cls()
    try:
        benchmark.setup(*parameters)
    except NotImplementedError as reason:
        pytest.skip(str(reason))
    value = getattr(benchmark, name)(*parameters)
    getattr(benchmark, "teardown", lambda *_: None)(*parameters)
    return value


@pytest.fixture(autouse=True)
def shared_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_method_runs_on_each_backend():
    routes = {case.values[1] for case in cases(equations)}
    wanted = itertools.product(
        ["dense", "banded", "hodlr"], ["sign", "quadrature", "cg", "neumann"]
    )
    assert routes > set(map(" ".join, wanted))


@pytest.mark.parametrize(("cls", "route", "n"), cases(equations))
def test_one_solve_gives_all_measures(cls, route, n, monkeypatch):
    run(cls, "time_solve", route, n)
    monkeypatch.setattr(cls, "time_solve", None)
    assert run(cls, "track_forward_error", route, n) < 1e-9
    assert 0 <= run(cls, "track_rank", route, n) <= n // 2
    assert 0 < run(cls, "track_solution_bytes", route, n) < run(cls, "track_peak_memory", route, n)


def test_a_measure_can_be_selected_alone():
    p = hodlr.gallery.heat(48)
    expected = hodlr.solve_lyapunov(p.a, p.c).nbytes
    assert run(equations.Heat, "track_solution_bytes", "default", 48) == expected


@pytest.mark.parametrize(("cls", "dtype", "n"), cases(kernels))
def test_kernels(cls, dtype, n):
    for name in dir(cls):
        if name.startswith(("time_", "peakmem_")):
            run(cls, name, dtype, n)
        elif name == "track_rank":
            assert 0 < run(cls, name, dtype, n) < n // 2


def test_the_overview_leaves_out_failed_and_unselected_cases(tmp_path):
    image = pytest.importorskip("matplotlib.image")
    overview = runpy.run_path(str(FOLDER / "overview.py"))
    parameters = [["'hodlr sign'", "'default'"], ["48", "192"]]
    results = {
        "commit_hash": "0123456789",
        "params": {"cpu": "a processor"},
        "result_columns": ["result", "params", "version"],
        "results": {
            "equations.HeatSmall.time_solve": [[1.0, 2.0, None, math.nan], parameters],
            "equations.Laplace.time_solve": [None, parameters],
            "kernels.Arithmetic.time_add": [[1.0] * 4, parameters],
        },
    }
    assert overview["read_curves"](results) == {
        "Heat": {"hodlr sign": {"time_solve": {48: 1.0, 192: 2.0}}}
    }
    (tmp_path / "results.json").write_text(json.dumps(results))
    assert overview["draw"](tmp_path / "results.json", tmp_path / "overview.png")
    assert image.imread(tmp_path / "overview.png").std() > 0
