"""A backend from outside the library: CSR storage that drops small entries.

It uses public names only, and implements nothing but the abstract methods.
"""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

import hodlr


class ThinnedFactors(hodlr.Factorization):
    def __init__(self, array, definite):
        super().__init__(len(array), array.dtype)
        if definite and np.linalg.eigvalsh(array)[0] <= 0:
            raise hodlr.NotApplicableError("The matrix is not positive definite.")
        try:
            self.inverse = np.linalg.inv(array)
        except np.linalg.LinAlgError:
            raise hodlr.SingularError("The matrix is singular.") from None

    def solve_block(self, b, adjoint):
        return (self.inverse.conj().T if adjoint else self.inverse) @ b


class ThinnedMatrix(hodlr.StructuredMatrix):
    def __init__(self, entries, hermitian, tol=0.0):
        csr = scipy.sparse.csr_array(entries, copy=True)
        if hermitian:
            csr = scipy.sparse.csr_array(csr / 2 + csr.conj().T / 2)
        csr.sum_duplicates()
        csr.data[abs(csr.data) <= tol * _norm(csr) / np.sqrt(max(csr.nnz, 1))] = 0
        csr.eliminate_zeros()
        self._csr, self._hermitian = csr, hermitian

    shape = property(lambda self: self._csr.shape)
    dtype = property(lambda self: self._csr.dtype)
    hermitian = property(lambda self: self._hermitian)
    backend = property(lambda self: ThinnedBackend())
    H = property(lambda self: ThinnedMatrix(self._csr.conj().T, self._hermitian))

    @property
    def nbytes(self):
        return self._csr.data.nbytes + self._csr.indices.nbytes + self._csr.indptr.nbytes

    def conj(self):
        return ThinnedMatrix(self._csr.conj(), self._hermitian)

    def apply(self, x):
        return self._csr @ x

    def submatrix(self, rows, columns):
        return self._csr.toarray()[np.ix_(rows, columns)]

    def frobenius_norm(self):
        return _norm(self._csr)

    def inner(self, other):
        return complex(self._csr.conj().multiply(other._csr).sum())

    def factorize(self, shift=0.0, *, definite=False):
        return ThinnedFactors(self._csr.toarray() + shift * np.eye(self.shape[0]), definite)

    def invert(self, tol):
        return ThinnedMatrix(self.factorize().inverse, self._hermitian, tol)


def _norm(csr):
    return float(scipy.linalg.norm(csr.data)) if csr.nnz else 0.0


@dataclass(frozen=True)
class ThinnedBackend(hodlr.Backend):
    name = "thinned"

    def convert(self, matrix, tol=1e-12):
        if isinstance(matrix, ThinnedMatrix):
            return matrix
        return ThinnedMatrix(matrix.toarray(), matrix.hermitian, tol)

    def combine(self, terms, tol=1e-12, *, hermitian=False):
        products = (
            alpha * functools.reduce(operator.matmul, (self.convert(f, 0)._csr for f in factors))
            for alpha, *factors in terms
        )
        return ThinnedMatrix(functools.reduce(operator.add, products), hermitian, tol)
