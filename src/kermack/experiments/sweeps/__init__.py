"""Results over many sets of values."""
