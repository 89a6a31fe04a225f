"""Data matched to a model's observations, with the time that each value covers."""
