"""Whom each rate needs: the sets of states that can make it other than 0 while all others are empty."""

from collections.abc import Mapping, Sequence

from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, fold
from kermack.theory.unavailable import UnavailableError

#: A rate can run if all the states of any one of these sets are occupied. States go by their positions.
Supports = frozenset[frozenset[int]]
ALWAYS: Supports = frozenset([frozenset()])
_NEVER: Supports = frozenset()
MOST_SUPPORTS = 100_000


def supports(
    rates: Sequence[Expr], positions: Mapping[str, int], values: Mapping[str, float], *, every: bool = False
) -> list[Supports]:
    """For `beta * S * (I + A) / N` they are {S, I} and {S, A}, however small a weight either has.

    With `every`, each term has its set, even if a smaller one is enough: {S} and {S, I} for `S * (e + I)`.
    """
    empty: dict[Expr, float] = {}
    at_zero = {**values, **dict.fromkeys(positions, 0.0)}
    idle = evaluate(rates, at_zero, empty)

    def is_zero(node: Expr) -> bool:
        return evaluate([node], at_zero, empty)[0] == 0

    def visit(node: Expr, args: list[Supports | None]) -> Supports | None:
        """The sets that can move a formula from its value in the empty state; None if they are too many."""
        if not args:
            return frozenset([frozenset([positions[node.name]])]) if node.name in positions else _NEVER
        zero = [is_zero(arg) for arg in node.args] if node.op in ("mul", "div", "pow", "min", "if") else []
        if node.op in ("mul", "min") and all(zero):
            return _both(*args)
        if node.op in ("mul", "min") and any(zero) and is_zero(node):
            return _either([args[zero.index(True)], _both(*args) if every and node.op == "mul" else _NEVER])
        if node.op in ("div", "pow") and (zero[0] or every):
            return args[0]
        either = _either(args[1:] if node.op == "if" and zero[1] and zero[2] else args)
        return either and (either if every else _minimal(either))

    found = [ALWAYS if rate != 0 else x for rate, x in zip(idle, fold(rates, visit), strict=True)]
    if None in found:
        raise UnavailableError(f"a rate depends on more than the limit of {MOST_SUPPORTS:,} pairs of states")
    return [x for x in found if x is not None]


def _both(one: Supports | None, other: Supports | None) -> Supports | None:
    if one is None or other is None or len(one) * len(other) > MOST_SUPPORTS:
        return None
    return _minimal(frozenset(x | y for x in one for y in other))


def _either(choices: Sequence[Supports | None]) -> Supports | None:
    if None in choices:
        return None
    some = [x for x in choices if x]
    return some[0] if len(some) == 1 else _NEVER.union(*some)


def _minimal(sets: Supports) -> Supports:
    """A state that is enough by itself makes each larger set that holds it redundant."""
    enough = {state for x in sets if len(x) == 1 for state in x}
    return frozenset(x for x in sets if len(x) == 1 or enough.isdisjoint(x)) if enough else sets
