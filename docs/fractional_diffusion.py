"""Steady fractional diffusion of order 1.5 on the unit square. The argument, if any, is n."""

import sys

import numpy as np

import hodlr


def problem(n, order=1.5):
    """Return the first column of A, and the source term C as a function and its points."""
    points = np.arange(1, n + 1) / (n + 1)
    weights = np.cumprod(np.append(1, 1 - (order + 1) / np.arange(1, n + 1)))
    # The shifted Grünwald–Letnikov formulas from the left and from the right, averaged.
    column = weights[1:].copy()
    column[0] *= 2
    column[1] += weights[0]
    column *= (n + 1) ** order / (2 * np.cos(order * np.pi / 2))
    return column, lambda x, y: np.exp(-10 * abs(x - y)), points


def solve(n):
    """Return the solution on an n × n grid, and the report on the solve."""
    column, source, points = problem(n)
    a = hodlr.HODLRMatrix.from_toeplitz(column, tol=1e-14)
    c = hodlr.HODLRMatrix.from_function(source, points)
    return hodlr.solve_lyapunov(a, c, backend="hodlr", tol=1e-8, full_output=True)


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else 16384
    x, info = solve(size)
    print(x, info, f"At the centre, u = {x[size // 2, size // 2]:.6f}", sep="\n")
