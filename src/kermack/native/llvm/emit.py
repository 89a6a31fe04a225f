"""Model expressions as instructions."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence

from kermack.model.expressions.expression import EXPONENTIAL, ONE, Expr, apply, fold, marked, rebuild, walk
from kermack.model.expressions.operations import COMPARISONS, OPERATIONS, UNARY
from kermack.model.expressions.properties import depends_on
from kermack.native.llvm.builder import FLAG, Builder, Value

MAY_BE_INFINITE = frozenset(op for op, operation in OPERATIONS.items() if not operation.finite)


def without_cancellation(roots: Sequence[Expr]) -> list[Expr]:
    """Rewrite `1 - exp(x)` and `log(1 + x)`, which lose all their digits when few are infected."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "add" and len(args) == 2 and args[0] is ONE and (-args[1]).op == "exp":
            return -apply("expm1", *(-args[1]).args)
        if node.op == "log" and args[0].op == "add" and args[0].args[0] is ONE:
            return apply("log1p", apply("add", *args[0].args[1:]))
        return rebuild(node, args)

    changing = marked(roots, EXPONENTIAL)
    new = dict(zip(changing, fold(changing, visit), strict=True))
    return [new.get(root, root) for root in roots]


def constants_of(roots: Sequence[Expr], moving: Collection[str]) -> list[Expr]:
    """The largest parts that hold still during a run. They are computed once and passed in as data."""
    moves = depends_on(roots, moving)
    parts = [*roots, *(arg for node, moved in moves.items() if moved for arg in node.args)]
    return [part for part in dict.fromkeys(parts) if not moves[part] and part.op != "number"]


def constant_divisors(roots: Sequence[Expr], moving: Collection[str]) -> list[Expr]:
    moves = depends_on(roots, moving)
    quotients = (node for node in moves if node.op == "div" and moves[node])
    return list(dict.fromkeys(node.args[1] for node in quotients if not moves[node.args[1]]))


def with_reciprocals(roots: Sequence[Expr], divisors: Collection[Expr]) -> list[Expr]:
    """Multiply by the reciprocals of these divisors, which is quicker. They may not be 0, as 0 / 0 is 0."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        quick = node.op == "div" and node.args[1] in divisors
        return args[0] * (ONE / args[1]) if quick else rebuild(node, args)

    return fold(roots, visit)


def size_of(roots: Sequence[Expr]) -> int:
    """Roughly how many instructions the expressions take."""
    return sum(max(1, len(node.args) - 1) for node in walk(roots) if node.args and node.op != "neg")


def emit(
    builder: Builder,
    roots: Sequence[Expr],
    inputs: Mapping[Expr, Callable[[], Value]],
    risky_inputs: Collection[Expr] = (),
    *,
    fused: bool = False,
) -> list[Value]:
    """The real value of each root. `inputs` gives the states and constants; each is fetched at first use.

    Only the `risky_inputs` may be infinite or NaN. With `fused`, a sum takes in each product in one rounding.
    """
    values: dict[Expr, Value] = {}
    unbounded = set(risky_inputs)

    def fetch(node: Expr) -> Value:
        if node not in values:
            values[node] = inputs[node]() if node in inputs else builder.value(node.value)
        return values[node]

    def real(node: Expr) -> Value:
        return fetch(node).choose(1.0, 0.0) if fetch(node).kind == FLAG else fetch(node)

    def flag(node: Expr) -> Value:
        return fetch(node) if fetch(node).kind == FLAG else fetch(node).compare("ne", 0.0)

    def add(total: Value, term: Expr) -> Value:
        if fused and term.op == "mul" and term not in inputs and term not in unbounded:
            return builder.multiply_add(real(term.args[0]), real(term.args[1]), total)
        return total - real(term.args[0]) if term.op == "neg" and term not in inputs else total + real(term)

    def operate(node: Expr) -> Value:
        op, args = node.op, node.args
        if op == "add":
            return functools.reduce(add, args[1:], real(args[0]))
        if op == "if":
            return flag(args[0]).choose(real(args[1]), real(args[2]))
        if op in ("and", "or", "not"):
            logic = {"and": operator.and_, "or": operator.or_, "not": operator.invert}[op]
            return logic(*map(flag, args))  # type: ignore[operator,no-any-return]
        if op == "mul":
            product = real(args[0]) * real(args[1])
            for factor, other in (args, args[::-1]):
                if other in unbounded and factor.op != "number":
                    product = real(factor).compare("ne", 0.0).choose(product, 0.0)
            return product
        return _arithmetic(builder, node, [real(arg) for arg in args])

    for node in walk(roots, inputs):
        if node.args:
            values[node] = operate(node)
            risky = node.op in MAY_BE_INFINITE and not (node.op == "div" and node.args[1].value)
            if risky or not unbounded.isdisjoint(node.args):
                unbounded.add(node)
    return [real(root) for root in roots]


def _arithmetic(builder: Builder, node: Expr, args: list[Value]) -> Value:
    op, first, last = node.op, args[0], args[-1]
    if op == "neg":
        return -first
    if op == "div":
        return first / last if node.args[1].value else first.compare("ne", 0.0).choose(first / last, 0.0)
    if op == "pow":
        if node.args[1].value in (2, 3, 4):
            return functools.reduce(operator.mul, [first] * int(node.args[1].value))
        return builder.intrinsic("pow", first, last)
    if op in ("min", "max"):
        wins = first.compare("lt" if op == "min" else "gt", last)
        return (wins | first.compare("ne", first)).choose(first, last)
    if op in COMPARISONS:
        return first.compare(op, last)
    intrinsic = UNARY[op].intrinsic
    return builder.intrinsic(intrinsic, first) if intrinsic else builder.library(op, first)
