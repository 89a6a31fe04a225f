"""Surveillance data as people save it. Only `reading` and `series` need pandas or NumPy."""
