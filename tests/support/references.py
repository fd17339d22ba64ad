"""Solutions and test matrices that owe nothing to the library."""

import collections
import decimal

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


LAPLACE_MODES = np.array([1, 2, 3, 5, 17, 100])


def laplace_sines(n):
    return np.sin(
        np.pi * np.outer(np.arange(1, n + 1), LAPLACE_MODES[n >= LAPLACE_MODES]) / (n + 1)
    )


def laplace_images(n):
    """X S for the Laplace problem and six sines S, from an FFT and a sine transform."""
    sines = laplace_sines(n)
    eigenvalues = (2 * (n - 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * (n + 1)))) ** 2
    sums = eigenvalues[:, None] + eigenvalues[LAPLACE_MODES[: sines.shape[1]] - 1]
    images = scipy.linalg.matmul_toeplitz(np.log1p(np.linspace(0, 1, n)), sines)
    return scipy.fft.idst(scipy.fft.dst(images, 1, axis=0) / sums, 1, axis=0)


def laplace_error(x):
    return relative_error(x @ laplace_sines(x.shape[0]), laplace_images(x.shape[0]))


def convection_diffusion(n, velocity):
    """Central differences for −(k u')' + velocity·u' with a variable k."""
    k = (n + 1) ** 2 * (1.5 + np.sin(7 * (np.arange(n + 1) + 0.5) / (n + 1)))
    drift = velocity * (n + 1) / 2
    diagonals = [-k[1:-1] - drift, k[:-1] + k[1:], -k[1:-1] + drift]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1]).tocsr()


def precise_solve(a, e, shift, b):
    """(A + shift·E)⁻¹ b for real bands, by elimination in 50 digits. Both may be lists of terms."""
    with decimal.localcontext(prec=50):
        rows = [collections.defaultdict(decimal.Decimal) for _ in b]
        for weight, terms in ((1, a), (shift, e)):
            for matrix in map(
                scipy.sparse.coo_array, terms if isinstance(terms, list) else [terms]
            ):
                for i, j, entry in zip(
                    matrix.row.tolist(), matrix.col.tolist(), matrix.data, strict=True
                ):
                    rows[i][j] += decimal.Decimal(weight) * decimal.Decimal(entry)
        x = [decimal.Decimal(entry) for entry in b]
        for i, row in enumerate(rows):
            for k in range(min(row), i):
                factor = row.pop(k, 0) / rows[k][k]
                x[i] -= factor * x[k]
                for j in rows[k].keys() - {k}:
                    row[j] -= factor * rows[k][j]
        for i, row in reversed(list(enumerate(rows))):
            x[i] = (x[i] - sum(row[j] * x[j] for j in row.keys() - {i})) / row[i]
        return np.array(x, float)
