"""Following padding from a model's inputs to its layers, entry by entry."""
