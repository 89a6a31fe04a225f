"""Fits in .fit files, whose content docs/files.md describes. Every release reads all earlier versions."""
