"""`python -m kermack`."""

from kermack.cli import launch

launch()
