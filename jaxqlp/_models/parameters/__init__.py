"""The paths, axes and devices of the leaves of a parameter tree."""
