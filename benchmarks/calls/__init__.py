"""The calls that the suites time."""
