"""Random matrices of a given off-diagonal rank, with their dense twins."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from references import random_array

from hodlr import HODLRMatrix

LEAF = 8
sizes = st.sampled_from([1, 2, LEAF - 1, LEAF, LEAF + 1, 17, 31, 64, 97])
ranks = st.sampled_from([0, 1, 3, None])
dtypes = st.sampled_from([float, complex])
seeds = st.integers(0, 2**32)
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def structured_array(rng, shape, rank, dtype):
    """A diagonal plus two triangles of the given rank; None stands for full rank."""
    if rank is None:
        return random_array(rng, shape, dtype)
    lower, upper = (
        random_array(rng, (shape[0], rank), dtype) @ random_array(rng, (rank, shape[1]), dtype)
        for _ in range(2)
    )
    return np.tril(lower, -1) + np.triu(upper, 1) + np.eye(*shape) * rng.standard_normal(shape)


def pair(rng, shape, rank, dtype, *, hermitian=False, shift=0.0, leaf_size=LEAF):
    """A HODLR matrix and its array; `shift` is in units of the norm."""
    array = structured_array(rng, shape, rank, dtype)
    if hermitian:
        array = array + array.conj().T
    array = array + shift * np.linalg.norm(array, 2) * np.eye(*shape)
    return HODLRMatrix.from_dense(array, leaf_size=leaf_size, tol=1e-14), array
