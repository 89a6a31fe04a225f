"""Means and covariances, over time and in the long run."""
