"""What the randomized factorisations share: their arguments and the range finder."""
