"""Gauss–Legendre quadrature of the integral formula."""

from hodlr.solvers.quadrature.method import Quadrature

__all__ = ["Quadrature"]
