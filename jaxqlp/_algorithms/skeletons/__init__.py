"""Approximations by a matrix's own columns and rows."""
