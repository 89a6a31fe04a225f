"""Rates that empty a compartment in a finite time, rewritten so that it then stays at 0."""

from collections.abc import Collection, Sequence

from kermack.model.expressions.expression import (
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    number,
    rebuild,
    substitute,
    symbol,
    walk,
)
from kermack.model.expressions.properties import depends_on
from kermack.model.structure import Structure

#: A variable may be negative, so a root of it is refused unless it is no further below 0 than this.
_ROUNDING = 1e-9


def _is_fractional(node: Expr) -> bool:
    return node.op == "sqrt" or (
        node.op == "pow" and not (node.args[1].op == "number" and node.args[1].value.is_integer())
    )


def fractional_bases(roots: Sequence[Expr]) -> list[Expr]:
    """What is raised to a power that may not be whole. Such a rate can empty its source in a finite time."""
    return [x.args[0] for x in walk(roots) if _is_fractional(x)]


def at_least_zero(roots: Sequence[Expr], names: Collection[str]) -> list[Expr]:
    return substitute(roots, {symbol(x): apply("max", symbol(x), ZERO) for x in names})


def stopping_at_zero(roots: Sequence[Expr], structure: Structure) -> list[Expr]:
    """Under a fractional power, what has overshot 0 by the solver's error counts as 0.

    A compartment does so everywhere in the formulas, which makes `A / sqrt(A + B)` 0 / 0, and so 0.
    """
    if not (bases := fractional_bases(roots)):
        return list(roots)
    counts = set(structure.compartments)
    counts.update([name for name, (state, _) in structure.lagged.items() if state in counts])
    roots = at_least_zero(roots, counts.intersection(names_in(*bases)))
    moves = depends_on(roots, {*structure.states, *structure.lagged})

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if _is_fractional(node) and moves[node.args[0]]:
            near = apply("gt", args[0], number(-_ROUNDING))
            args = [apply("if", near, apply("max", args[0], ZERO), args[0]), *args[1:]]
        return rebuild(node, args)

    return fold(roots, visit)
