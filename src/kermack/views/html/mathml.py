"""Expressions as MathML, which browsers set without scripts or fonts from outside."""

from markupsafe import Markup, escape

from kermack.model.expressions.expression import Expr, fold
from kermack.model.expressions.latex import GREEK, name_marks, name_parts
from kermack.model.expressions.printing import called, format_number
from kermack.model.expressions.terms import product_of
from kermack.theory.proofs.statement import Math, Paragraph
from kermack.views.text.statements import punctuated

_SIGNS = {"lt": "&lt;", "le": "≤", "gt": "&gt;", "ge": "≥", "eq": "=", "ne": "≠", "and": "∧", "or": "∨"}
_LOGIC, _COMPARE, _SUM, _PRODUCT, _FRACTION, _ATOM = range(6)
_THIN = '<mspace width="0.2em"></mspace>'
_HAIR = '<mspace width="0.12em"></mspace>'
_Set = tuple[str, int]


def _word(word: str) -> str:
    if word.isdigit():
        return f"<mn>{escape(word)}</mn>"
    word = GREEK.get(word, word)
    # A slanted plain letter needs no mathematical font.
    return f'<mi mathvariant="normal"{" class=v" if len(word) == 1 else ""}>{escape(word)}</mi>'


def _name(name: str) -> str:
    name, marks = name_marks(name)
    if marks:  # a prime is raised already, in fonts that are not mathematical
        starred = f"<msup>{_name(name)}<mrow>{_HAIR}<mo>∗</mo></mrow></msup>" if "*" in marks else _name(name)
        return f"<mrow>{starred}{(_HAIR + '<mtext>′</mtext>') * marks.count(chr(39))}</mrow>"
    if name.startswith("exit("):
        return f"<mrow><mi>exit</mi>{_bracketed(_name(name[5:-1]))}</mrow>"
    if name.startswith("initial("):
        terms = [_name(x) + _bracketed("<mn>0</mn>") for x in name[8:-1].split(" + ")]
        return f"<mrow>{terms[0]}</mrow>" if len(terms) == 1 else _bracketed("<mo>+</mo>".join(terms))
    head, subscripts = name_parts(name)
    below = '<mo rspace="0">,</mo>'.join(map(_word, subscripts))
    return f"<msub>{_word(head)}<mrow>{below}</mrow></msub>" if subscripts else _word(head)


def _bracketed(text: str) -> str:
    sign = f'<mo stretchy="{str("<mfrac" in text).lower()}">'
    return f"<mrow>{sign}(</mo>{text}{sign})</mo></mrow>"


def _within(item: _Set, level: int) -> str:
    return item[0] if item[1] >= level else _bracketed(item[0])


def _set(node: Expr, args: list[_Set]) -> _Set:
    match node.op:
        case "symbol":
            return _name(node.name), _FRACTION if name_marks(node.name)[1] else _ATOM
        case "number":
            digits, _, exponent = format_number(node.value).replace("pi", "π").partition("e")
            text = f"<mn>{digits.replace('-', '−')}</mn>"
            if exponent:
                text += f"<mo>×</mo><msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
            return text, _SUM if node.value < 0 else _PRODUCT if exponent else _ATOM
        case "add":
            return "".join(_signed(term, first=not i) for i, term in enumerate(_terms(node))), _SUM
        case "neg":
            return f'<mo form="prefix">−</mo>{_within(args[0], _PRODUCT)}', _SUM
        case "mul":
            left, right = (_within(arg, _PRODUCT) for arg in args)
            return left + ("<mo>·</mo>" if right.startswith("<mn>") else _THIN) + right, _PRODUCT
        case "div":
            return f"<mfrac><mrow>{args[0][0]}</mrow><mrow>{args[1][0]}</mrow></mfrac>", _FRACTION
        case "pow":
            return f"<msup><mrow>{_within(args[0], _ATOM)}</mrow><mrow>{args[1][0]}</mrow></msup>", _FRACTION
        case "sqrt":  # a radical sign does not stretch without a mathematical font
            return f"<msup><mrow>{_within(args[0], _ATOM)}</mrow><mn>1/2</mn></msup>", _FRACTION
        case "abs":
            return f"<mrow><mo>|</mo>{args[0][0]}<mo>|</mo></mrow>", _ATOM
        case "delay":
            moment = f"{_word('t')}<mo>−</mo>{_within(args[1], _PRODUCT)}"
            if node.args[0].name:
                return args[0][0] + _bracketed(moment), _ATOM
            return f"<msub>{_bracketed(args[0][0])}<mrow>{moment}</mrow></msub>", _ATOM
        case op if op in _SIGNS:
            level = _LOGIC if op in ("and", "or") else _COMPARE
            return f"{_within(args[0], level + 1)}<mo>{_SIGNS[op]}</mo>{_within(args[1], level + 1)}", level
    name, shown = called(node, args, _set, lambda text: f"<mtext>{escape(text)}</mtext>")
    return f"<mi>{name}</mi>{_bracketed('<mo>,</mo>'.join(shown))}", _ATOM


def _terms(node: Expr) -> list[Expr]:
    """A sum within a sum needs no brackets."""
    terms, waiting = [], [node]
    while waiting:
        if (term := waiting.pop()).op == "add":
            waiting += reversed(term.args)
        else:
            terms.append(term)
    return terms


def _signed(term: Expr, *, first: bool) -> str:
    negative = term.op == "neg" or term.value < 0
    sign = "−" if negative else "" if first else "+"
    body = _within(fold([-term if negative else term], _set)[0], _PRODUCT)
    return (f'<mo form="{"prefix" if first else "infix"}">{sign}</mo>' if sign else "") + body


def _math(text: str) -> Markup:
    return Markup(f'<math displaystyle="true">{text}</math>')


def name_math(name: str) -> Markup:
    return _math(_name(name))


def matrix_math(rows: list[list[Expr]]) -> Markup:
    """The brackets are borders, since a bracket does not stretch without a mathematical font."""
    cells = ("".join(f"<mtd>{text}</mtd>" for text, _ in fold(row, _set)) for row in rows)
    return _math(f'<mtable class="matrix">{"".join(f"<mtr>{x}</mtr>" for x in cells)}</mtable>')


def derivative_math(name: str) -> Markup:
    return _math(
        f"<mfrac><mrow><mi>d&#x2060;</mi>{_name(name)}</mrow><mrow><mi>d&#x2060;</mi>{_word('t')}</mrow></mfrac>"
    )


def formula_math(expression: Expr) -> Markup:
    """Each term of a sum is set apart, so that a long sum breaks across lines. So is a long numerator."""
    if expression.op == "add":
        return Markup("<wbr>").join(_math(_signed(x, first=not i)) for i, x in enumerate(_terms(expression)))
    text, term = fold([expression], _set)[0][0], product_of(expression)
    if text.count("<mi") < 45 or len(term.above) + len(term.below) < 2 or term.negative:
        return _math(text)
    # A long product is set as its short factors, then each long sum on lines of its own.
    sums = [x for x in term.above if x.op == "add"]
    rest = type(term)(False, tuple(x for x in term.above if x.op != "add"), term.below).size
    opened = (_math("<mo>×</mo><mo>[</mo>") + formula_math(x) + _math("<mo>]</mo>") for x in sums)
    return Markup("<wbr>").join([_math(fold([rest], _set)[0][0]), *opened])


def _relation(math: Math) -> Markup:
    signs = {"<=": "≤", ">=": "≥"}
    parts = (
        formula_math(x)
        if isinstance(x, Expr)
        else Markup(", ")
        if x == ","
        else _math(f'<mo form="infix">{escape(signs.get(x, x))}</mo>') + Markup("<wbr>")
        for x in math.parts
    )
    return Markup("").join(parts)


def paragraph_html(paragraph: Paragraph) -> Markup:
    """Text stays text. A formula that cannot break, and is wider than the page, scrolls."""
    return Markup("").join(
        part
        if isinstance(part, str)
        else Markup('<span class="displayed">{}{}</span>').format(_relation(part), stop)
        if part.displayed
        else _relation(part) + stop
        for part, stop in punctuated(paragraph)
    )
