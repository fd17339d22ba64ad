"""The algorithms that build a tree from samples of a matrix or from products with it."""
