"""The pytrees that stand in for weights, and running a model on them."""
