"""Banded coefficients, and any linear matrix equation solved as a Kronecker system."""

import numpy as np
import scipy.sparse
from references import random_array

import hodlr


def tridiagonal(n, below, middle, above):
    return scipy.sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n))


def random_band(rng, n, dtype=float, shift=0.0, hermitian=False):
    """A pentadiagonal matrix of norm 1, plus `shift` times the identity."""
    band = np.triu(np.tril(random_array(rng, (n, n), dtype), 2), -2)
    band = band + band.conj().T if hermitian else band
    return scipy.sparse.csr_array(band / np.linalg.norm(band, 2) + shift * np.eye(n))


def dense(matrix):
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def kronecker_matrix(terms, shape):
    """The matrix of ``X ↦ Σ L X R`` for `terms` ``(L, R)``; None is the identity."""
    return sum(
        np.kron(
            np.eye(shape[0]) if left is None else dense(left),
            np.eye(shape[1]) if right is None else dense(right).T,
        )
        for left, right in terms
    )


def kronecker_solution(terms, c):
    c = dense(c)
    return np.linalg.solve(kronecker_matrix(terms, c.shape), c.ravel()).reshape(c.shape)


def small_backend(name):
    """A backend that splits even the matrices that a Kronecker system can check."""
    return hodlr.HODLRBackend(leaf_size=6) if name == "hodlr" else name
