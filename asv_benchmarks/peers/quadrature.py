"""Quadrature against hm-toolbox's under Octave. HM_TOOLBOX names the toolbox's folder."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import scipy.io

import hodlr

# The toolbox solves A X + X A' + C = 0.
_SCRIPT = """
addpath(getenv('HM_TOOLBOX')); load data.mat;
A = hodlr('banded', a, 1); C = hodlr(-c);
tic; X = lyap(A, C, 'method', 'expm', 'expm', 'ratcheb'); seconds = toc;
x = full(X); save -v7 result.mat x seconds;
"""


def _toolbox(a, c):
    if "HM_TOOLBOX" not in os.environ:
        sys.exit("Set HM_TOOLBOX to a checkout of hm-toolbox.")
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(Path(folder, "data.mat"), {"a": a, "c": c})
        subprocess.run(["octave-cli", "--quiet", "--eval", _SCRIPT], cwd=folder, check=True)
        result = scipy.io.loadmat(Path(folder, "result.mat"))
    return result["seconds"].item(), result["x"]


def laplace(n=2048):
    """The Laplace problem, at a tolerance that matches the toolbox's error."""
    p = hodlr.gallery.laplace(n)
    exact = hodlr.solve_lyapunov(p.a, p.c, backend="dense", method="direct").toarray()

    def error(x):
        return np.linalg.norm(np.asarray(x) - exact) / np.linalg.norm(exact)

    theirs, y = _toolbox(p.a, p.c.toarray())
    harness.report(f"hm-toolbox, quadrature, n = {n}", theirs, error=error(y))
    tol = min(error(y), 1e-2)
    ours, x = harness.best_time(
        lambda: hodlr.solve_lyapunov(p.a, p.c, backend="hodlr", method="quadrature", tol=tol)
    )
    harness.report(f"hodlr, quadrature, tol = {tol:.1e}", ours, error=error(x))
    harness.ratio("speed-up", theirs / ours)


if __name__ == "__main__":
    harness.main(laplace)
