"""Schur forms, triangular equations, Krylov spaces, the exponential and the square root."""
