"""The matrix interface, and what is built on it alone."""
