"""Where eigenvalues and fields of values lie, and ADI shifts for them."""
