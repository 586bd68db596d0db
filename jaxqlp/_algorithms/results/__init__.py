"""The `QLP` result, its methods, and arithmetic on factors."""
