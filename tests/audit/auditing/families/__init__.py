"""Generators of cases. Every module here is imported, and registers its own with `family`."""
