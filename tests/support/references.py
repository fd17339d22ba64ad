"""Solutions and test matrices that owe nothing to the library."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse


def relative_error(x, exact):
    x, exact = np.asarray(x), np.asarray(exact)
    assert x.shape == exact.shape
    scale = np.abs(exact).max(initial=0) or 1.0
    return np.linalg.norm((x - exact) / scale) / (np.linalg.norm(exact / scale) or 1.0)


def random_array(rng, shape, dtype=float):
    array = rng.standard_normal(shape)
    return array + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else array


def laplace_error(x):
    """The relative error of X S for six sines S, from an FFT and a sine transform."""
    n = x.shape[0]
    modes = np.array([k for k in (1, 2, 3, 5, 17, 100) if k <= n])
    steps = np.arange(1, n + 1)
    sines = np.sin(np.pi * np.outer(steps, modes) / (n + 1))
    eigenvalues = (2 * (n - 1) * np.sin(np.pi * steps / (2 * (n + 1)))) ** 2
    images = scipy.linalg.matmul_toeplitz(np.log1p(np.linspace(0, 1, n)), sines)
    spectrum = scipy.fft.dst(images, 1, axis=0) / (eigenvalues[:, None] + eigenvalues[modes - 1])
    return relative_error(x @ sines, scipy.fft.idst(spectrum, 1, axis=0))


def convection_diffusion(n, velocity):
    """Central differences for −(k u')' + velocity·u' with a variable k."""
    k = (n + 1) ** 2 * (1.5 + np.sin(7 * (np.arange(n + 1) + 0.5) / (n + 1)))
    drift = velocity * (n + 1) / 2
    diagonals = [-k[1:-1] - drift, k[:-1] + k[1:], -k[1:-1] + drift]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1]).tocsr()
