"""The installed build against another, whose Python interpreter HODLR_BASELINE names."""

import os
import subprocess
import sys
import tempfile

import harness
import numpy as np
from references import relative_error

_SCRIPT = """
import sys, time
sys.path.append({support!r})
import hodlr, numpy
from references import convection_diffusion
p = hodlr.gallery.{problem}({n})
a, times = {a}, []
for _ in range({repeat}):
    start = time.perf_counter()
    x = hodlr.solve_lyapunov(a, p.c, **{options!r})
    times.append(time.perf_counter() - start)
numpy.save("images.npy", x @ numpy.random.default_rng(0).standard_normal(({n}, 8)))
print(min(times))
"""


def _compare(n, a="p.a", problem="laplace", repeat=2, rounds=1, **options):
    if "HODLR_BASELINE" not in os.environ:
        raise harness.Skip("set HODLR_BASELINE to the Python of another installation")

    def run(python, repeat, **options):
        script = _SCRIPT.format(
            support=harness.SUPPORT, problem=problem, n=n, a=a, options=options, repeat=repeat
        )
        with tempfile.TemporaryDirectory() as folder:
            seconds = float(subprocess.check_output([python, "-c", script], cwd=folder))
            return seconds, np.load(f"{folder}/images.npy")

    exact = run(sys.executable, 1, tol=1e-14)[1]
    pythons = {"baseline": os.environ["HODLR_BASELINE"], "this": sys.executable}
    runs = [[run(own, repeat, **options) for own in pythons.values()] for _ in range(rounds)]
    best = [min(own, key=lambda each: each[0]) for own in zip(*runs, strict=True)]
    for label, (seconds, images) in zip(pythons, best, strict=True):
        harness.report(label, seconds, difference=relative_error(images, exact))
    harness.ratio("speed-up", best[0][0] / best[1][0])


def quadrature():
    """Quadrature on laplace(2048); the difference is to this build's default at tol=1e-14."""
    _compare(2048, backend="hodlr", method="quadrature")


def sign():
    """Sign on convection-diffusion, n = 8192, velocity 100."""
    _compare(8192, "convection_diffusion(8192, 100)", repeat=4, backend="hodlr", method="sign")


def default():
    """The default on laplace(32768), and on heat(12288)."""
    _compare(32768, repeat=4, rounds=4)
    _compare(12288, problem="heat", repeat=8, rounds=4)


if __name__ == "__main__":
    harness.main(quadrature, sign, default)
