"""Factored ADI, for a right-hand side of low rank."""

from hodlr.solvers.adi.method import ADIIteration, FactoredADI

__all__ = ["ADIIteration", "FactoredADI"]
