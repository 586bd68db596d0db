"""Optax transformations that keep a basis of low rank for each matrix."""
