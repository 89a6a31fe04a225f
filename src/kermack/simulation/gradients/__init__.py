"""Runs of the deterministic model with exact derivatives, for fitting and for optimal control."""
