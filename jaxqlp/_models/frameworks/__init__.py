"""Reading and replacing weights by path, in pytrees and in Flax NNX modules."""
