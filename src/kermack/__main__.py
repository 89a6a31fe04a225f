"""`python -m kermack`."""

from kermack.cli import main

main()
