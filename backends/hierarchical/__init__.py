"""HODLR matrices: dense diagonal leaves, and off-diagonal blocks of low rank."""

from hodlr.backends.hierarchical._backend import HODLRBackend
from hodlr.backends.hierarchical._matrix import HODLRMatrix
from hodlr.backends.hierarchical._serialize import from_arrays, to_arrays

__all__ = ["HODLRBackend", "HODLRMatrix", "from_arrays", "to_arrays"]
