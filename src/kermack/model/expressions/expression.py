"""Expressions as a shared graph: equal expressions are the same object.

The graph keeps what the modeller wrote, in the order written. Nothing is cancelled or regrouped, so a
rate has the same value in every evaluator. Every traversal is iterative, whatever the depth.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from kermack.model.expressions.operations import OPERATIONS, scalar_value

T = TypeVar("T")
#: An expression holds a delay; the symbol t; `exp` or `log`; a random draw.
DELAYED, TIMED, EXPONENTIAL, RANDOM = 1, 2, 4, 8
_MARKS = {"delay": DELAYED, "draw": RANDOM, "exp": EXPONENTIAL, "log": EXPONENTIAL}


class Expr:
    """A number, a symbol, or one of `OPERATIONS` applied to `args`. Build with this module's functions."""

    __slots__ = ("__weakref__", "args", "marks", "name", "op", "value")
    op: str
    args: tuple[Expr, ...]
    name: str
    value: float
    #: Which of the marks above it bears, so that most searches for them need no traversal.
    marks: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _node, (self.op, self.args, self.name, self.value)

    def __repr__(self) -> str:
        return self.name or (f"{self.op}{self.args!r}" if self.args else repr(self.value))

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, _wrap(other))

    def __radd__(self, other: float) -> Expr:
        return apply("add", number(other), self)

    def __rsub__(self, other: float) -> Expr:
        return other + -self

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", number(other), self)

    def __sub__(self, other: Expr | float) -> Expr:
        return self + -_wrap(other)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, _wrap(other))

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", number(other), self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, _wrap(other))

    def __neg__(self) -> Expr:
        return apply("neg", self)


class _Nodes:
    """Every living node, by its operation and then by its arguments, name or value.

    The dead are swept out whenever the count has trebled, which is far cheaper than a callback for each.
    """

    def __init__(self) -> None:
        self.tables: dict[str, dict[object, weakref.ref[Expr]]] = {
            op: {} for op in ("number", "symbol", "draw", *OPERATIONS)
        }
        self.lock = threading.RLock()
        self.made: list[weakref.ref[Expr]] = []
        self.keys: list[object] = []
        self.homes: list[dict[object, weakref.ref[Expr]]] = []
        self.room = 100_000

    def sweep(self) -> None:
        # Newest first, because dropping a key lets go of the arguments, which are older.
        living = []
        while self.made:
            reference, key, table = self.made.pop(), self.keys.pop(), self.homes.pop()
            if reference() is not None:
                living.append((reference, key, table))
            elif table.get(key) is reference:
                del table[key]
        self.made, self.keys, self.homes = ([entry[k] for entry in reversed(living)] for k in range(3))  # type: ignore[assignment]
        self.room = 100_000 + 3 * len(living)


_NODES = _Nodes()


def _node(op: str, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0) -> Expr:
    nodes, key = _NODES, args or name or value
    table = nodes.tables[op]
    with nodes.lock:
        reference = table.get(key)
        if reference is not None and (node := reference()) is not None:
            return node
        marks = TIMED if name == "t" else _MARKS.get(op, 0)
        for arg in args:
            marks |= arg.marks
        node = Expr()
        node.op, node.args, node.name, node.value, node.marks = op, args, name, value, marks
        table[key] = reference = weakref.ref(node)
        nodes.made.append(reference)
        nodes.keys.append(key)
        nodes.homes.append(table)
        if len(nodes.made) > nodes.room:
            nodes.sweep()
    return node


def number(value: float) -> Expr:
    return _node("number", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return _node("symbol", name=name)


def _wrap(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


ZERO, ONE, TIME = number(0), number(1), symbol("t")


def apply(op: str, *args: Expr) -> Expr:
    """Apply an operation, dropping terms that are 0, factors that are 1 and branches never taken."""
    first = args[0] if args else ZERO
    if op == "add":
        args = tuple(term for term in args if term is not ZERO) if ZERO in args else args
        if len(args) < 2:
            return args[0] if args else ZERO
    elif op == "mul":
        if ZERO in args:
            return ZERO
        if ONE in args:
            return args[first is ONE]
    elif op == "neg":
        if first.op in ("neg", "number"):
            return first.args[0] if first.args else number(-first.value)
    elif op in ("div", "pow") and args[1] is ONE:
        return first
    elif op == "div" and first is ZERO and args[1] is not ZERO:
        return ZERO
    elif op == "if" and (first.op == "number" or args[1] is args[2]):
        return args[1] if first.value else args[2]
    if first.op == "number" and op != "draw" and all(arg.op == "number" for arg in args):
        value = scalar_value(op, [arg.value for arg in args])
        # Whole results fold. 365 / 7 stays as written, and so does 0 / 0, for the caller to refuse.
        if math.isfinite(value) and value.is_integer() and not (op == "div" and args[1] is ZERO):
            return number(value)
    return _node(op, args)


def call(op: str, *args: Expr | float) -> Expr:
    """`apply`, for arguments that may be plain numbers."""
    return apply(op, *map(_wrap, args))


def total(terms: Iterable[Expr]) -> Expr:
    return apply("add", *terms)


def walk(roots: Iterable[Expr], known: Mapping[Expr, object] | None = None) -> list[Expr]:
    """Every node under the roots once, arguments before their uses, leaving out what is `known`."""
    known = known or {}
    order: list[Expr] = []
    seen: set[Expr] = set()
    path: list[Expr] = []
    waiting = [iter(roots)]
    while waiting:
        for node in waiting[-1]:
            if node not in seen and node not in known:
                seen.add(node)
                if node.args:
                    path.append(node)
                    waiting.append(iter(node.args))
                    break
                order.append(node)
        else:
            waiting.pop()
            if path:
                order.append(path.pop())
    return order


def marked(roots: Iterable[Expr], mark: int) -> list[Expr]:
    """Those of the expressions that bear a mark."""
    return [root for root in roots if root.marks & mark]


def fold(
    roots: Sequence[Expr], visit: Callable[[Expr, list[T]], T], known: dict[Expr, T] | None = None
) -> list[T]:
    """Compute `visit(node, results of its arguments)` bottom-up. `known` seeds and keeps the results."""
    known = {} if known is None else known
    result = known.__getitem__
    for node in walk(roots, known):
        known[node] = visit(node, [*map(result, node.args)])
    return [known[root] for root in roots]


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    """The node with other arguments."""
    return node if tuple(args) == node.args else apply(node.op, *args)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    return fold(roots, rebuild, dict(replacements))


def names_in(*roots: Expr) -> list[str]:
    """The symbols that the expressions use, in order of appearance."""
    return [node.name for node in walk(roots) if node.op == "symbol"]
