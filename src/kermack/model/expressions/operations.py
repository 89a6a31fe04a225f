"""The operations of the model language and their values.

Zero wins: 0 * x and 0 / x are 0 whatever x is, so `S * I / N` is 0 in an empty population.
Conditions are 1 or 0, and any value but 0 counts as true.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _condition(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}

#: Functions of one argument, by their names in the language.
UNARY: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
}

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: functools.reduce(np.add, terms),
    "neg": np.negative,
    "mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b)),
    "div": lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)),
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "if": np.where,
    # Where nothing changes, the past is the present. Solvers replace every delay before they evaluate.
    "delay": lambda value, _lag: value,
    "lt": _condition(np.less),
    "le": _condition(np.less_equal),
    "gt": _condition(np.greater),
    "ge": _condition(np.greater_equal),
    "eq": _condition(np.equal),
    "ne": _condition(np.not_equal),
    "and": _condition(np.logical_and),
    "or": _condition(np.logical_or),
    "not": _condition(np.logical_not),
    **UNARY,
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
        return float(OPERATIONS[op](*args))
