"""Divide and conquer over the blocks of the solution."""

from hodlr.solvers.divide_and_conquer.method import DivideAndConquer, TopDown, suits_top_down

__all__ = ["DivideAndConquer", "TopDown", "suits_top_down"]
