"""Exact simulation of large models, in which an event costs what it touches."""
