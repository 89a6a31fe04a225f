"""A table file as rows of text."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from kermack.errors import KermackError
from kermack.formats.text import read_text

LARGEST_TABLE = 50_000_000


@dataclass(frozen=True)
class Cells:
    #: Equally long, without blank lines and comments.
    rows: list[list[str]]
    decimal: str

    def number(self, text: str) -> float | None:
        plain = text.replace("−", "-").replace(self.decimal, ".")
        return float(plain) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", plain) else None


def read_cells(path: Path) -> Cells:
    lines = [
        x
        for x in read_text(path, largest=LARGEST_TABLE).splitlines()
        if x.strip() and not x.lstrip().startswith("#")
    ]
    for separator in "\t;,":
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(io.StringIO("\n".join(lines)), delimiter=separator)
        ]
        if rows and Counter(map(len, rows)).most_common(1)[0][0] > 1:
            break
    else:
        separator, rows = " ", [line.split() for line in lines]
    if len(set(map(len, rows))) != 1:
        raise KermackError(f"the rows of {path} are not equally long" if rows else f"{path} is empty")
    commas = separator != "," and any(re.fullmatch(r"-?\d+,\d+", cell) for row in rows for cell in row)
    return Cells(rows, "," if commas else ".")
