"""The solve by eigenvectors or Schur vectors of the coefficients."""

from hodlr.solvers.direct.kronecker import Kronecker
from hodlr.solvers.direct.method import Direct, Inverse

__all__ = ["Direct", "Inverse", "Kronecker"]
