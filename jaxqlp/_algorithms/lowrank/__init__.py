"""`lowrank` and `track`: approximations close to the truncated SVD."""
