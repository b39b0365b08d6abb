"""A table with too many candidates for their cross-products, as a source of data."""
