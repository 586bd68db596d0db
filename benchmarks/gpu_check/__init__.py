"""`make gpu-check`: XLA's plans for an H100, with no GPU."""
