"""Building blocks that survive `jit`, `vmap`, `grad` and `shard_map`."""
