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
p = hodlr.gallery.laplace({n})
a, times = {a}, []
for _ in range({repeat}):
    start = time.perf_counter()
    x = hodlr.solve_lyapunov(a, p.c, backend="hodlr", method={method!r})
    times.append(time.perf_counter() - start)
numpy.save("images.npy", x @ numpy.random.default_rng(0).standard_normal(({n}, 8)))
print(min(times))
"""


def _compare(n, method, a="p.a", repeat=2):
    if "HODLR_BASELINE" not in os.environ:
        raise harness.Skip("set HODLR_BASELINE to the Python of another installation")

    def run(python, method, repeat):
        script = _SCRIPT.format(support=harness.SUPPORT, n=n, a=a, method=method, repeat=repeat)
        with tempfile.TemporaryDirectory() as folder:
            seconds = float(subprocess.check_output([python, "-c", script], cwd=folder))
            return seconds, np.load(f"{folder}/images.npy")

    exact = run(sys.executable, "auto", 1)[1]
    times = []
    for label, python in (("baseline", os.environ["HODLR_BASELINE"]), ("this", sys.executable)):
        seconds, images = run(python, method, repeat)
        harness.report(label, seconds, difference=relative_error(images, exact))
        times.append(seconds)
    harness.ratio("speed-up", times[0] / times[1])


def quadrature():
    """Quadrature on laplace(2048); the difference is to this build's default."""
    _compare(2048, "quadrature")


def sign():
    """Sign on convection-diffusion, n = 8192, velocity 100."""
    _compare(8192, "sign", "convection_diffusion(8192, 100)", 4)


def default():
    """The default on laplace(32768)."""
    _compare(32768, "auto", repeat=8)


if __name__ == "__main__":
    harness.main(quadrature, sign, default)
