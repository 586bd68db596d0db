"""Pivoted Cholesky of a kernel matrix, from a few of its columns."""
