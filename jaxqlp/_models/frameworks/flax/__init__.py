"""The parts of `jaxqlp.nnx`. This folder imports Flax, so it loads on first use."""
