"""One picture of a commit's results, which needs neither a browser nor the internet."""

import json
import math
from ast import literal_eval
from collections import defaultdict
from itertools import product
from pathlib import Path

from matplotlib.figure import Figure

MEASURES = {
    "time_solve": "Time in seconds",
    "track_solution_bytes": "Memory of the solution in bytes",
    "track_forward_error": "Relative forward error",
}
# These have only the default route, so they share a row, with a line for each.
DEFAULT_ONLY = ("MassMatrix", "Discrete", "LowRank", "Riccati")
BACKEND_STYLES = {"dense": ":s", "banded": "--^", "hodlr": "-o"}
METHODS = ("sign", "quadrature", "cg", "divide-and-conquer", "direct", "neumann", "smw")


def read_curves(results: dict) -> dict:
    """Return ``curves[row][label][measure][n]`` from the content of a result file of asv's."""
    curves = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for name, columns in results["results"].items():
        problem, measure = name.split(".")[-2:]
        record = dict(zip(results["result_columns"], columns, strict=False))
        if measure not in MEASURES or not record["result"]:
            continue
        for (route, n), value in zip(product(*record["params"]), record["result"], strict=True):
            # A failed case is None, and one that was left out is NaN.
            if value is not None and not math.isnan(value):
                row, label = problem.removesuffix("Small"), literal_eval(route)
                if problem in DEFAULT_ONLY:
                    row, label = "Other equations, by default", problem
                curves[row][label][measure][int(n)] = value
    return curves


def _style(label: str) -> tuple[str, dict]:
    backend, _, method = label.partition(" ")
    if method:
        return BACKEND_STYLES[backend], {"color": f"C{METHODS.index(method)}", "markersize": 4}
    if label in DEFAULT_ONLY:
        return "-o", {"color": f"C{DEFAULT_ONLY.index(label)}", "markersize": 4}
    return "-", {"color": "black", "linewidth": 5, "alpha": 0.25}


def draw(result_file: Path, picture: Path) -> bool:
    """Draw time, memory and error against n. Return whether any equation has results."""
    results = json.loads(result_file.read_text())
    curves = read_curves(results)
    if not curves:
        return False
    figure = Figure((15, 0.4 + 3.4 * len(curves)), layout="constrained")
    figure.suptitle(f"hodlr {results['commit_hash'][:8]} on {results['params']['cpu']}")
    grid = figure.subplots(len(curves), len(MEASURES), squeeze=False)
    for panels, row in zip(grid, sorted(curves), strict=True):
        handles = {}
        for axes, (measure, title) in zip(panels, MEASURES.items(), strict=True):
            axes.set(yscale="log", xlabel="n", ylabel=title, title=row)
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:.0f}")
            axes.grid(alpha=0.3)
            for label, measured in sorted(curves[row].items()):
                if points := sorted(measured[measure].items()):
                    line, options = _style(label)
                    (handles[label],) = axes.plot(*zip(*points, strict=True), line, **options)
        panels[-1].legend(
            handles.values(), handles, loc="upper left", bbox_to_anchor=(1.02, 1), handlelength=3
        )
    figure.savefig(picture, dpi=100)
    return True
