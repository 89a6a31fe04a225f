"""Equalities with time, such as `t == 10`. They hold for an instant, at which no solver would look."""

from collections.abc import Collection
from dataclasses import replace

from kermack.errors import warn
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import (
    ONE,
    RANDOM,
    TIME,
    TIMED,
    ZERO,
    Expr,
    apply,
    fold,
    marked,
    names_in,
    rebuild,
    walk,
)
from kermack.model.model import Model
from kermack.model.structure import Structure

#: An equality holds for this share of the time, or of one unit of it, after its instant.
_MOMENT = 1e-9


def _time_since(node: Expr, moving: Collection[str]) -> Expr | None:
    """For an equality that only time brings about: the time since it held, to first order."""
    timed = node.marks & (TIMED | RANDOM) == TIMED
    if node.op not in ("eq", "ne") or not timed or any(x in moving for x in names_in(node)):
        return None
    gap = node.args[0] - node.args[1]
    (slope,) = derivatives([gap], {TIME: ONE})
    return None if slope is ZERO else gap / slope


def with_instants(model: Model, *, stepwise: bool) -> Model:
    """In events, each such equality becomes a short window, at whose edges solvers stop. In a `stepwise`
    method states hold still between their jumps, so an equality may use them too."""
    structure = model.structure
    if not marked(structure.dynamic, TIMED):
        return model
    moving = set() if stepwise else set(structure.states)

    def widened(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        if (since := _time_since(node, moving)) is None:
            return node
        within = apply(
            "and", apply("ge", since, ZERO), apply("le", since, _MOMENT * (apply("abs", TIME) + 1))
        )
        return within if node.op == "eq" else apply("not", within)

    def new(formula: Expr) -> Expr:
        (inlined,) = structure.inline([formula])
        return result if (result := fold([inlined], widened)[0]) is not inlined else formula

    def make() -> tuple[Structure, list[str]]:
        events = tuple(
            replace(
                x,
                condition=x.condition and new(x.condition),
                assignments={k: new(v) for k, v in x.assignments.items()},
            )
            for x in structure.events
        )
        same = all(
            (x.condition, x.assignments) == (y.condition, y.assignments)
            for x, y in zip(events, structure.events, strict=True)
        )
        placed = [(rate, flow.span) for flow, rate in zip(structure.flows, structure.rates, strict=True)]
        placed += [
            (structure.inline([x])[0], structure.spans[name]) for name, x in structure.derivatives.items()
        ]
        idle = [
            span.quote(
                "this equality with t holds only for an instant, so it has no effect on a rate",
                "For a change at one time, write an event: at 10: S = S - 100. For a whole day, write "
                "floor(t) == 10.",
            )
            for rate, span in placed
            if rate.marks & TIMED and any(_time_since(x, ()) for x in walk([rate]))
        ]
        return structure if same else replace(structure, events=events), idle[:1]

    derived, idle = structure.derived(("instants", stepwise), make)
    for message in idle:
        warn(message)
    return model.recast(derived)
