"""The matrix interface, and the formats in which input travels."""
