"""Numbers with either decimal mark, and the evidence that tells which one a file uses."""

import functools
import math
import re
from collections.abc import Iterable

from kermack.errors import KermackError
from kermack.formats.data.words import option

MISSING = frozenset(
    [
        *("", ".", "..", "...", "…", "-", "--", "–", "—", ":", "?", "*", "na", "n/a", "n.a.", "n.a", "nan"),
        *("<na>", "nat", "null", "none", "nd", "n.d.", "n/d", "nr", "k.a.", "missing", "no data", "\\n"),
        *("#n/a", "#nv", "#n/d", "#div/0!", "not available", "not reported"),
    ]
)
#: Footnote marks, and the flags that statistical offices put after a value.
FOOTNOTE = re.compile(r"(?<=\d)\s?([*†‡§¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈ]{1,4}|\[\w{1,8}\]|\([a-z]\)| [bepr])$")


class Exact(str):
    """The text of a value that a workbook or a data frame holds as a number: its point is a decimal one."""


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{thousands} '’]"
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""  # 12,34,567
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+{indian})"
    return re.compile(rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIGNS = str.maketrans("−–\xa0\u202f\u2009０１２３４５６７８９．，", "--   0123456789.,")


@functools.lru_cache(maxsize=65536)
def _written(text: str) -> dict[str, float]:
    text = text.translate(_SIGNS)
    found = {
        mark: float(re.sub(r"[ '’,]" if mark == "." else r"[ '’.]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if len(text) < 400 and pattern.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def readings(text: str) -> dict[str, float]:
    """The value of a text under each decimal mark that can read it."""
    return dict.fromkeys(".,", float(text)) if isinstance(text, Exact) else _written(text)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def unmarked(text: str) -> str:
    """Without a footnote mark or a per cent sign."""
    return text if text[-1:].isdecimal() else FOOTNOTE.sub("", text).removesuffix("%").rstrip()


def is_figure(text: str) -> bool:
    """Whether a cell is meant as a number, even one that cannot be used, such as `<5`."""
    return bool(readings(text) or readings(unmarked(text).lstrip("<>≤≥=~ ")))


def evidence(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a text that only it can read."""
    return {next(iter(found)): x for x in texts if x[-1:].isdecimal() and len(found := readings(x)) == 1}


def is_ambiguous(text: str) -> bool:
    return len(set(readings(text).values())) > 1


def stated_mark(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark that the options imply."""
    if decimal not in (None, ".", ","):
        raise KermackError(f'the decimal mark is "." or ",", not {decimal!r}')
    if thousands not in (None, "", ".", ",", " ", "'", "’") or (decimal and decimal == thousands):
        raise KermackError(
            f"the thousands mark is a point, comma, space or ', unlike the decimal mark; not {thousands!r}"
        )
    return decimal or {".": ",", ",": "."}.get(thousands or "")


def inferred_mark(texts: list[str], elsewhere: dict[str, str], separator: str) -> str | None:
    """The decimal mark of a column, from its own cells or else the rest of the file; None if in doubt."""
    own = evidence(texts)
    doubtful = [x for x in texts if is_ambiguous(x)]
    if own or not doubtful:
        return None if len(own) == 2 else next(iter(own), ".")
    # A comma between cells implies a decimal point.
    mark = (
        next(iter(elsewhere)) if len(elsewhere) == 1 else "." if separator == "," and not elsewhere else None
    )
    # Other columns are no guide to one that reads like counts: 980, 1.336.
    whole = [int(x) for x in texts if x.isdecimal() and len(x) < 20]
    least = min(100, 10 * max(min(readings(x).values()) for x in doubtful))
    like_counts = bool(whole) and least <= max(whole) < 1000
    return None if mark and like_counts and mark in doubtful[0] else mark


def ambiguity(text: str) -> str:
    values = readings(text)
    return (
        f"'{text}' may be {values['.']:.12g} or {values[',']:.12g}, and nothing in the file tells which. "
        f"Give the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}"
    )
