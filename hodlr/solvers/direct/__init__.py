"""The solve by eigenvectors or Schur vectors of the coefficients."""

from hodlr.solvers.direct.kronecker import MOST_UNKNOWNS, Kronecker
from hodlr.solvers.direct.method import Direct, Inverse
from hodlr.solvers.direct.one_sided import has_small_side

__all__ = ["MOST_UNKNOWNS", "Direct", "Inverse", "Kronecker", "has_small_side"]
