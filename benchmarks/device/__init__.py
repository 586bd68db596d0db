"""Checks and races on a GPU or TPU, in one process that needs no network."""
