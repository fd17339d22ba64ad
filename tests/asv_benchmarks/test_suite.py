"""Every benchmark runs once, at its smallest size."""

import itertools
import runpy
from pathlib import Path

import pytest

SUITE = Path(__file__).resolve().parents[2] / "asv_benchmarks" / "benchmarks"
CLASSES = [
    value
    for path in sorted(SUITE.glob("*.py"))
    for name, value in runpy.run_path(str(path)).items()
    if isinstance(value, type) and not name.startswith("_")
]
CASES = [
    pytest.param(cls, (*choice, min(cls.params[-1])), id="-".join([cls.__name__, *choice]))
    for cls in CLASSES
    for choice in itertools.product(*cls.params[:-1])
]


def test_the_suite_is_found():
    assert {"Heat", "Laplace", "Arithmetic"} <= {cls.__name__ for cls in CLASSES}


@pytest.mark.parametrize(("cls", "parameters"), CASES)
def test_benchmark(cls, parameters):
    benchmark = cls()
    if "divide-and-conquer" in parameters and "hodlr" not in parameters:
        with pytest.raises(NotImplementedError):
            benchmark.setup(*parameters)
        return
    benchmark.setup(*parameters)
    for prefix in ("time_", "peakmem_", "track_"):
        for name in (name for name in dir(cls) if name.startswith(prefix)):
            value = getattr(benchmark, name)(*parameters)
            if name == "track_forward_error":
                assert value < 1e-9
            elif name == "track_rank":
                assert 0 <= value <= parameters[-1] // 2
            elif prefix == "track_":
                assert value > 0
