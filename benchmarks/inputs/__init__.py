"""The matrices and models that are timed."""
