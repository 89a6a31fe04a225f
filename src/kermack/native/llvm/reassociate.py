"""Sums regrouped so that there are fewer operations, and fewer that wait for each other.

Each stage of a Runge-Kutta step needs the one before, so a single run is as slow as its longest chain.
"""

from collections.abc import Sequence

from kermack.model.expressions.expression import TIME, Expr, fold, rebuild, symbol, total

#: About how many additions take as long as a quotient.
_SLOW = 4
_MANY = 4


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


def with_losses_gathered(
    equations: Sequence[Expr], states: Sequence[str], lagged: Sequence[str]
) -> list[Expr]:
    """Many losses in proportion to a state become one, as where people move between all pairs of places.

    Each rate is then used once only, in the equation of its target, and need not be stored.
    """

    def depends(x: Expr) -> bool:
        return known[x] if x in known else fold([x], lambda _, args: any(args), known)[0]

    def gathered(equation: Expr, state: Expr) -> Expr:
        if len(equation.args) < _MANY or equation.op != "add":
            return equation
        weights, others = [], []
        for term in equation.args:
            factors = term.args[0].args if term.op == "neg" and term.args[0].op == "mul" else ()
            weight = factors[factors[0] is state] if state in factors else state
            if not depends(weight):
                weights.append(weight)
            else:
                others.append(term)
        return total([*others, -(total(weights) * state)]) if len(weights) >= _MANY else equation

    known = dict.fromkeys([*map(symbol, (*states, *lagged)), TIME], True)
    return [gathered(equation, symbol(name)) for equation, name in zip(equations, states, strict=True)]
