"""`make benchmark`: a file for each group of suites."""
