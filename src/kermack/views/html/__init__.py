"""Self-contained pages, and what a notebook shows."""
