"""What the arithmetic operators do with operands of mixed kinds.

`StructuredMatrix` imports this module, so its subclasses are imported on use.
"""

import cmath
import inspect
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from hodlr._matrix.arrays import adjoint
from hodlr._matrix.checks import as_array, as_csr, check_square
from hodlr._runtime.aliases import ROUNDING_TOL

if TYPE_CHECKING:
    from hodlr._matrix.interface import Backend, StructuredMatrix

#: What NumPy makes of an object that it cannot convert.
OPAQUE = np.array(None)


def is_structured(value: Any) -> bool:
    """Return whether `value` is one of our matrices or a SciPy sparse one."""
    from hodlr._matrix.interface import StructuredMatrix

    return isinstance(value, StructuredMatrix) or scipy.sparse.issparse(value)


def is_asked_by_sparse_product() -> bool:
    """Return whether SciPy's ``sparse @ matrix`` is what calls ``__array__``.

    It ignores ``__array_ufunc__``, and leaves the product to us only if it gets `OPAQUE`.
    Otherwise ``a @ x`` would make a huge solution dense.
    """
    frame = inspect.currentframe()
    caller = frame and frame.f_back and frame.f_back.f_back
    return (
        caller is not None
        and caller.f_code.co_name == "_matmul_dispatch"
        and caller.f_globals.get("__name__") == "scipy.sparse._base"
    )


def as_operand(value: Any) -> "StructuredMatrix":
    """Check the other operand of an operation, and return it as a structured matrix."""
    from hodlr._matrix.inputs import as_matrix

    return as_matrix(value, "The other operand")


def as_scalar(value: Any) -> complex:
    """Return a finite number as a Python float, or as a complex if its type is."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(
            f"A matrix can be scaled only by a number, not by {type(value).__name__}. "
            "Use @ for the matrix product."
        )
    if not cmath.isfinite(value):
        raise ValueError(f"A matrix cannot be scaled by {value}.")
    return float(value) if isinstance(value, numbers.Real) else complex(value)


def _common(left: "StructuredMatrix", right: "StructuredMatrix") -> tuple["Backend", float]:
    """Return the backend and the tolerance of a result."""
    from hodlr._matrix.registry import get_backend

    backend = max(left.backend, right.backend, key=lambda backend: backend.priority)
    if backend.name == "sparse" and left.backend != right.backend:
        backend = get_backend("hodlr")  # Sparse plus low rank is neither.
    return backend, min(left.tol, right.tol)


def add(matrix: "StructuredMatrix", other: Any, own_sign: int, other_sign: int) -> Any:
    """Return ``own_sign · matrix + other_sign · other``."""
    if np.isscalar(other):
        raise TypeError("A number cannot be added to a structured matrix; add a multiple of I.")
    structured = is_structured(other)
    other = as_operand(other) if structured else as_array(other, "The other operand")
    if other.shape != matrix.shape:
        raise ValueError(f"Cannot add matrices of shapes {matrix.shape} and {other.shape}.")
    if not structured:
        return own_sign * matrix.toarray() + other_sign * other
    backend, tol = _common(matrix, other)
    terms = [(own_sign, matrix), (other_sign, other)]
    return backend.combine(terms, tol, hermitian=matrix.hermitian and other.hermitian)


def real_entries(matrix: "StructuredMatrix") -> "StructuredMatrix":
    """Return the real part, by way of a sparse matrix or else of a dense array."""
    from hodlr._matrix.inputs import adopt_array
    from hodlr._matrix.sparse import SparseMatrix

    sparse = matrix.tosparse()
    if sparse is None:
        part = adopt_array(matrix.toarray().real.copy(order="K"), matrix.hermitian)
    else:
        part = SparseMatrix(as_csr(sparse.real, "The real part"), matrix.hermitian)
    return matrix.backend.convert(part, ROUNDING_TOL)


def _check_product(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if left[-1] != right[0]:
        raise ValueError(f"Cannot multiply matrices of shapes {left} and {right}.")


def _product(left: "StructuredMatrix", right: "StructuredMatrix") -> "StructuredMatrix":
    from hodlr._matrix.low_rank import LowRank

    _check_product(left.shape, right.shape)
    if isinstance(right, LowRank):
        return LowRank(left.apply(right.u), right.v)
    if isinstance(left, LowRank):
        return LowRank(left.u, right.H.apply(left.v))
    backend, tol = _common(left, right)
    return backend.combine([(1, left, right)], tol, hermitian=left is right and left.hermitian)


def multiply(matrix: "StructuredMatrix", other: Any) -> Any:
    """Return ``matrix @ other``."""
    if is_structured(other):
        return _product(matrix, as_operand(other))
    x = as_array(other, "The other operand", (1, 2))
    _check_product(matrix.shape, x.shape)
    return matrix.apply(x) if x.ndim == 2 else matrix.apply(x[:, None])[:, 0]


def multiply_from_left(matrix: "StructuredMatrix", other: Any) -> Any:
    """Return ``other @ matrix``."""
    if is_structured(other):
        return _product(as_operand(other), matrix)
    x = as_array(other, "The other operand", (1, 2))
    _check_product(x.shape, matrix.shape)
    return adjoint(multiply(matrix.H, adjoint(x)))


def power(matrix: "StructuredMatrix", exponent: Any) -> "StructuredMatrix":
    """Return an integer power by repeated squaring."""
    if not isinstance(exponent, numbers.Integral):
        raise TypeError(f"The exponent must be an integer, not {type(exponent).__name__}.")
    check_square(matrix.shape, "A matrix raised to a power")
    if exponent == 0:
        return matrix.backend.identity(matrix.shape[0])
    base = matrix.inv() if int(exponent) < 0 else matrix
    result = base
    for bit in bin(abs(int(exponent)))[3:]:
        term = (1, result, result, base) if bit == "1" else (1, result, result)
        result = base.backend.combine([term], base.tol, hermitian=base.hermitian)
    return result
