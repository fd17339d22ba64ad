"""Factored ADI, for a right-hand side of low rank."""

from hodlr.solvers.adi.method import FactoredADI
from hodlr.solvers.adi.zolotarev import ADIIteration

__all__ = ["ADIIteration", "FactoredADI"]
