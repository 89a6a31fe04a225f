"""Expressions as the MathML that SBML allows, in which conditions and numbers are different things."""

import math
from collections.abc import Mapping

import numpy as np

from kermack.errors import KermackError
from kermack.formats.sbml.formulas import check_size
from kermack.model.expressions.expression import Expr, fold
from kermack.model.expressions.operations import CONDITIONS

_TAGS = {"add": "plus", "neg": "minus", "mul": "times", "div": "divide", "pow": "power", "sqrt": "root"}
_TAGS |= {"log": "ln", "log10": "log", "ceil": "ceiling", "asin": "arcsin", "acos": "arccos"}
_TAGS |= {"atan": "arctan", "le": "leq", "ge": "geq", "ne": "neq"}
_TAGS |= {op: op for op in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "floor", "min", "max")}
_TAGS |= {op: op for op in ("lt", "gt", "eq", "and", "or", "not")}
_SYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'
SBML_TIME = _SYMBOL.format("time")
#: Markup, and whether it is a condition.
_Written = tuple[str, bool]


def to_mathml(formula: Expr, symbols: Mapping[str, str], *, condition: bool = False) -> str:
    """`symbols` gives the markup of each name."""
    check_size([formula])

    def visit(node: Expr, args: list[_Written]) -> _Written:
        return symbols[node.name] if node.name else _markup(node, args), node.op in CONDITIONS

    body = (_condition if condition else _number)(fold([formula], visit)[0])
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'


def _literal(value: float) -> str:
    return "<pi/>" if value == math.pi else f"<cn>{np.format_float_positional(value, trim='-')}</cn>"


def _apply(tag: str, *args: str) -> str:
    return f"<apply><{tag}/>{''.join(args)}</apply>"


def _choice(condition: str, yes: str, no: str) -> str:
    return f"<piecewise><piece>{yes}{condition}</piece><otherwise>{no}</otherwise></piecewise>"


def _number(written: _Written) -> str:
    return _choice(written[0], _literal(1), _literal(0)) if written[1] else written[0]


def _condition(written: _Written) -> str:
    return written[0] if written[1] else _apply("neq", written[0], _literal(0))


def _markup(node: Expr, args: list[_Written]) -> str:
    values = [*map(_condition if node.op in ("and", "or", "not") else _number, args)]
    match node.op:
        case "number":
            return _literal(node.value)
        case "if":
            return _choice(_condition(args[0]), *values[1:])
        case "delay":
            return f"<apply>{_SYMBOL.format('delay')}{''.join(values)}</apply>"
        case "log2":
            return _apply("log", f"<logbase>{_literal(2)}</logbase>", *values)
        case "expm1":
            return _apply("minus", _apply("exp", *values), _literal(1))
        case "log1p":
            return _apply("ln", _apply("plus", _literal(1), *values))
        case "add":
            while len(values) > 200:  # libSBML follows a long sum by recursion
                values = [_apply("plus", *values[k : k + 200]) for k in range(0, len(values), 200)]
    if node.op not in _TAGS:
        raise KermackError(f"SBML has no function '{node.op}'")
    return _apply(_TAGS[node.op], *values)
