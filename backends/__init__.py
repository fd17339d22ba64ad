"""The built-in storage formats: dense, banded and hierarchical."""
