"""Formulas as a shared graph, and what can be worked out from one: values, derivatives, bounds and text."""
