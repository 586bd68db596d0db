"""Putting together a product that a model computes in pieces.

Blocks x[I] W[I, J] are one product x W if those with the same rows I read the same
inputs, and those with the same columns J get the same gradient, as terms of a sum do.
Each piece is written to a tape, wherever and whenever it runs, with a fingerprint of
both. Pieces that pass this test are then joined, and any others are counted apart.
"""
