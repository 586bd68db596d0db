"""Compression of parameter trees. Only `frameworks` knows a neural-network library.

From the bottom up: `parameters`, `tracing`, `weights`, `frameworks`, `calibration`,
and on those `fitting`, `storage`, `quantize` and `summary`.
"""
