"""Expressions as text that the language reads back."""

import math
from collections.abc import Callable

from kermack.model.draws import DRAWS
from kermack.model.expressions.expression import Expr, fold
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.schedules import WRITTEN

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_Printed = tuple[str, int]


def format_number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    if value == math.pi:
        return "pi"
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def called(
    node: Expr,
    args: list[_Printed],
    visit: Callable[[Expr, list[_Printed]], _Printed],
    plain: Callable[[str], str],
) -> tuple[str, list[str]]:
    """The name and the arguments of a function as it is written. `visit` sets formulas and `plain` text."""
    if node.op == "draw":
        return list(DRAWS)[int(node.args[1].value)], [text for text, _ in args[2:]]
    if (schedule := WRITTEN.get(node)) is None:
        return node.op, [text for text, _ in args]
    lists = [
        plain("[") + plain(", ").join(text for text, _ in fold(each, visit)) + plain("]")
        for each in schedule.lists
    ]
    return schedule.function, [fold([schedule.argument], visit)[0][0], *(lists or [plain(schedule.table)])]


def to_text(expression: Expr) -> str:
    return fold([expression], _print)[0][0]


def _within(printed: _Printed, level: int) -> str:
    return printed[0] if printed[1] >= level else f"({printed[0]})"


def _print(node: Expr, args: list[_Printed]) -> _Printed:
    match node.op:
        case "symbol":
            return node.name, _ATOM
        case "number":
            return format_number(node.value), _SIGN if node.value < 0 else _ATOM
        case "add":
            terms = [_within(arg, _PRODUCT) for arg in args[1:]]
            signed = [f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in terms]
            return _within(args[0], _SUM) + "".join(signed), _SUM
        case "neg":
            text = _within(args[0], _PRODUCT)
            return f"-({text})" if text.startswith("-") else f"-{text}", _PRODUCT
        case "mul" | "div":
            sign = "*" if node.op == "mul" else "/"
            return f"{_within(args[0], _PRODUCT)} {sign} {_within(args[1], _POWER)}", _PRODUCT
        case "pow":
            return f"{_within(args[0], _ATOM)}^{_within(args[1], _POWER)}", _POWER
        case "and" | "or":
            level = _AND if node.op == "and" else _OR
            return f"{_within(args[0], level)} {node.op} {_within(args[1], level + 1)}", level
        case "not":
            return f"not ({args[0][0]})", _NOT
        case op if op in COMPARISONS:
            return f"{_within(args[0], _SUM)} {COMPARISONS[op]} {_within(args[1], _SUM)}", _COMPARE
    name, shown = called(node, args, _print, str)
    return f"{name}({', '.join(shown)})", _ATOM
