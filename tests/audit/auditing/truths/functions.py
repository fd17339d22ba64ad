"""Inverses, determinants, exponentials and roots, in hundreds of digits."""

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx

from auditing.cases import NoTruthError, Truth, relative

EPS = np.finfo(float).eps
_PRECISIONS = 160, 320, 640, 1280, 2560


def _rounded(m):
    kind = complex if isinstance(m, acb_mat) else float
    return np.array([kind(entry) for entry in m.mid().entries()]).reshape(m.nrows(), m.ncols())


def _identity(m):
    return type(m)(np.eye(m.nrows()).tolist())


def _norm(m):
    return sum((abs(entry).mid() for entry in m.entries()), arb(0)).mid()


def solution(m, b):
    return m.mid().solve(b, algorithm="approx")


def inverse(m):
    return solution(m, _identity(m))


def determinant(m):
    """Return the sign, and the logarithm for each row."""
    value = m.det().mid()
    if value == 0:
        raise ZeroDivisionError
    return type(m)([[value / abs(value), abs(value).log() / m.nrows()]])


def exponential(m):
    return m.exp()


def root(m):
    """Run the iteration of Denman and Beavers, which has no limit if there is no principal root."""
    y, z, change = m, _identity(m), 1
    for _ in range(100):
        y_inverse, z_inverse = inverse(y), inverse(z)
        ratio = _norm(y_inverse) * _norm(z_inverse) / (_norm(y) * _norm(z))
        scale = ratio.sqrt().sqrt().mid() if change > 0.01 else arb(1)
        last, y = y, ((y * scale + z_inverse * (1 / scale)) * 0.5).mid()
        z = ((z * scale + y_inverse * (1 / scale)) * 0.5).mid()
        change = (_norm(y - last) / _norm(y)).mid()
        if change < arb(2) ** (-ctx.prec // 2):
            return y
    raise ZeroDivisionError


def precisely(function, *arrays):
    """Raise the precision until the value stays. Then move each entry by a relative eps."""
    matrix = acb_mat if any(map(np.iscomplexobj, arrays)) else arb_mat
    rng, last = np.random.default_rng(0), None

    def value(change):
        moves = (m * rng.uniform(-change, change, m.shape) for m in arrays)
        pairs = zip(arrays, moves, strict=True)
        return _rounded(function(*(matrix(m.tolist()) + matrix(d.tolist()) for m, d in pairs)))

    for precision in _PRECISIONS:
        with ctx.workprec(precision), np.errstate(all="ignore"):
            try:
                x = value(0)
            except ZeroDivisionError:
                continue
            if last is None or not relative(x - last, x) < EPS:
                last = x
                continue
            if not 1e-290 < abs(x).max() < 1e300:
                continue
            try:
                return Truth(x, max(relative(value(EPS) - x, x) for _ in range(2)))
            except ZeroDivisionError:
                return Truth(x)
    raise NoTruthError("No precision is enough, or the value is out of range.")


def of_tridiagonal(name, n, lower, middle, upper):
    """Return ``exp`` or ``sqrt`` of a tridiagonal Toeplitz matrix whose sides have one sign.

    A diagonal similarity makes it symmetric, and then sines are its eigenvectors.
    """
    with ctx.workprec(160 + int(n * abs(np.log2(lower / upper)))):
        ratio, side = (arb(lower) / upper).sqrt(), (arb(lower) * upper).sqrt() * np.sign(upper)
        spectrum = [middle + 2 * side * (arb(k) / (n + 1)).cos_pi() for k in range(1, n + 1)]
        values = [getattr(value, name)() for value in spectrum]
        waves = acb.dft([0, *values, 0, *values[::-1]])
        waves = np.array([wave.real / (2 * n + 2) for wave in waves])
        tilts, i = np.array([ratio**k for k in range(1 - n, n)]), np.arange(n)
        x = np.zeros((n, n))
        for row in range(n):
            j = i[: n - row]
            entries = tilts[row - j + n - 1] * (waves[abs(row - j)] - waves[row + j + 2])
            x[row, j] = x[n - 1 - j, n - 1 - row] = entries.astype(float)
    if not 1e-290 < abs(x).max() < 1e300:
        raise NoTruthError("The value is out of range.")
    return x
