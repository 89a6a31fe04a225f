"""The operations of the model language, with one record for each.

Zero wins: 0 * x and 0 / x are 0 whatever x is, so `S * I / N` is 0 in an empty population.
Conditions are 1 or 0, and any value but 0 counts as true.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np


class Shape(enum.IntEnum):
    """The graph of a function, as far as interval arithmetic needs it."""

    RISING = enum.auto()
    FALLING = enum.auto()
    #: Falls up to 0, and then rises.
    VALLEY = enum.auto()
    #: Swings between -1 and 1 with period 2 pi, and is 1 at `Function.phase`.
    WAVE = enum.auto()
    #: Rises between poles, which lie pi apart from `Function.phase`.
    POLES = enum.auto()


@dataclass(frozen=True)
class Operation:
    #: Over NumPy arrays.
    value: Callable[..., Any]
    _: KW_ONLY
    #: A sum takes any number.
    arguments: int = 2
    never_negative: bool = False
    #: Whether finite arguments always give a finite value.
    finite: bool = True


@dataclass(frozen=True)
class Function(Operation):
    """A function of one argument that the C library has under the same name. Every evaluator takes all that
    it needs from this record."""

    #: The derivative, from the argument x, the value y, and f(name, ...), which applies another operation.
    slope: Callable[[Any, Any, Callable[..., Any]], Any]
    shape: Shape
    _: KW_ONLY
    arguments: int = 1
    finite: bool = False
    domain: tuple[float, float] = (-math.inf, math.inf)
    phase: float = 0.0
    #: LLVM's name for it, if processors have an instruction.
    intrinsic: str = ""


def _condition(test: Callable[..., Any], arguments: int = 2) -> Operation:
    return Operation(lambda *args: test(*args) * 1.0, arguments=arguments, never_negative=True)


COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
CONDITIONS = (*COMPARISONS, "and", "or", "not")
_RISING, _POSITIVE, _UNIT = Shape.RISING, (0.0, math.inf), (-1.0, 1.0)

#: Functions of one argument, by their names in the language.
UNARY = {
    "exp": Function(np.exp, lambda x, y, f: y, _RISING, never_negative=True),
    "expm1": Function(np.expm1, lambda x, y, f: f("exp", x), _RISING),
    "log": Function(np.log, lambda x, y, f: 1 / x, _RISING, domain=_POSITIVE),
    "log10": Function(np.log10, lambda x, y, f: 1 / (x * math.log(10)), _RISING, domain=_POSITIVE),
    "log2": Function(np.log2, lambda x, y, f: 1 / (x * math.log(2)), _RISING, domain=_POSITIVE),
    "log1p": Function(np.log1p, lambda x, y, f: 1 / (x + 1), _RISING, domain=(-1.0, math.inf)),
    "sqrt": Function(
        np.sqrt, lambda x, y, f: 0.5 / y, _RISING, domain=_POSITIVE, never_negative=True, intrinsic="sqrt"
    ),
    "sin": Function(np.sin, lambda x, y, f: f("cos", x), Shape.WAVE, phase=math.pi / 2, finite=True),
    "cos": Function(np.cos, lambda x, y, f: -f("sin", x), Shape.WAVE, finite=True),
    "tan": Function(np.tan, lambda x, y, f: 1 + y * y, Shape.POLES, phase=math.pi / 2, finite=True),
    "asin": Function(np.arcsin, lambda x, y, f: 1 / f("sqrt", 1 - x * x), _RISING, domain=_UNIT),
    "acos": Function(
        np.arccos, lambda x, y, f: -1 / f("sqrt", 1 - x * x), Shape.FALLING, domain=_UNIT, never_negative=True
    ),
    "atan": Function(np.arctan, lambda x, y, f: 1 / (1 + x * x), _RISING, finite=True),
    "sinh": Function(np.sinh, lambda x, y, f: f("cosh", x), _RISING),
    "cosh": Function(np.cosh, lambda x, y, f: f("sinh", x), Shape.VALLEY, never_negative=True),
    "tanh": Function(np.tanh, lambda x, y, f: 1 / (f("cosh", x) * f("cosh", x)), _RISING, finite=True),
    "abs": Function(
        np.abs,
        lambda x, y, f: f("if", f("lt", x, 0), -1, 1),
        Shape.VALLEY,
        never_negative=True,
        finite=True,
        intrinsic="fabs",
    ),
    "floor": Function(np.floor, lambda x, y, f: 0 * x, _RISING, finite=True, intrinsic="floor"),
    "ceil": Function(np.ceil, lambda x, y, f: 0 * x, _RISING, finite=True, intrinsic="ceil"),
}

OPERATIONS: dict[str, Operation] = {
    "add": Operation(lambda *terms: functools.reduce(np.add, terms)),
    "mul": Operation(lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b))),
    "div": Operation(lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)), finite=False),
    "neg": Operation(np.negative, arguments=1),
    "pow": Operation(np.power, finite=False),
    "min": Operation(np.minimum),
    "max": Operation(np.maximum),
    "if": Operation(np.where, arguments=3),
    "lt": _condition(np.less),
    "le": _condition(np.less_equal),
    "gt": _condition(np.greater),
    "ge": _condition(np.greater_equal),
    "eq": _condition(np.equal),
    "ne": _condition(np.not_equal),
    "and": _condition(np.logical_and),
    "or": _condition(np.logical_or),
    "not": _condition(np.logical_not, arguments=1),
    **UNARY,
    # Where nothing changes, the past is the present. Solvers replace every delay before they evaluate.
    "delay": Operation(lambda value, _lag: value),
}


def scalar_value(op: str, args: Sequence[float]) -> float:
    """One operation on plain numbers. Arithmetic avoids NumPy, whose call costs more than the work."""
    if op == "mul":
        return args[0] * args[1] if args[0] and args[1] else 0.0
    if op == "div" and args[1]:
        return args[0] / args[1] if args[0] else 0.0
    if op == "neg":
        return -args[0]
    if op == "add":
        return functools.reduce(float.__add__, args)
    with np.errstate(all="ignore"):
        return float(OPERATIONS[op].value(*args))
