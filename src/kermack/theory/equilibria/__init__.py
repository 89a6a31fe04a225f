"""Equilibria, their stability, and where a run ends."""
