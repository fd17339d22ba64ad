"""The direct method against SciPy's dense solver."""

import harness
import numpy as np
import scipy.linalg

import hodlr


def _compare(a, c, repeat=3, peer_repeat=1):
    ours, x = harness.best_time(
        lambda: hodlr.solve_lyapunov(a, c, backend="dense", method="direct"), repeat
    )
    theirs, y = harness.best_time(lambda: scipy.linalg.solve_continuous_lyapunov(a, c), peer_repeat)
    difference = np.linalg.norm(x.toarray() - y) / np.linalg.norm(y)
    harness.report(f"hodlr, direct, n = {len(a)}", ours, difference=difference)
    harness.report("scipy.linalg.solve_continuous_lyapunov", theirs)
    harness.ratio("speed-up", theirs / ours)


def _nonsymmetric(n):
    rng = np.random.default_rng(0)
    a, c = rng.standard_normal((2, n, n))
    return a / np.sqrt(n) + 2 * np.eye(n), c + c.T


def laplace(n=2048):
    """The Laplace problem, given to both as dense arrays."""
    problem = hodlr.gallery.laplace(n)
    _compare(problem.a.toarray(), problem.c.toarray())


def nonsymmetric(n=2048):
    """A shifted Gaussian matrix and a symmetric right-hand side."""
    _compare(*_nonsymmetric(n), repeat=2)


def small(n=16):
    """The same at a size where overhead counts."""
    _compare(*_nonsymmetric(n), repeat=200, peer_repeat=200)


if __name__ == "__main__":
    harness.main(laplace, nonsymmetric, small)
