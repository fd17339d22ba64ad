"""Matrices in files: this library's own format, and those that the command line takes."""
