"""Distributions of observations, and the likelihood of a deterministic model."""
