"""Plain arrays: the reference that the structured formats are compared with."""

from hodlr.backends.dense._matrix import DenseBackend, DenseMatrix

__all__ = ["DenseBackend", "DenseMatrix"]
