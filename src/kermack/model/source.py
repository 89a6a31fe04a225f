"""Places in a model's text, kept through every pass so that messages can quote them."""

import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kermack.errors import KermackError

_WIDEST_QUOTE = 160


@dataclass(frozen=True)
class Source:
    """The text of a model and the name that messages give it."""

    name: str
    text: str = field(repr=False)
    #: Where the text's tables are looked for, and a folder that none may lie outside of.
    folder: Path = field(default=Path(), compare=False)
    confined: Path | None = field(default=None, compare=False)
    #: The tables that have been read. They travel with the model, so it never needs the files again.
    tables: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Span:
    """The characters `start:end` of a source."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    def quote(self, message: str, hint: str = "") -> str:
        """Give file, line and column, the message, and the line with this span underlined."""
        text = self.source.text
        first = text.rfind("\n", 0, self.start) + 1
        line = text[first:].partition("\n")[0]
        column = self.start - first
        cut = max(0, column - _WIDEST_QUOTE // 2) if len(line) > _WIDEST_QUOTE else 0
        shown = "".join(c if c.isprintable() else " " for c in line[cut : cut + _WIDEST_QUOTE])
        underline = " " * _width(shown[: column - cut])
        underline += "^" * max(1, _width(shown[column - cut : self.end - first - cut]))
        head = f"{self.source.name}:{self.line}:{column + 1}: {message}"
        return f"{head}\n  {shown.rstrip()}\n  {underline}\n{hint}".rstrip()

    def error(self, message: str, hint: str = "") -> KermackError:
        return KermackError(self.quote(message, hint))


def _width(text: str) -> int:
    """Columns that the text takes in a terminal."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
