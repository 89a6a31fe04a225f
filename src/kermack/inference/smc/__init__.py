"""Sequential Monte Carlo: the particle filter, and the posterior that it gives."""
