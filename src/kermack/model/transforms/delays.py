"""Delays resolved into symbols of their own: one for each state at each lag."""

from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    DELAYED,
    TIME,
    Expr,
    fold,
    marked,
    names_in,
    rebuild,
    substitute,
    symbol,
    walk,
)
from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.model.structure import Structure

MOST_DELAYED_TERMS = 100_000


def lags_of(structure: Structure) -> list[Expr]:
    def find() -> list[Expr]:
        nodes = walk(marked([*structure.dynamic, *structure.inline(map(symbol, structure.lets))], DELAYED))
        return list(dict.fromkeys(node.args[1] for node in nodes if node.op == "delay"))

    return structure.derived("lags", find)


def with_lagged_symbols(model: Model) -> Model:
    """The model without `delay`. Its structure's `lagged` says what the new symbols mean. A lag of 0
    leaves none."""
    lags = lags_of(model.structure)
    if not lags:
        return model
    values = evaluate(lags, model.values)
    for lag, value in zip(lags, values, strict=True):
        if not 0 <= value < float("inf"):
            raise KermackError(f"a delay must be 0 or more, but {to_text(lag)} is {value:g}")
    zeros = frozenset(lag for lag, value in zip(lags, values, strict=True) if value == 0)
    return model.recast(model.structure.derived(("lagged", zeros), lambda: _resolved(model.structure, zeros)))


def _resolved(structure: Structure, zeros: frozenset[Expr]) -> Structure:
    states, lagged = set(structure.states), dict(structure.lagged)
    nested = 0

    def earlier(name: str, lag: Expr) -> Expr:
        if name == "t":
            return TIME - lag
        if name in lagged:
            name, lag = lagged[name][0], lagged[name][1] + lag
        elif name not in states:
            return symbol(name)
        lagged[f"delay({name}, {to_text(lag)})"] = name, lag
        return symbol(f"delay({name}, {to_text(lag)})")

    def visit(node: Expr, args: list[Expr]) -> Expr:
        nonlocal nested
        if node.op != "delay":
            return rebuild(node, args)
        if node.args[1] in zeros:
            return args[0]
        if node.args[0].marks & DELAYED:
            # Each level may double the number of lags, and lengthens their names.
            nested += sum(1 + len(part.name) // 4 for part in walk(args[:1]))
            if nested > MOST_DELAYED_TERMS:
                raise KermackError(
                    f"delays within delays expand to more than the limit of {MOST_DELAYED_TERMS:,} terms. "
                    "Nest fewer of them, or use a stay."
                )
        return substitute(args[:1], {symbol(name): earlier(name, args[1]) for name in names_in(args[0])})[0]

    return structure.rewritten(lambda formulas: fold(formulas, visit), lagged=lagged)
