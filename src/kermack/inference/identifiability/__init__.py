"""Which unknowns the observations can tell apart, before any data."""
