"""Solutions of the float64 data as given. Nothing here imports the library."""
