"""The equations of the suite. Each has a reference that uses none of the library's solvers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

import hodlr
from hodlr._reproduce.references import GALLERY, Reference

_PERIOD = 64


class Case(NamedTuple):
    """A call that lacks only `backend` and `method`, and what computes its reference."""

    solve: Callable[..., hodlr.StructuredMatrix]
    reference: Callable[[], Reference]


def from_gallery(name, n):
    problem, reference = GALLERY[name]
    p = problem(n)
    if p.terms:
        solve = partial(hodlr.solve_generalized_lyapunov, p.a, p.c, p.terms)
    else:
        solve = partial(hodlr.solve_lyapunov, p.a, p.c)
    return Case(solve, partial(reference, n))


def _stencil(n, centre, beside):
    """Return a symmetric tridiagonal Toeplitz matrix, and its eigenvalues for the sines."""
    matrix = scipy.sparse.diags_array([beside, centre, beside], offsets=[-1, 0, 1], shape=(n, n))
    half_angles = np.pi * np.arange(1, n + 1) / (2 * n + 2)
    return matrix.tocsr(), centre + 2 * beside - 4 * beside * np.sin(half_angles) ** 2


def _by_sines(n, apply_c, divisor):
    """Return the reference if sines diagonalize the equation, with `divisor(i, j)` for X[i, j]."""
    transform = partial(scipy.fft.dst, type=1, axis=0, norm="ortho")
    rows, modes = np.arange(n)[:, None], np.array([0, 1, 2, 4, 16])
    sines = transform((rows == modes).astype(float))
    return Reference("sines", sines, transform(transform(apply_c(sines)) / divisor(rows, modes)))


def _logarithm(n):
    """Return the right-hand side of the Laplace problem, and its exact product."""
    column = np.log1p(np.linspace(0, 1, n))
    return hodlr.gallery.laplace(n).c, partial(scipy.linalg.matmul_toeplitz, column)


def mass_matrix(n):
    """``A X E + E X A = C``, from linear finite elements."""
    (a, alpha), (e, mu) = _stencil(n, 2.0 * n, -1.0 * n), _stencil(n, 4 / (6 * n), 1 / (6 * n))
    c, apply_c = _logarithm(n)
    reference = partial(_by_sines, n, apply_c, lambda i, j: alpha[i] * mu[j] + mu[i] * alpha[j])
    return Case(partial(hodlr.solve_lyapunov, a, c, e=e), reference)


def discrete(n):
    """``A X A − X + C = 0``, for a step of diffusion with a spectral radius of 0.99."""
    a, alpha = _stencil(n, 0.49, 0.25)
    c, apply_c = _logarithm(n)
    reference = partial(_by_sines, n, apply_c, lambda i, j: 1 - alpha[i] * alpha[j])
    return Case(partial(hodlr.solve_discrete_lyapunov, a, c), reference)


def low_rank(n):
    """``A X + X A = U Uᵀ``, with the Laplacian and two columns."""
    a, alpha = _stencil(n, 2.0 * n * n, -1.0 * n * n)
    u = np.random.default_rng(0).random((n, 2))
    reference = partial(_by_sines, n, lambda s: u @ (u.T @ s), lambda i, j: alpha[i] + alpha[j])
    return Case(partial(hodlr.solve_lyapunov, a, hodlr.LowRank(u, u)), reference)


def image(n):
    """``A X + X A = C``, with the Laplacian and a C of random entries."""
    a, alpha = _stencil(n, 2.0 * n * n, -1.0 * n * n)
    c = np.random.default_rng(0).random((n, n))
    reference = partial(_by_sines, n, c.dot, lambda i, j: alpha[i] + alpha[j])
    return Case(partial(hodlr.solve_lyapunov, a, c), reference)


def _ring(n):
    """Return convection, diffusion and decay on a ring of `n` cells."""
    values, offsets = [100.0, 110.0, -211.0, 100.0, 110.0], [1 - n, -1, 0, 1, n - 1]
    return scipy.sparse.diags_array(values, offsets=offsets, shape=(n, n)).tocsr()


def riccati(n):
    """``Aᵀ X + X A − X B Bᵀ X + C Cᵀ = 0`` on a ring, with two inputs and two outputs.

    B and C are periodic, so X repeats the solution for one period, which SciPy computes.
    """
    if not hasattr(hodlr, "solve_continuous_are"):
        raise NotImplementedError("This commit has no Riccati solver.")
    b, c = np.random.default_rng(0).standard_normal((2, _PERIOD, 2))
    repeat = np.tile(np.eye(_PERIOD), (n // _PERIOD, 1)) / np.sqrt(n // _PERIOD)
    q, r = hodlr.LowRank(repeat @ c, repeat @ c), np.eye(2)

    def reference():
        x = scipy.linalg.solve_continuous_are(_ring(_PERIOD).toarray(), b, c @ c.T, r)
        return Reference("SciPy on one period", repeat, repeat @ x)

    return Case(partial(hodlr.solve_continuous_are, _ring(n), repeat @ b, q, r), reference)
