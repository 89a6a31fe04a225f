"""Numba's part: compiling drivers, and keeping them on disk."""
