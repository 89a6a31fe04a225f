"""A model's identifiability in the terminal."""

from kermack.inference.identifiability.analysis import Identifiability
from kermack.views.terminal.console import bullets, say, table
from kermack.views.text.identifiability import identifiability_rows, identifiability_summary


def print_identifiability(found: Identifiability) -> None:
    say(found.model.title, "bold")
    say(identifiability_summary(found))
    say()
    table(["", ""], identifiability_rows(found))
    bullets("Notes", found.notes)
