"""Solves where no thread can be had, and what a solve leaves behind in the process."""

import subprocess
import sys
import threading

import pytest

from hodlr._runtime.pool import Threads

SOLVES = """
import threading
import numpy as np, scipy.sparse, hodlr

def solve():
    threading.main_thread().join()
    p, heat = hodlr.gallery.laplace(300), hodlr.gallery.heat(4002)
    line = hodlr.gallery.laplace(40).a
    grid, b = scipy.sparse.kronsum(line, line), np.ones(1600)
    for a, c, options in [
        (p.a[:30, :30], np.eye(30), {"method": "quadrature"}),
        (heat.a, heat.c, {"method": "cg", "backend": "banded", "tol": 1e-4}),
        (grid, hodlr.LowRank(b, b), {"method": "adi"}),
        (p.a, p.c, {"method": "sign", "backend": "hodlr"}),
    ]:
        x, y = (hodlr.solve_lyapunov(a, c, workers=k, **options) for k in (2, 1))
        print((x - y).norm() <= 1e-13 * y.norm())

threading.Thread(target=solve).start()
"""


def output(script, folder):
    program = [sys.executable, "-c", script]
    result = subprocess.run(program, cwd=folder, capture_output=True, text=True, timeout=300)
    assert "Traceback" not in result.stderr, result.stderr
    return result.stdout.split()


def test_a_thread_that_outlives_the_main_one_solves(tmp_path):
    assert output(SOLVES, tmp_path) == ["True"] * 4


@pytest.mark.parametrize("granted", [0, 1])
def test_each_task_runs_once_if_threads_are_refused(monkeypatch, granted):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    calls, release = [], threading.Event()
    with Threads(3) as pool:
        held = [pool.submit(release.wait) for _ in range(granted)]
        monkeypatch.setattr(threading.Thread, "start", refuse)
        futures = [pool.submit(lambda k: calls.append(k) or 1 / k, k) for k in range(3)]
        release.set()
    assert calls == [0, 1, 2]
    assert isinstance(futures[0].exception(), ZeroDivisionError)
    assert [future.result() for future in held + futures[1:]] == [True] * granted + [1, 0.5]


def test_progress_leaves_no_start_method_and_no_thread(tmp_path):
    script = """
import multiprocessing, threading
from hodlr._runtime.progress import Progress

with Progress(True).bar("steps", 2) as advance:
    advance(1)
    Progress(True).note("a note")
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""
    assert output(script, tmp_path) == ["None", "1"]
