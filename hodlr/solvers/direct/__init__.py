"""The solve by eigenvectors or Schur vectors of the coefficients."""

from hodlr.solvers.direct.method import Direct

__all__ = ["Direct"]
