"""Compiled inner loops of the search for equilibria and of summaries."""
