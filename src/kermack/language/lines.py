"""First pass: cut the text into statements, and tell what kind each is."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from kermack.errors import KermackError, suggestion
from kermack.model.source import Source, Span

LONGEST_TEXT = 5_000_000
DEEPEST_NESTING = 50

#: Statements whose items may go on over indented lines.
BLOCKS = (
    "compartments",
    "parameters",
    "let",
    "infected",
    "new infections",
    "index",
    "variables",
    "history",
    "environment",
    "observe",
    "estimate",
)
KEYWORDS = (*BLOCKS, "title", "time", "run", "noise", "switch", "at", "every", "when")

# What word processors and papers put in place of plain characters. Each maps to one character,
# so that positions in the cleaned text are positions in the original.
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("÷∕", "/"),
        **dict.fromkeys("“”„", '"'),
        **dict.fromkeys("′’", "'"),
        **dict.fromkeys("∼˜", "~"),
        **dict.fromkeys("⟶➔", "→"),
        **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", " "),
    }
)
_STRING_OR_COMMENT = re.compile(r'"[^"\n]*"|#[^\n]*')
_STRING = re.compile(r'"[^"\n]*"')
_BRACKET = re.compile(r"[()\[\]]")
_ARROW = re.compile(r"->|→")
_KEYWORD = re.compile(
    rf"({'|'.join(KEYWORDS).replace(' ', ' +')})\b(?!\s*(?:[=\[',+]|->|→|:.*(?:->|→)))\s*:?", re.DOTALL
)
_AT_EQUILIBRIUM = re.compile(r"start\s+at\s+equilibrium")
# `target` may also be a name that begins an item of a block, so it is a keyword only where no such item fits.
_TARGET = re.compile(r"target\b(?!\s*(?:[=\[',+~]|in\b|for\s+\w+\s+in\b)|.*(?:->|→))\s*:?", re.DOTALL)
#: These may be names too, so they are keywords only outside other blocks, and not before a flow's arrow.
OPTIMISING = ("control", "choose", "require", "minimize", "minimise", "maximize", "maximise")
_OPTIMISING = re.compile(rf"({'|'.join(OPTIMISING)})\b(?!\s*[=\[']|.*(?:->|→))\s*:?", re.DOTALL)
_EQUATION = re.compile(r"[^\W\d]\w*\s*(\[[^=]*\])?\s*'")
_ENDS_OPEN = re.compile(r"[-+*/^@=]$|^(at|every|when)\b.*:$")
_STARTS_OPEN = re.compile(r"[+*/^@]|-(?!>)|for\s+\w+\s+in\b")


@dataclass(frozen=True)
class Statement:
    """One statement, or one line of a block. `code` is its text after the keyword, without comments."""

    kind: str
    code: str
    span: Span


def cleaned(source: Source) -> tuple[str, dict[int, str]]:
    """The text with plain characters and blanked comments, and the comment that ends at each position."""
    if len(source.text) > LONGEST_TEXT:
        raise KermackError(f"{source.name} is longer than the limit of {LONGEST_TEXT:,} characters")
    comments: dict[int, str] = {}

    def blank(match: re.Match[str]) -> str:
        original = source.text[match.start() : match.end()]
        if not original.startswith("#"):
            return f'"{original[1:-1]}"'
        comments[match.end()] = original.lstrip("#").strip()
        return " " * len(original)

    return _STRING_OR_COMMENT.sub(blank, source.text.translate(_PLAIN)), comments


def statements(source: Source, text: str) -> Iterator[Statement]:
    """Classify the logical lines of the cleaned text."""
    block, block_indent = "", 0
    bare = _STRING.sub(lambda match: '"' * len(match[0]), text)
    for start, end, indent in _logical_lines(source, bare):
        code = bare[start:end]
        inside = bool(block) and indent > block_indent
        keyword = None if inside and code in KEYWORDS else _KEYWORD.match(code)
        if _AT_EQUILIBRIUM.fullmatch(code):
            kind, block = "start", ""
        elif (target := _TARGET.match(code)) and not (inside and (block == "target" or "~" not in code)):
            kind, start = "target", start + target.end()
            block, block_indent = kind, indent
        elif (word := _OPTIMISING.match(code)) and not inside:
            kind, start = word[1].replace("ise", "ize"), start + word.end()
            block, block_indent = kind if kind in OPTIMISING[:3] else "", indent
        elif keyword:
            kind, start = " ".join(keyword[1].split()), start + keyword.end()
            block, block_indent = kind if kind in BLOCKS else "", indent
        elif _ARROW.search(code):
            kind, block = "flow", ""
        elif _EQUATION.match(code):
            kind = "equation"
        elif inside:
            kind = block
        else:
            raise _unrecognised(Span(source, start, end), code, block)
        if start < end or kind not in (*BLOCKS, "target", *OPTIMISING[:3]):
            yield Statement(kind, text[start:end], Span(source, start, end))


def _logical_lines(source: Source, text: str) -> Iterator[tuple[int, int, int]]:
    """Start, end and indentation of each line, joined with those that continue it."""
    open_brackets: list[int] = []
    current: tuple[int, int, int] | None = None
    previous = ""
    for line in re.finditer(r"[^\n]+", text):
        code = line[0].strip()
        if not code:
            continue
        start = line.start() + line[0].index(code[0])
        indent = len(text[line.start() : start].expandtabs(4))
        fresh = _KEYWORD.match(code) or _ARROW.search(code) or _EQUATION.match(code)
        if previous.endswith(",") and not fresh:
            fresh = _AT_EQUILIBRIUM.fullmatch(code) or (_TARGET.match(code) if "~" in code else None)
        if open_brackets and _ARROW.search(code):
            break
        unfinished = _ENDS_OPEN.search(previous) or previous.endswith(",")
        if current and (open_brackets or (not fresh and (unfinished or _STARTS_OPEN.match(code)))):
            current = (current[0], start + len(code), current[2])
        else:
            if current:
                yield current
            current = (start, start + len(code), indent)
        previous = code
        if re.match(r"(title|time)\s+[^\s=:\[]", code) and not _ARROW.search(code):
            previous = ""  # free text, which needs no balance
        else:
            match_brackets(source, text, start, start + len(code), open_brackets)
    if open_brackets:
        position = open_brackets[-1]
        raise Span(source, position, position + 1).error(f"this '{text[position]}' is never closed")
    if current:
        yield current


def match_brackets(source: Source, text: str, start: int, end: int, open_brackets: list[int]) -> None:
    """Update the stack of open brackets over `text[start:end]`."""
    for bracket in _BRACKET.finditer(text, start, end):
        here = Span(source, bracket.start(), bracket.end())
        if bracket[0] in "([":
            open_brackets.append(bracket.start())
            if len(open_brackets) > DEEPEST_NESTING:
                raise here.error(f"brackets are nested deeper than the limit of {DEEPEST_NESTING}")
        elif not open_brackets or text[open_brackets.pop()] + bracket[0] not in ("()", "[]"):
            raise here.error(f"this '{bracket[0]}' has no opening bracket to match")


def _unrecognised(span: Span, code: str, block: str) -> KermackError:
    word = re.match(r"\w+", code)
    if word is None:
        name = unicodedata.name(code[0], f"U+{ord(code[0]):04X}").lower()
        hint = "Comments start with #." if code[0] in "/%;" else ""
        return span.error(f"a statement cannot start with this character ({name})", hint)
    if "@" in code:
        return span.error("this flow has no arrow", "Write a flow as: S -> I @ rate")
    if re.match(r"\w+\s*(\[.*\])?\s*=", code):
        hint = f"Indent it to continue '{block}', or start" if block else "Start"
        return span.error("this line belongs to no declaration", f"{hint} it with 'parameters' or 'let'.")
    if derivative := re.match(r"d(\w+(?:\[.*?\])?)\s*/\s*dt\s*=", code):
        name = derivative[1]
        return span.error(
            f"write the equation of a variable as: {name}' = ...",
            "A compartment changes by flows: S -> I @ rate",
        )
    known = (*KEYWORDS, "target", "start at equilibrium", *OPTIMISING[:4])
    hint = suggestion(word[0], known) or f"A statement is a flow, or starts with: {', '.join(known)}."
    return Span(span.source, span.start, span.start + word.end()).error(
        f"unknown statement '{word[0]}'", hint
    )
