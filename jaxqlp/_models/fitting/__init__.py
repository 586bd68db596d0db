"""Choosing the ranks of a model's weights, and finding their factors."""
