"""The unknowns of a fit with their priors, and the coordinates in which they are sampled."""
