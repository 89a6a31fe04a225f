"""Second pass: a statement's text to a tree whose every node knows its place."""

from __future__ import annotations

import functools
import io
import itertools
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lark

from kermack.errors import KermackError
from kermack.formats.cache import cached
from kermack.model.source import Span

DEEPEST_TREE = 160
_RULES = [
    "declarations",
    "references",
    "index",
    "flow",
    "run",
    "formula",
    "equation",
    "noise",
    "at",
    "every",
    "when",
    "observe",
    "estimate",
    "target",
    "decisions",
    "conditions",
]
_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹]")
_FORMS = {
    "declarations": "Write items as name = value, separated by commas or on indented lines.",
    "references": "List compartments, separated by commas.",
    "index": "Write an index as: index age = child, adult   or: index stage = 1..n",
    "flow": "Write a flow as: S -> I @ rate   or: E -> I after fixed(3)",
    "equation": "Write an equation as: x' = x * (1 - x)",
    "noise": "Write noise as: noise beta @ epsilon   or: noise beta ~ gamma @ sigma",
    "at": "Write an event as: at 30: beta = beta / 2",
    "every": "Write an event as: every 365 from 100: V = V + 0.2 * S, S = 0.8 * S",
    "when": "Write an event as: when I > 1000: beta = 0.1",
    "observe": "Write it as: observe cases ~ poisson(mean = rho * new(infection))",
    "estimate": (
        "Write it as: estimate beta in 0..10   or: estimate beta ~ normal(2, 1) in 0..inf. For what is known "
        "of a formula, write: target 1 / gamma ~ normal(5, 1)"
    ),
    "target": "Write it as: target I / N at 30 ~ normal(0.1, 0.02)   or: target R0 ~ normal(2, 0.1)",
    "decisions": "Write it as: control u in 0..0.9 every 7   or: choose doses[a] in 0..N[a] for a in age",
    "conditions": "Write it as: require I <= 0.1   or: require integral(u) <= 10",
    "run": "Write it as: run 0 to 100",
}


@dataclass(frozen=True, slots=True)
class Node:
    """A grammar rule with its children, a token with its text, or (kind "") a part left out."""

    kind: str
    text: str
    children: tuple[Node, ...]
    span: Span

    def __bool__(self) -> bool:
        return bool(self.kind)

    @property
    def bare_name(self) -> str:
        """The name, if the node is a name and nothing more."""
        return self.children[0].text if self.kind == "reference" and len(self.children) == 1 else ""


def names_under(node: Node) -> tuple[str, ...]:
    """Every name that is written in a node, once."""
    names: dict[str, None] = {}
    waiting = [node]
    while waiting:
        part = waiting.pop()
        waiting += part.children
        if part.kind == "NAME":
            names[part.text] = None
    return tuple(names)


_OPTIONS: dict[str, Any] = {"parser": "lalr", "start": _RULES, "propagate_positions": True}


@functools.cache
def _parser() -> lark.Lark:
    source = Path(__file__).with_name("grammar.lark")
    grammar = source.read_text(encoding="utf-8")

    def tables() -> bytes:
        lark.Lark(grammar, **_OPTIONS).save(buffer := io.BytesIO())
        return buffer.getvalue()

    stored = cached(source, "tables", f"{grammar} {_OPTIONS}", lark.__version__, tables)
    return lark.Lark.load(io.BytesIO(stored))


def parse_rule(rule: str, code: str, span: Span) -> Node:
    """Parse `code`, which stands at `span`, by one rule of the grammar."""
    try:
        tree = _parser().parse(code, start=rule)
    except lark.UnexpectedInput as error:
        raise _explained(error, rule, code, span) from None
    return _convert(tree, span, 0)


def _convert(item: lark.Tree[lark.Token] | lark.Token | None, whole: Span, depth: int) -> Node:
    if item is None:
        return Node("", "", (), whole)
    if isinstance(item, lark.Token):
        span = Span(whole.source, whole.start + (item.start_pos or 0), whole.start + (item.end_pos or 0))
        if item.type == "NAME" and _SUPERSCRIPT.search(item):
            raise span.error("a name cannot hold a superscript", "Write powers with ^, as in I^2.")
        return Node(item.type, unicodedata.normalize("NFC", str(item.value)), (), span)
    meta = item.meta
    span = (
        whole if meta.empty else Span(whole.source, whole.start + meta.start_pos, whole.start + meta.end_pos)
    )
    if not meta.empty:
        span = _with_brackets(span, whole)
    if depth > DEEPEST_TREE:
        raise span.error(f"this expression is nested deeper than the limit of {DEEPEST_TREE} operations")
    return Node(str(item.data), "", tuple(_convert(child, whole, depth + 1) for child in item.children), span)


def _with_brackets(span: Span, whole: Span) -> Span:
    """Lark leaves out a bracket that opens or closes a node, as in `1 / (a + b)`."""
    text, start, end = span.source.text, span.start, span.end
    if (
        ")" not in text[end : end + 8].lstrip()[:1]
        and "(" not in text[max(start - 8, 0) : start].rstrip()[-1:]
    ):
        return span
    depths = list(
        itertools.accumulate(
            ((c == "(") - (c == ")") for c in re.sub(r'"[^"\n]*"|#[^\n]*', "", span.text)), initial=0
        )
    )
    for _ in range(-min(depths)):
        start = max(text.rfind("(", whole.start, start), whole.start)
    for _ in range(depths[-1] - min(depths)):
        end = text.find(")", end, whole.end) + 1 or end
    return Span(span.source, start, end)


def _explained(error: lark.UnexpectedInput, rule: str, code: str, span: Span) -> KermackError:
    """Say what is wrong in the modeller's terms, not the parser's."""
    form = _FORMS.get(rule, "")
    token = getattr(error, "token", None)
    if token is not None and token.type == "$END":
        lacking = (
            "this flow has no rate"
            if rule == "flow" and not re.search(r"@|\bafter\b", code)
            else "the line ends too soon"
        )
        return Span(span.source, span.end, span.end).error(lacking, form)
    position = error.pos_in_stream or 0
    found = code[position] if token is None else str(token)
    here = Span(span.source, span.start + position, span.start + position + len(found))
    before = code[:position]
    if found[0].isdigit() and re.search(r"\d[,'\s]$", before):
        form = "Write numbers with a decimal point and no commas or spaces: 0.5, 16_000_000."
    elif re.match(r"[\w(]", found) and re.search(r"[\w)\]]\s*$", before) and re.search("[=@]", before):
        form = "Is an operator such as *, or a comma, missing before it?"
    elif found == "=" and (rule == "formula" or "@" in before or before.count("(") > before.count(")")):
        form = "Compare with ==."
    elif found in ("&", "|", "!"):
        form = "Write conditions with: and, or, not."
    if not found.isascii() and token is None:
        return here.error(f"unexpected character U+{ord(found):04X} {unicodedata.name(found, '')}".strip())
    return here.error(f"unexpected '{here.text}'", form)
