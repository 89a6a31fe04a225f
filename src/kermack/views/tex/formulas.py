"""Formulas that stay on the page.

Widths are estimated from above, in ems. A formula that surely fits is set in the usual way. In a wider one,
the brackets and fractions that are too wide are written so that TeX can break lines inside them.
"""

import re
from collections.abc import Iterator, Sequence

from kermack.model.expressions.expression import ZERO, Expr, fold, rebuild, symbol, total
from kermack.model.expressions.latex import name_to_latex, set_node
from kermack.views.tex.escaping import clipped, escape

#: The width of a line, less a margin for error; and the widest piece of a formula that is left unbroken.
LINE, _PIECE = 43.0, 32.0
#: In characters of LaTeX: about two pages, and about four lines.
_LONGEST, BRIEF = 30_000, 700
_DOTS, _TOO_LONG = symbol("…"), "\0"
#: Stand-ins that keep the brackets and spaces of a part that fits from being opened with those around it.
_SEALED = {r"\left": "\1", r"\right": "\2", r"\, ": "\3", ", ": "\4"}
_OPENED = {r"\left": r"\bigl", r"\right": r"\bigr", r"\, ": r"\,\*", ", ": r",\allowbreak "}
_WIDTHS = {
    **dict.fromkeys(
        (
            " ",
            r"\mathrm",
            r"\mathbf",
            r"\text",
            r"\ensuremath",
            r"\allowbreak",
            r"\upshape",
            r"\nobreak",
            r"\*",
        ),
        0.0,
    ),
    **dict.fromkeys((r"\,", r"\left", r"\right"), 0.25),
    **dict.fromkeys("(),.[]|ijlt", 0.45),
    **dict.fromkeys("mw", 0.88),
    **dict.fromkeys("MW@%", 1.1),
    **dict.fromkeys(("+", "-", "=", "<", ">", r"\leq", r"\geq", r"\neq", r"\wedge", r"\vee", r"\times"), 1.3),
    **dict.fromkeys((r"\cdots", r"\ldots", r"\sqrt", r"\quad", r"\textemdash"), 1.3),
}


def width(tex: str) -> float:
    if len(tex) > 1200:
        return len(tex)
    tokens = iter(re.findall(r"\\[a-zA-Z]+|\\.|.", tex))

    def item(token: str) -> float:
        if token == "{":
            return sum(map(item, iter(lambda: next(tokens, "}"), "}")))
        if token == r"\frac":
            return max(item(next(tokens)), item(next(tokens))) + 0.3
        if token == r"\fit":
            room = float("".join(iter(tokens.__next__, "}")).strip("{em"))
            return min(room, item(next(tokens)))
        if token in "_^":
            return 0.85 * item(next(tokens, " "))
        if token == r"\unicodeletter":
            return item(next(tokens)) + item(next(tokens)) + 1.5
        return _WIDTHS.get(
            token, 0.9 if token.lstrip("\\")[:1].isupper() else 0.7 if len(token) > 1 else 0.56
        )

    return sum(map(item, tokens))


def _spell(word: str) -> str:
    word = clipped(word, 60)
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"
    return r"\text{\upshape{}" + escape(word).replace(r"\allowbreak{}", "") + "}"


def fitted(tex: str, room: float) -> str:
    """What cannot break is shrunk, if it proves too wide."""
    return tex if width(tex) <= room else rf"\fit{{{room:.0f}em}}{{${tex}$}}"


def name(text: str, room: float = _PIECE / 2) -> str:
    return fitted(name_to_latex(text, _spell), room)


def _replaced(text: str, table: dict[str, str]) -> str:
    return re.sub("|".join(map(re.escape, table)), lambda found: table[found[0]], text)


def _set(expression: Expr, room: float, longest: int) -> str:
    def visit(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
        if node is _DOTS:
            return r"\cdots", set_node(node, args)[1]
        text, level = set_node(node, args, _spell)
        if node.op == "number":
            text = text.replace(r"\cdot ", r"\times\nobreak ")
        if len(text) > longest or _TOO_LONG in text:
            return _TOO_LONG, level
        if width(text) <= room:
            return text, level
        sealed = [(_replaced(x, _SEALED), binding) for x, binding in args]
        inner = [x for x, _ in sealed]
        if node.op == "symbol" and not node.name.startswith("initial("):
            return fitted(text, room), level
        if node.op == "div":  # as a product, whose factors can stand on different lines
            if width(args[1][0]) <= room:
                factors = [(rf"\frac{{1}}{{{inner[1]}}}", level), sealed[0]]
            else:
                factors = [sealed[0], (rf"\bigl[{inner[1]}\bigr]^{{-1}}", level)]
            text, level = set_node(_DOTS * _DOTS, factors)
            text = _replaced(text, _OPENED)
        elif node.op in ("pow", "sqrt"):
            power = fitted(args[1][0], room / 2) if node.op == "pow" else "1/2"
            text = rf"\bigl({inner[0]}\bigr)^{{{power}}}"
        else:
            text = _replaced(set_node(node, sealed, _spell)[0], _OPENED)
        if "\\frac" in text:
            text = re.sub(r"\\big([lr])\b", r"\\Big\1", text)
        return _replaced(text, {mark: x for x, mark in _SEALED.items()}), level

    return fold([expression], visit)[0][0]


def _elided(node: Expr, args: list[Expr]) -> Expr:
    return (
        total([*args[:3], _DOTS, *args[-2:]]) if node.op == "add" and len(args) > 16 else rebuild(node, args)
    )


def formula(expression: Expr, room: float = _PIECE, longest: int = _LONGEST) -> str:
    """Beyond `longest`, the middle of each long sum is left out; if that is not enough, the whole."""
    text = _set(expression, room, longest)
    if text == _TOO_LONG:
        text = _set(fold([expression], _elided)[0], room, _LONGEST)
    return r"\text{(too long to print)}" if text == _TOO_LONG else text


def derivative(state: str) -> str:
    return rf"\frac{{d{name(state)}}}{{dt}}"


def display(tex: str) -> str:
    return f"\\[ {tex} \\]" if width(tex) <= LINE else rf"\longformula{{{tex}}}"


def equations(rows: Sequence[tuple[str, str]], *, abreast: bool = False) -> str:
    """Left and right sides, aligned at the signs if each fits on a line. Short ones may stand `abreast`."""
    if not rows:
        return ""
    needed = sum(max(map(width, side)) for side in zip(*rows, strict=True)) + 1.3
    if needed > LINE:
        return "\n".join(rf"\longformula{{{left} = {right}}}" for left, right in rows)
    step = max(1, min(3, int(LINE / (needed + 1)))) if abreast and len(rows) > 3 else 1
    cells = [f"{left} &= {right}" for left, right in rows]
    lines = " \\\\\n".join(" & ".join(cells[k : k + step]) for k in range(0, len(cells), step))
    return f"\\begin{{align*}}\n{lines}\n\\end{{align*}}"


def matrix(letter: str, rows: Sequence[Sequence[Expr]], most: int = 60) -> Iterator[str]:
    """The widest entries are named until it fits. Of a matrix too large for that, the entries are listed."""
    cells = {
        (i, j): formula(x, longest=BRIEF)
        for i, row in enumerate(rows)
        for j, x in enumerate(row)
        if x is not ZERO
    }
    names = {(i, j): rf"\mathbf{{{letter}}}_{{{i + 1},{j + 1}}}" for i, j in cells}
    shown, places = dict(cells), range(len(rows))

    def fits() -> bool:
        columns = (max(width(shown.get((i, j), "0")) for i in places) + 1 for j in places)
        return sum(columns) + 4 <= LINE and all(width(x) <= _PIECE for x in shown.values())

    if len(rows) <= 16:
        for place in sorted(cells, key=lambda x: -width(cells[x])):
            if not fits() and width(names[place]) < width(cells[place]):
                shown[place] = names[place]
    if len(rows) <= 16 and fits():
        lines = " \\\\[3pt]\n".join(" & ".join(shown.get((i, j), "0") for j in places) for i in places)
        yield f"\\[ \\mathbf{{{letter}}} = \\begin{{pmatrix}}\n{lines}\n\\end{{pmatrix}} \\]"
        cells = {place: x for place, x in cells.items() if shown[place] != x}
        yield "with" if cells else ""
    else:
        first = f"the first {most} of the {len(cells):,}" if len(cells) > most else "the"
        yield rf"In $\mathbf{{{letter}}}$, {first} entries that are not 0 are"
        cells = dict(list(cells.items())[:most])
    places_of: dict[str, list[str]] = {}
    for place, text in cells.items():
        places_of.setdefault(text, []).append(names[place])
    listed = [(" = ".join(equal), text) for text, equal in places_of.items()]
    yield (
        display(r",\quad\penalty-200 ".join(map(" = ".join, listed)))
        if len(listed) > 4
        else equations(listed)
    )
