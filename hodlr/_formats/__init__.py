"""The formats in which input travels: sparse, low-rank, reordered, and pencils of them."""
