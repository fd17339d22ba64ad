"""HODLR construction and arithmetic."""

import numpy as np

import hodlr

from .sizes import sizes


def kernel(x, y):
    """A nonsymmetric function that is smooth on each side of the diagonal."""
    return (1 + x) / (1 + 4 * abs(x - y))


class _Kernel:
    param_names = ["dtype", "n"]
    params = [["float64", "complex128"], sizes([512, 4096], full=[32768])]
    number = 1
    repeat = (2, 10, 0.3)
    rounds = 1
    warmup_time = 0
    timeout = 120


class Construction(_Kernel):
    def setup(self, dtype, n):
        self.phase = 1j if dtype == "complex128" else 1
        self.points = np.linspace(0, 1, n)
        self.sparse = self.phase * hodlr.gallery.heat(n - n % 6).a

    def time_from_function(self, dtype, n):
        hodlr.HODLRMatrix.from_function(
            lambda x, y: self.phase * kernel(x, y), self.points, self.points
        )

    def time_from_toeplitz(self, dtype, n):
        column = self.phase * kernel(0, self.points)
        hodlr.HODLRMatrix.from_toeplitz(column, column)

    def time_from_sparse(self, dtype, n):
        hodlr.HODLRMatrix.from_sparse(self.sparse)


class Arithmetic(_Kernel):
    def setup(self, dtype, n):
        phase, points = 1j if dtype == "complex128" else 1, np.linspace(0, 1, n)
        self.matrix = hodlr.HODLRMatrix.from_function(
            lambda x, y: phase * kernel(x, y) / n + (x == y), points, points
        )
        self.other = self.matrix.T
        self.vectors = np.random.default_rng(0).standard_normal((n, 16)).astype(dtype)

    def time_apply(self, dtype, n):
        self.matrix @ self.vectors

    def time_add(self, dtype, n):
        self.matrix + self.other

    def time_product(self, dtype, n):
        self.matrix @ self.other

    def peakmem_product(self, dtype, n):
        self.matrix @ self.other

    def time_inverse(self, dtype, n):
        self.matrix.inv()

    def time_lu_solve(self, dtype, n):
        self.matrix.lu().solve(self.vectors)

    def time_compress(self, dtype, n):
        self.matrix.compress(1e-6)

    def track_rank(self, dtype, n):
        return self.matrix.rank

    track_rank.unit = "off-diagonal rank"
