import itertools
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import hodlr

METHODS = ["sign", "quadrature", "cg", "divide-and-conquer", "direct"]
BACKENDS = "--backend dense --backend banded --backend hodlr"


def test_every_backend_and_method_has_a_row(run):
    rows = {(r["backend"], r["method"]): r for r in run("compare heat -n 36 --json").json()["rows"]}
    for choice in [*itertools.product(["dense", "banded", "hodlr"], METHODS), ("auto", "auto")]:
        if choice[1] == "divide-and-conquer" and choice[0] == "banded":
            assert "Use --backend hodlr" in rows[choice]["failure"]
        else:
            assert rows[choice]["error"] < 1e-10
    assert rows["banded", "cg"]["bandwidth"] == 35
    assert rows["dense", "direct"]["nbytes"] == 8 * 36 * 36


@pytest.mark.parametrize(
    ("problem", "method"), [("laplace", "sign"), ("integro_differential", "smw")]
)
def test_the_table(run, problem, method):
    result = run(f"compare {problem} -n 40 --backend dense --method {method}")
    heading, row = (line.split() for line in result.out.splitlines()[2:4])
    assert (result.status, heading[-1], row[:2]) == (0, "error", ["dense", method])
    assert float(row[-1]) < 1e-10


def test_a_wrong_answer_shows_in_the_error(run, monkeypatch):
    solve = hodlr.solve_lyapunov
    monkeypatch.setattr(hodlr, "solve_lyapunov", lambda a, c, **more: solve(a, 1.5 * c, **more))
    (row,) = run("compare heat -n 12 --backend dense --method sign --json").json()["rows"]
    assert row["error"] == pytest.approx(0.5)


def test_files_and_a_method_that_does_not_apply(run):
    np.save("a.npy", [[2.0, 1.0], [0.0, 3.0]])
    np.save("b.npy", [[1j + 1]])
    np.save("c.npy", [[1.0], [2.0]])
    line = "compare a.npy c.npy --b b.npy --backend dense --method cg"
    failed, solved = run(f"{line} --method sign --json").json()["rows"]
    assert "Hermitian" in failed["failure"] and failed["error"] is None
    assert solved["error"] < 1e-12
    result = run(line)
    assert result.status == 1
    assert "no result [1]" in result.out and "Hermitian" in result.out


def test_a_slow_solve_is_stopped(run, monkeypatch):
    monkeypatch.setattr(hodlr, "solve_lyapunov", lambda *args, **more: time.sleep(600))
    (row,) = run("compare heat -n 6 --backend dense --method cg --timeout 1 --json").json()["rows"]
    assert "Stopped after 1 s" in row["failure"]


def test_ctrl_c_keeps_the_finished_rows(run, monkeypatch):
    solve = hodlr.solve_lyapunov

    def interrupted(*args, method, **more):
        if method == "cg":
            raise KeyboardInterrupt
        return solve(*args, method=method, **more)

    monkeypatch.setattr(hodlr, "solve_lyapunov", interrupted)
    result = run("compare heat -n 6 --backend dense --method sign --method cg --json")
    assert (result.status, len(result.json()["rows"])) == (130, 1)


def test_the_plot_takes_file_names_as_plain_text(run):
    pytest.importorskip("matplotlib")
    name = r"$\bad$<b>.csv"
    Path(name).write_text("2,1\n1,2\n")
    line = f"compare {name} {name} {BACKENDS} --method sign --tol 1e-4 --tol 1e-8 --plot p.png"
    assert run(line).status == 0
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("hot", "choose from heat, laplace"),
        ("heat -n 100", "multiple of 6"),
        ("heat --b b.npy", "--b goes with"),
        ("a.npy c.npy -n 6", "-n goes with"),
        ("heat --method smw", "methods for this equation"),
        ("heat --plot p.gif", "must end in"),
        ("heat --plot p.png", "pip install matplotlib"),
    ],
)
def test_bad_arguments(run, monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = run(f"compare {arguments}")
    assert (result.status, result.out) == (2, "")
    assert message in result.err
