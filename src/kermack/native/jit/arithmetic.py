"""Operators and functions of numbers in a driver.

They mean what they do in Python, but nothing raises. Reals follow IEEE 754, with no reordering; whole numbers
have 64 bits; and a whole number divided by 0 is 0, as in NumPy.
"""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kermack.native.jit.code import Code, Value, constant, scalar
from kermack.native.jit.kinds import BOOL, INT, REAL, WORD, Scalar, common, kind_of, types_of

_ARITHMETIC: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_LOGIC: dict[type, str] = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}
_ORDERS: dict[type, str] = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def _alike(code: Code, a: Value, b: Value, least: Scalar = INT) -> tuple[Scalar, str, str]:
    """Both as one kind. A constant that is not negative may stand beside a `WORD`."""
    kinds = [x.kind for x in (a, b) if not (x.kind is INT and x.number is not None and x.number >= 0)]
    kind = common(a.kind, b.kind) if kinds != [WORD] else WORD
    if not isinstance(kind, Scalar):
        raise TypeError(f"numbers are needed, not {kind}")
    kind = max(kind, least, key=lambda x: x.value)
    return kind, code.part(a, kind), code.part(b, kind)


def binary(code: Code, op: type, a: Value, b: Value) -> Value:
    if op is ast.Pow:
        return _power(code, a, b)
    kind, x, y = _alike(code, a, b, REAL if op is ast.Div else BOOL if op in _LOGIC else INT)
    if kind is REAL and (op in _ARITHMETIC or op is ast.Div):
        name = "f" + _ARITHMETIC.get(op, "div")
    elif kind is REAL or op is ast.MatMult:
        raise TypeError(f"{op.__name__} takes whole numbers")
    elif op in (ast.FloorDiv, ast.Mod):
        return scalar(kind, _divided(code, kind, x, y)[op is ast.Mod])
    elif op in _ARITHMETIC:
        name = _ARITHMETIC[op] + (" nsw" if kind is INT else "")
    else:
        name = _LOGIC.get(op, "shl" if op is ast.LShift else "ashr" if kind is INT else "lshr")
    return scalar(kind, code.let(f"{name} {types_of(kind)[0]} {x}, {y}"))


def _divided(code: Code, kind: Scalar, x: str, y: str) -> tuple[str, str]:
    """The quotient, rounded down, and the remainder."""
    zero = code.let(f"icmp eq i64 {y}, 0")
    x, y = code.let(f"select i1 {zero}, i64 0, i64 {x}"), code.let(f"select i1 {zero}, i64 1, i64 {y}")
    if kind is WORD:
        return code.let(f"udiv i64 {x}, {y}"), code.let(f"urem i64 {x}, {y}")
    quotient, rest = code.let(f"sdiv i64 {x}, {y}"), code.let(f"srem i64 {x}, {y}")
    unlike = code.let(f"icmp slt i64 {code.let(f'xor i64 {rest}, {y}')}, 0")
    over = code.let(f"and i1 {unlike}, {code.let(f'icmp ne i64 {rest}, 0')}")
    lower, higher = code.let(f"sub i64 {quotient}, 1"), code.let(f"add i64 {rest}, {y}")
    return (
        code.let(f"select i1 {over}, i64 {lower}, i64 {quotient}"),
        code.let(f"select i1 {over}, i64 {higher}, i64 {rest}"),
    )


def _power(code: Code, base: Value, exponent: Value) -> Value:
    if base.number is not None and exponent.number is not None:
        return constant(base.number**exponent.number)
    if exponent.kind is INT and exponent.number is not None and exponent.number > 0:
        result = constant(1)
        for digit in reversed(f"{exponent.number:b}"):
            result = binary(code, ast.Mult, result, base) if digit == "1" else result
            base = binary(code, ast.Mult, base, base)
        return result
    if REAL not in (base.kind, exponent.kind):
        raise TypeError("a power of a whole number needs a constant exponent above 0")
    return real_function("llvm.pow.f64", code, base, exponent)


def compare(code: Code, op: type, a: Value, b: Value) -> Value:
    kind, x, y = _alike(code, a, b)
    if op in _ORDERS:
        name = {REAL: "fcmp o", INT: "icmp s", WORD: "icmp u"}[kind] + _ORDERS[op]
    elif op in (ast.Eq, ast.NotEq):
        name = (("icmp ne", "icmp eq"), ("fcmp une", "fcmp oeq"))[kind is REAL][op is ast.Eq]
    else:
        raise TypeError(f"a driver has no comparison {op.__name__}")
    return scalar(BOOL, code.let(f"{name} {types_of(kind)[0]} {x}, {y}"))


def negative(code: Code, x: Value) -> Value:
    if x.number is not None:
        return constant(-x.number)
    if x.kind is REAL:
        return scalar(REAL, code.let(f"fneg double {x.parts[0]}"))
    return binary(code, ast.Sub, constant(0), x)


def reinterpreted(code: Code, x: Value, as_type: type) -> Value:
    """NumPy's `view` of a number."""
    kind = kind_of(as_type(0))
    return scalar(kind, code.let(f"bitcast {x.typed[0]} to {types_of(kind)[0]}"))


def real_function(name: str, code: Code, *arguments: Value) -> Value:
    listed = ", ".join(f"double {code.part(x, REAL)}" for x in arguments)
    return scalar(REAL, code.let(f"call double @{name}({listed})"))


def _extreme(op: type, code: Code, best: Value, second: Value, *others: Value) -> Value:
    """As in Python, the first wins a tie, and so does a first that is NaN."""
    for other in (second, *others):
        best = code.select(compare(code, op, other, best).parts[0], other, best)
    return best


def _abs(code: Code, x: Value) -> Value:
    if x.kind is REAL:
        return real_function("llvm.fabs.f64", code, x)
    return code.select(compare(code, ast.Lt, x, constant(0)).parts[0], negative(code, x), x)


def _sign(code: Code, x: Value) -> Value:
    below = code.select(compare(code, ast.Lt, x, constant(0)).parts[0], constant(-1), x)
    return code.select(compare(code, ast.Gt, x, constant(0)).parts[0], constant(1), below)


def _cast(kind: Scalar, code: Code, x: Value) -> Value:
    return code.converted(x, kind)


#: Each takes the code, and then its arguments.
FUNCTIONS: dict[Any, Callable[..., Value]] = {
    abs: _abs,
    min: functools.partial(_extreme, ast.Lt),
    max: functools.partial(_extreme, ast.Gt),
    np.sign: _sign,
    np.floor: functools.partial(real_function, "llvm.floor.f64"),
    np.ceil: functools.partial(real_function, "llvm.ceil.f64"),
    math.isnan: lambda code, x: compare(code, ast.NotEq, x, x),
    math.isinf: lambda code, x: compare(code, ast.Eq, _abs(code, x), constant(math.inf)),
    math.isfinite: lambda code, x: compare(code, ast.Lt, _abs(code, x), constant(math.inf)),
    **{
        name: functools.partial(_cast, kind)
        for name, kind in {
            bool: BOOL,
            int: INT,
            np.int64: INT,
            np.uint64: WORD,
            float: REAL,
            np.float64: REAL,
        }.items()
    },
    **{
        getattr(math, name): functools.partial(real_function, f"llvm.{name}.f64")
        for name in ("sqrt", "exp", "log", "log2", "sin", "cos", "copysign")
    },
    **{getattr(math, name): functools.partial(real_function, name) for name in ("log1p", "expm1", "lgamma")},
}
