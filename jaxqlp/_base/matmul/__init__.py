"""The accurate product, which every other product is made of."""
