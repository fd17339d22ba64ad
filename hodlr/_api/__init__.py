"""The public functions, a family of equations a file."""
