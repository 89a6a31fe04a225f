"""What is done with a fit: trajectories, scenarios and the pointwise log-likelihood."""
