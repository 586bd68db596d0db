"""Optax transformations that take one power iteration on each matrix at each step."""
