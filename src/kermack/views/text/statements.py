"""What the web page and the LaTeX document share in showing a statement."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kermack.theory.proofs.statement import Math, Paragraph, Statement


class Source(NamedTuple):
    """A work, such as "Gantmacher (1959)", and its title."""

    citation: str
    title: str


def source(entry: str) -> Source:
    found = re.fullmatch(r'(.*?\(\d{4}\)),?\s*["*]?(.*?)["*]?\.?', entry)
    return Source(found[1], found[2]) if found else Source(entry, "")


def headings(statements: Sequence[Statement]) -> list[str]:
    """Only what is proved is called a theorem."""
    return [f"{'Theorem' if x.proved else 'Numerical result'} {k}" for k, x in enumerate(statements, 1)]


def punctuated(paragraph: Paragraph) -> Iterator[tuple[str | Math, str]]:
    """The parts, each formula with the stop or comma that follows it, which must not start a new line."""
    taken = 0
    for part, following in zip(paragraph, [*paragraph[1:], ""], strict=False):
        if isinstance(part, str):
            yield part[taken:], ""
            taken = 0
        else:
            taken = int(isinstance(following, str) and following.startswith((".", ",", ";", ":")))
            yield part, following[:taken] if isinstance(following, str) else ""
