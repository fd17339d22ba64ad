"""Divide and conquer over the blocks of the solution."""

from hodlr.solvers.divide_and_conquer.method import BottomUp, DivideAndConquer, TopDown

__all__ = ["BottomUp", "DivideAndConquer", "TopDown"]
