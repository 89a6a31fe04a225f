"""Optimal control and allocation: the best values of what a model leaves to be decided."""
