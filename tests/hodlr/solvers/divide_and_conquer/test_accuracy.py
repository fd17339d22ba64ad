"""The error does not grow with the condition number. The truth is that for the entries as given."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from equations import tridiagonal
from references import convection_diffusion, laplace_error, precise_solve, relative_error

import hodlr


@pytest.mark.parametrize(
    ("n", "bound"),
    [
        (2**15, 2e-11),
        pytest.param(2**17, 1e-10, marks=pytest.mark.large),
        pytest.param(2**20, 1e-9, marks=pytest.mark.large),
    ],
)
def test_laplace(n, bound):
    p = hodlr.gallery.laplace(n)
    x, info = hodlr.solve_lyapunov(p.a, p.c, full_output=True)
    error = laplace_error(x)
    assert error < bound
    assert error / 10 < info.error_estimate < 10 * error


def first_mode(n):
    """An eigenvector of tridiag(−1, 2, −1), its eigenvalue, and Laplace's C."""
    sine = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    return sine, (2 * np.sin(np.pi / (2 * n + 2))) ** 2, hodlr.gallery.laplace(n).c


def test_beam():
    n = 2048
    second, (sine, value, c) = tridiagonal(n, -1.0, 2.0, -1.0), first_mode(n)
    x, info = hodlr.solve_lyapunov(second @ second, c, full_output=True)
    exact = precise_solve(second @ second, scipy.sparse.eye_array(n), value**2, c @ sine)
    error = relative_error(x @ sine, exact)
    assert error < 1e-9
    assert error / 10 < info.error_estimate < 10 * error


def hard_pencil(name, n):
    """A and E of a condition number of 1e7 or more, scaled like tridiag(−1, 2, −1)."""
    if name.endswith("graded mesh"):
        h = np.diff(np.linspace(0, 1, n + 2) ** (3 if "steeply" in name else 2)) * n
        stiffness = tridiagonal(n, -1 / h[1:-1], 1 / h[:-1] + 1 / h[1:], -1 / h[1:-1])
        return stiffness, tridiagonal(n, h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6)
    if name == "fourth order":
        diagonals = np.array([1, -16, 30, -16, 1]) / 12
        return scipy.sparse.diags_array(diagonals, offsets=range(-2, 3), shape=(n, n)), None
    if name == "shifted":
        return tridiagonal(n, -0.7, 1.4 - 0.2 / 3, -0.7), None
    velocity = {"variable": 0, "convection": 5}[name]
    return convection_diffusion(n, velocity) / (n + 1) ** 2, None


@pytest.mark.parametrize(
    "name", ["variable", "convection", "graded mesh", "fourth order", "shifted"]
)
@pytest.mark.parametrize("factored", [False, True])
def test_against_fifty_digits(name, factored):
    n = 8192
    (a, e), (sine, value, c) = hard_pencil(name, n), first_mode(n)
    eye, b = scipy.sparse.eye_array(n), tridiagonal(n, -1.0, 2.0, -1.0)
    terms = [a]
    if name == "shifted":  # Only the sum of the two sides is definite.
        b = tridiagonal(n, -1.0, 2 + 0.2 / 3, -1.0)
        terms += [(b.diagonal()[0] - 2) * eye]
    if factored:
        c = hodlr.LowRank(np.cos(np.linspace(0, 2, n)), np.ones(n))
    x = hodlr.solve_sylvester(a, b, c, e=e)
    exact = precise_solve(terms, eye if e is None else e, value, c @ sine)
    assert relative_error(x @ sine, exact) < 1e-11


def test_a_mesh_whose_eigenvalues_span_more_than_the_precision():
    n = 4096
    (a, e), (sine, value, c) = hard_pencil("steeply graded mesh", n), first_mode(n)
    x, info = hodlr.solve_sylvester(a, tridiagonal(n, -1.0, 2.0, -1.0), c, e=e, full_output=True)
    assert info.method == "divide-and-conquer"
    assert relative_error(x @ sine, precise_solve(a, e, value, c @ sine)) < 1e-11


def test_the_cayley_transform_loses_nothing():
    n, middle, beside = 8192, 0.3, 0.35
    a, (sine, value, c) = tridiagonal(n, beside, middle, beside), first_mode(n)
    # With A s = μ s, (I − μ A) X s = C s; and μ = 1 − gap to all digits.
    gap = beside * value + ((1 - 2 * beside) - middle)
    exact = precise_solve([scipy.sparse.eye_array(n), -a], a, gap, c @ sine)
    assert relative_error(hodlr.solve_discrete_lyapunov(a, c) @ sine, exact) < 1e-11


SCRIPT = """
import numpy as np, hodlr
from equations import tridiagonal
from references import convection_diffusion, laplace_error
p, heat = hodlr.gallery.laplace(16384), hodlr.gallery.heat(300)
print(laplace_error(hodlr.solve_lyapunov(p.a, p.c)))
print(laplace_error(hodlr.solve_lyapunov(p.a, 1j * p.c).imag))
mass = tridiagonal(300, 1.0, 4.0, 1.0)
for a, e in (heat.a, None), (heat.a, mass), (convection_diffusion(300, 50), mass):
    for c in heat.c, (1 + 2j) * heat.c:
        x, y = (hodlr.solve_lyapunov(a, c, e=e, method=m) for m in ("divide-and-conquer", "direct"))
        print((x - y).norm() / y.norm())
"""


@pytest.mark.parametrize("instructions", ["baseline", "avx2", "avx512"])
def test_each_instruction_set(instructions, tmp_path):
    """The baseline has no FMA. A set that the processor lacks gives way to the next."""
    environment = {"HODLR_INSTRUCTION_SET": instructions, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", SCRIPT]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | environment)
    assert [float(error) < 1e-11 for error in output.split()] == [True] * 8
