"""Maximum likelihood of the stochastic model, by iterated filtering."""
