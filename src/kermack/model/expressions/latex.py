"""Expressions as LaTeX, within the subset that Matplotlib's mathtext also sets."""

import functools
import re
import unicodedata
from collections.abc import Callable

from kermack.model.expressions.expression import Expr, fold
from kermack.model.expressions.printing import called, format_number
from kermack.model.structure import Structure

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
#: The Greek letters that LaTeX has names for.
GREEK = dict(zip(f"{_LOWER} {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_SIGNS = {
    "lt": "<",
    "le": r"\leq",
    "gt": ">",
    "ge": r"\geq",
    "eq": "=",
    "ne": r"\neq",
    "and": r"\wedge",
    "or": r"\vee",
}
_LOGIC, _COMPARE, _SUM, _PRODUCT, _FRACTION, _ATOM = range(6)
_Set = tuple[str, int]


def name_parts(name: str) -> tuple[str, list[str]]:
    """A name's stem and its subscripts: `beta_1`, `beta1` and `beta[1]` are all beta with the subscript 1."""
    if stage := re.fullmatch(r"stage\((.+), (\d+)\)", name) or re.fullmatch(r"(.+)#(\d+)", name):
        head, subscripts = name_parts(stage[1])
        return head, [*subscripts, f"({stage[2]})"]
    base, _, labels = name.partition("[")
    match = re.fullmatch(rf"({'|'.join(GREEK)})([A-Z]\w*)", base) or re.fullmatch(r"([^\W\d_]+)_?(\w*)", base)
    head, tail = match.groups() if match else (base, "")
    return head, [part for part in (tail, *labels.removesuffix("]").replace('"', "").split(", ")) if part]


def name_marks(name: str) -> tuple[str, str]:
    """A name, and the marks at its end: ' for a derivative in time, and * for a value at an equilibrium."""
    bare = name.rstrip("'*") or name
    return bare, name[len(bare) :]


def _upright(word: str) -> str:
    """Only letters, digits and a few harmless signs reach LaTeX, whatever a label holds."""
    if word.isalnum() and (len(word) == 1 or word.isdigit()):
        return word
    return r"\mathrm{" + re.sub(r"[^\w+\-.()]", " ", word).replace("_", r"\_").replace(" ", r"\ ") + "}"


def name_to_latex(name: str, spell: Callable[[str], str] = _upright) -> str:
    """`spell` sets each word of the name that is not a Greek letter."""
    name, marks = name_marks(name)
    if name.startswith("exit("):
        text = rf"\mathrm{{exit}}\left({name_to_latex(name[5:-1], spell)}\right)"
    elif name.startswith("initial("):
        terms = [f"{name_to_latex(x, spell)}(0)" for x in name[8:-1].split(" + ")]
        text = terms[0] if len(terms) == 1 else rf"\left({' + '.join(terms)}\right)"
    else:
        stem, subscripts = name_parts(name)
        head, *below = (_greek(x) or spell(x) for x in (stem, *subscripts))
        text = head + (f"_{{{','.join(below)}}}" if below else "")
    return text + ("^{" + marks.replace("'", r"\prime") + "}" if marks else "")


def _greek(word: str) -> str:
    if len(word) == 1 and (parts := unicodedata.name(word, "").split())[:1] == ["GREEK"]:
        spelled = parts[-1].replace("LAMDA", "LAMBDA").lower()
        word = spelled.capitalize() if word.isupper() else spelled
    return f"{{\\{word}}}" if word in GREEK else ""


def to_latex(expression: Expr) -> str:
    return fold([expression], set_node)[0][0]


def equations_to_latex(structure: Structure) -> str:
    """The differential equations and the standing formulas, as an `align*` environment."""
    lines = [
        rf"\frac{{d{name_to_latex(x)}}}{{dt}} &= {to_latex(formula)}"
        for x, formula in structure.equations.items()
    ]
    lines += [f"{name_to_latex(x)} &= {to_latex(structure.definitions[x])}" for x in structure.lets]
    return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"


def _within(item: _Set, level: int) -> str:
    return item[0] if item[1] >= level else rf"\left({item[0]}\right)"


def set_node(node: Expr, args: list[_Set], spell: Callable[[str], str] = _upright) -> _Set:
    """One step of `to_latex`: a node's text, and how tightly that binds."""
    match node.op:
        case "symbol":
            return name_to_latex(node.name, spell), _FRACTION if name_marks(node.name)[1] else _ATOM
        case "number":
            digits, _, exponent = format_number(node.value).replace("pi", r"{\pi}").partition("e")
            if exponent:
                return rf"{digits} \cdot 10^{{{int(exponent)}}}", _SUM if node.value < 0 else _PRODUCT
            return digits, _SUM if node.value < 0 else _ATOM
        case "add":
            terms = [_within(arg, _SUM) for arg in args]
            return terms[0] + "".join(
                f" - {x[1:]}" if x.startswith("-") else f" + {x}" for x in terms[1:]
            ), _SUM
        case "neg":
            return f"-{_within(args[0], _PRODUCT)}", _SUM
        case "mul":
            left, right = (_within(arg, _PRODUCT) for arg in args)
            signed = args[0][1] == _SUM and node.args[0].op in ("neg", "number", "mul")
            left = args[0][0] if signed else left
            numbers = re.match(r"\{*\d", right) or (left[-1].isdigit() and re.match(r"\\frac\{\d", right))
            return left + (r" \cdot " if numbers else r"\, ") + right, _SUM if signed else _PRODUCT
        case "div":
            return rf"\frac{{{args[0][0]}}}{{{args[1][0]}}}", _FRACTION
        case "pow":
            return f"{{{_within(args[0], _ATOM)}}}^{{{args[1][0]}}}", _FRACTION
        case "sqrt":
            return rf"\sqrt{{{args[0][0]}}}", _FRACTION
        case "delay" if node.args[0].name:
            return rf"{args[0][0]}\left(t - {_within(args[1], _PRODUCT)}\right)", _ATOM
        case "abs":
            return rf"\left|{args[0][0]}\right|", _ATOM
        case op if op in _SIGNS:
            level = _LOGIC if op in ("and", "or") else _COMPARE
            return f"{_within(args[0], level + 1)} {_SIGNS[op]} {_within(args[1], level + 1)}", level

    def plain(text: str) -> str:
        return text if text in ("[", "]", ", ") else spell(" ".join(re.findall(r'"(.*?)"', text)))

    name, shown = called(node, args, functools.partial(set_node, spell=spell), plain)
    return rf"\mathrm{{{name}}}\left({', '.join(shown)}\right)", _ATOM
