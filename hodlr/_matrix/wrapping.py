"""From arrays and SciPy's sparse matrices to the formats that hold them.

Those formats build on the interface, which needs them for its operands. So they register here.
"""

from functools import singledispatch
from typing import Any

import numpy as np
import scipy.sparse

from hodlr._matrix.checks import as_array, as_csr
from hodlr._matrix.readable import Readable


@singledispatch
def wrap(value: Any, hermitian: bool | None, strictly: bool = False) -> Any:
    """Return a checked array or canonical CSR array as a `StructuredMatrix`.

    The matrix takes `value` over. If `hermitian` is None it finds that out, and copies an array.
    To make it Hermitian `strictly`, it changes only the last bits of an entry.
    """
    raise TypeError(f"No matrix format holds a {type(value).__name__}.")


def checked(value: Any, name: str, strictly: bool = False) -> Any:
    """Check a matrix in any form, and return it as a `StructuredMatrix` of its natural format."""
    if type(value) is np.ndarray and value.ndim == 2:
        return wrap(as_array(value, name), None, strictly)
    if isinstance(value, Readable):
        return value
    if scipy.sparse.issparse(value):
        return wrap(as_csr(value, name), None, strictly)
    array = as_array(value, name, (0, 1, 2))
    return wrap(as_array(array.reshape(1, 1) if array.size == 1 else array, name), None, strictly)
