"""Gaussian elimination in bands and in sparse matrices, compiled."""
