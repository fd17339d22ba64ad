"""The documented examples of matrices, against the build whose Python HODLR_BASELINE names."""

import json
import os
import subprocess
import sys

import harness

_SETUP = """
import hodlr, numpy as np, scipy.sparse, scipy.sparse.linalg
from hodlr import BandedMatrix, HODLRMatrix
"""

_SCRIPT = """
import json, sys, timeit
setup, statements = json.load(sys.stdin)
exec(setup)
times = []
for statement in statements:
    timer = timeit.Timer(statement, globals=globals())
    number = max(1, int(0.02 / min(timer.repeat(2, 1))))
    times.append(min(timer.repeat(5, number)) / number)
print(json.dumps(times))
"""


def _compare(setup, *statements, rounds=3):
    if "HODLR_BASELINE" not in os.environ:
        raise harness.Skip("set HODLR_BASELINE to the Python of another installation")

    def run(python):
        task = json.dumps([_SETUP + setup, statements]).encode()
        return json.loads(subprocess.check_output([python, "-c", _SCRIPT], input=task, cwd="/"))

    # The builds take turns, as a machine's speed drifts.
    turns = [(run(os.environ["HODLR_BASELINE"]), run(sys.executable)) for _ in range(rounds)]
    for k, statement in enumerate(statements):
        old, new = (min(turn[side][k] for turn in turns) for side in (0, 1))
        print(f"  {1e3 * old:9.3f} ms {1e3 * new:9.3f} ms {new / old:6.2f} ×  {statement}")


def functions():
    """docs/methods.md: the baseline's time, this build's, and their ratio."""
    _compare(
        "a = hodlr.gallery.laplace(64).a; large = hodlr.gallery.heat(3072).a",
        'hodlr.expm(-0.01 * a, backend="hodlr")',
        "hodlr.expm(-0.02 * a)",
        'hodlr.sqrtm(a, backend="hodlr")',
        "hodlr.expm(-0.01 * large)",
        "hodlr.sqrtm(large)",
    )


def kernel():
    """docs/hodlr-matrices.md: a covariance matrix on 5000 points."""
    _compare(
        """
x, f = np.linspace(0, 10, 5000), lambda s, t: np.exp(-0.5 * (s - t) ** 2)
covariance = HODLRMatrix.from_function(f, x) + 0.01 * scipy.sparse.eye_array(x.size)
factors = covariance.cholesky()
""",
        "(HODLRMatrix.from_function(f, x) + 0.01 * scipy.sparse.eye_array(x.size)).cholesky()",
        "HODLRMatrix.from_function(f, x)",
        "covariance.cholesky()",
        "factors.solve(np.sin(x))",
        "factors.slogdet()",
        "covariance.solve(np.sin(x))",
        "covariance.slogdet()",
        "covariance.inv()",
        "covariance.lu()",
        "covariance.qr()",
    )


def bands():
    """docs/banded.md: heat(1536)."""
    _compare(
        "a = hodlr.gallery.heat(1536).a; band = BandedMatrix.from_sparse(a, tol=1e-8)",
        "BandedMatrix.from_sparse(a, tol=1e-8)",
        "band.inv()",
        "band.solve(np.ones(1536))",
    )


def docstrings():
    """The examples in the docstrings."""
    _compare(
        """
x, heat = np.linspace(0, 1, 1000), hodlr.gallery.heat(768).a
operator = scipy.sparse.linalg.aslinearoperator(hodlr.gallery.laplace(999).a)
m = HODLRMatrix.from_function(lambda s, t: np.exp(-abs(s - t)), x)
""",
        "HODLRMatrix.from_function(lambda s, t: np.exp(-abs(s - t)), x)",
        "m.solve(m @ x)",
        "HODLRMatrix.from_dense(np.ones((30, 30)) + np.eye(30), partition=[10, 5, 15])",
        "HODLRMatrix.from_sparse(heat)",
        "HODLRMatrix.from_low_rank(np.ones((300, 2)), np.ones((500, 2)))",
        "HODLRMatrix.from_function(np.add, np.linspace(0, 1, 2000))",
        "HODLRMatrix.from_cauchy(np.arange(1, 1001), np.arange(1000))",
        "HODLRMatrix.from_toeplitz(0.99 ** np.arange(5000))",
        "HODLRMatrix.from_operator(operator)",
        "HODLRMatrix.from_dense([[2, 1], [4, 5]], leaf_size=1).lu().solve([3, 9])",
        "HODLRMatrix.from_dense([[4, 2], [2, 2]], leaf_size=1).cholesky()",
        "HODLRMatrix.from_dense([[0, 2], [4, 0]], leaf_size=1).qr().solve([2, 8])",
        "BandedMatrix.from_dense([[1, 1e-9], [0.5, 1]], tol=1e-6)",
        "hodlr.expm([[0.0, 2.0], [0.0, 0.0]])",
        "hodlr.sqrtm([[5.0, 4.0], [4.0, 5.0]])",
    )


if __name__ == "__main__":
    harness.main(functions, kernel, bands, docstrings)
