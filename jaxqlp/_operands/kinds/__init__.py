"""The interface of a matrix, and its dense and implicit kinds."""
