"""`make compare`: this checkout beside earlier commits."""
