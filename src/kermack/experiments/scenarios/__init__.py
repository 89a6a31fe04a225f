"""Models and sets of values side by side."""
