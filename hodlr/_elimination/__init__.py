"""Gaussian elimination in bands, in C++."""
