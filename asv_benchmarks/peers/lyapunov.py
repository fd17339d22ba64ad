"""The default solver and the sign method against hm-toolbox's. Only the solves are timed."""

import harness
import numpy as np
import toolbox
from references import convection_diffusion, laplace_images, laplace_sines, relative_error

import hodlr

_SCRIPT = """
A = {kind}('banded', a, {width}, {width}); C = {kind}({c});
tic; X = lyap(A, C, {how}); seconds = toc;
result = X * probes;
"""


def _peer(label, kind, how, probes, exact, *, width, c, **data):
    script = _SCRIPT.format(kind=kind, how=how, width=width, c=c)
    seconds, images = toolbox.run(script, probes=probes, **data)
    harness.report(f"hm-toolbox, {label}", seconds, error=relative_error(images, exact))
    return seconds


def _laplace_peer(label, kind, how, p):
    n = p.a.shape[0]
    column = -np.log1p(np.linspace(0, 1, n))
    data = {"width": 1, "c": "'toeplitz', column, column'", "a": p.a, "column": column}
    return _peer(label, kind, how, laplace_sines(n), laplace_images(n), **data)


def _ours(label, a, c, probes=None, exact=None, repeat=5, **options):
    seconds, x = harness.best_time(lambda: hodlr.solve_lyapunov(a, c, **options), repeat)
    figures = {} if probes is None else {"error": relative_error(x @ probes, exact)}
    harness.report(f"hodlr, {label}", seconds, **figures, rank=x.rank, MB=x.nbytes / 1e6)
    return seconds


def sign(n=8192):
    """The sign method on laplace(8192), and one worker against two."""
    p, check = hodlr.gallery.laplace(n), (laplace_sines(n), laplace_images(n))
    one, two = (
        _ours(f"sign, workers={k}", p.a, p.c, *check, backend="hodlr", method="sign", workers=k)
        for k in (1, 2)
    )
    harness.ratio("two workers against one", one / two)
    harness.ratio("speed-up", _laplace_peer("sign", "hodlr", "'method', 'sign'", p) / two)


def laplace(n=32768):
    """The defaults on laplace(32768), and on data that are not constant along diagonals."""
    p, check = hodlr.gallery.laplace(n), (laplace_sines(n), laplace_images(n))
    ours = _ours("default", p.a, p.c, *check)
    variable = _ours("variable diffusion coefficient", convection_diffusion(n, 0), p.c)
    harness.ratio("variable against constant", variable / ours)
    x = np.linspace(0, 1, n)
    sampled = hodlr.HODLRMatrix.from_function(lambda s, t: np.log1p(abs(s - t)), x)
    _ours("C from from_function, no block shared", p.a, sampled, *check)
    theirs = min(_laplace_peer(kind, kind, "a", p) for kind in ("hodlr", "hss"))
    harness.ratio("speed-up", theirs / ours)


def heat(n=12288):
    """The defaults on heat(12288); the error is taken against CG on bands."""
    p, probes = hodlr.gallery.heat(n), np.random.default_rng(0).standard_normal((n, 6))
    exact = hodlr.solve_lyapunov(p.a, p.c, backend="banded", method="cg", tol=1e-14) @ probes
    ours = _ours("default", p.a, p.c, probes, exact, repeat=10)
    data = {"width": 6, "c": "'banded', -rhs, 11, 11", "a": p.a, "rhs": p.c}
    theirs = min(_peer(kind, kind, "a", probes, exact, **data) for kind in ("hodlr", "hss"))
    harness.ratio("speed-up", theirs / ours)


def convection(n=8192):
    """The default against the sign method on convection-diffusion, by the velocity."""
    c = hodlr.gallery.laplace(n).c
    for velocity in (10, 100, 1000):
        a = convection_diffusion(n, velocity)
        for method in ("auto", "sign"):
            _ours(f"velocity {velocity}, {method}", a, c, repeat=2, backend="hodlr", method=method)


if __name__ == "__main__":
    harness.main(sign, laplace, heat, convection)
