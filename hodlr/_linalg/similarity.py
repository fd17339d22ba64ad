"""A triangular matrix that is similar to an array, for functions of that array."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from hodlr._matrix.arrays import adjoint, matmul
from hodlr._runtime.aliases import Array


def balanced_schur(array: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return a complex Schur form T, and the map from ``f(T)`` to ``f(array)`` for a real f."""
    balanced, (units, _) = scipy.linalg.matrix_balance(array, permute=False, separate=True)
    t, q = scipy.linalg.schur(balanced)
    if array.dtype.kind != "c":
        t, q = scipy.linalg.rsf2csf(t, q)

    def restored(image: Array) -> Array:
        result = matmul(matmul(q, image), adjoint(q)) * (units[:, None] / units)
        return np.asarray(result if array.dtype.kind == "c" else result.real.copy())

    return t, restored
