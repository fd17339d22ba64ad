"""HODLR matrices: dense diagonal leaves, and off-diagonal blocks of low rank."""

from hodlr.backends.hierarchical._matrix import HODLRBackend, HODLRMatrix
from hodlr.backends.hierarchical._serialize import to_arrays

from_arrays = HODLRMatrix._from_arrays

__all__ = ["HODLRBackend", "HODLRMatrix", "from_arrays", "to_arrays"]
