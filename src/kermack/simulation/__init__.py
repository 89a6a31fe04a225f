"""Runs of a model: one file for each method, and what they share."""
