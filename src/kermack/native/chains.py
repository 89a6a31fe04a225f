"""Sums reordered so that fewer operations wait for each other.

Each stage of a Runge-Kutta step needs the one before, so a single run is as slow as its longest chain.
"""

from collections.abc import Sequence

from kermack.model.expression import Expr, fold, rebuild, symbol, total

#: About how many additions take as long as a quotient.
_SLOW = 4


def with_paired_totals(roots: Sequence[Expr], states: Sequence[str]) -> list[Expr]:
    plain = {*map(symbol, states)}

    def paired(node: Expr, args: list[Expr]) -> Expr:
        return _in_pairs(args) if node.op == "add" and plain.issuperset(args) else rebuild(node, args)

    return fold(roots, paired)


def with_short_chains(
    equations: Sequence[Expr], states: Sequence[str], constants: Sequence[Expr]
) -> list[Expr]:
    """Totals of states are added in pairs, and an equation adds its slowest term last."""

    def delay(node: Expr, args: list[int]) -> int:
        own = len(args) - 1 if node.op in ("add", "mul", "neg") else _SLOW
        return max(args) + own if args else 0

    def ordered(equation: Expr) -> Expr:
        if equation.op != "add" or not delays[equation]:
            return equation
        terms = list(equation.args)
        slowest = terms.pop(max(range(len(terms)), key=lambda k: (delays[terms[k]], k)))
        return total([*terms, slowest])

    equations, delays = with_paired_totals(equations, states), dict.fromkeys(constants, 0)
    fold(equations, delay, delays)
    return [ordered(equation) for equation in equations]


def _in_pairs(terms: Sequence[Expr]) -> Expr:
    half = len(terms) // 2
    return total(terms if len(terms) < 4 else [_in_pairs(terms[:half]), _in_pairs(terms[half:])])
