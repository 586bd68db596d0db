"""A folder for each feature.

A public function checks its arguments, and the private one below it is the
mathematics for one matrix.
"""
