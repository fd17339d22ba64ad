"""Long dense calls: in a child process or in panels, with the same result."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
import scipy.linalg
from references import random_array, relative_error

import hodlr
from hodlr import _arrays
from hodlr.solvers import _child, _schur


def test_the_call_runs_in_another_process():
    assert _child._run_child(os.getpid, ()) != os.getpid()


def test_an_error_of_the_call_is_raised_here():
    with pytest.raises(ValueError, match="no number"):
        _child.interruptibly(int, "no number")


def test_without_an_interpreter_the_call_runs_here(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert _child.interruptibly(os.getpid) == os.getpid()


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="Signals.")
def test_a_signal_ends_the_child(monkeypatch):
    children, start = [], _child.subprocess.Popen

    def recorded(*arguments, **keywords):
        children.append(start(*arguments, **keywords))
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        return children[0]

    def expire(*_):
        raise TimeoutError

    monkeypatch.setattr(_child.subprocess, "Popen", recorded)
    previous = signal.signal(signal.SIGALRM, expire)
    try:
        with pytest.raises(TimeoutError):
            _child.interruptibly(time.sleep, 60)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert children[0].returncode == -signal.SIGKILL


@pytest.mark.parametrize(
    ("method", "hermitian", "dtype"),
    [("direct", True, complex), ("direct", False, float), ("sign", False, complex)],
)
def test_the_paths_for_large_matrices_give_the_same_answer(method, hermitian, dtype, monkeypatch):
    monkeypatch.setattr(_schur, "_CHILD_SECONDS", 0)
    for module in (_schur, _arrays):
        monkeypatch.setattr(module, "UNBROKEN_FLOPS", 1)
    rng, n = np.random.default_rng(0), 150
    a, c = random_array(rng, (n, n), dtype) / n + np.eye(n), random_array(rng, (n, n))
    a, c = (a + a.conj().T, c + c.T) if hermitian else (a, c)
    x = hodlr.solve_lyapunov(a, c, backend="dense", method=method)
    assert relative_error(x, scipy.linalg.solve_continuous_lyapunov(a, c)) < 1e-12
