"""Events that move their own conditions. Such a condition may stay true, and the event never act again.

Each gets a second event, which acts or refuses when that is about to happen.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import (
    ONE,
    RANDOM,
    TIME,
    ZERO,
    Expr,
    apply,
    names_in,
    number,
    substitute,
    symbol,
)
from kermack.model.expressions.properties import degrees
from kermack.model.model import Model
from kermack.model.structure import Event, Structure

#: The option of the event that refuses a series of times without end.
PILES_UP = "piles up"

#: A state this near to a threshold, or a time this near to the last, relative to its size, is the same.
_NEGLIGIBLE = 1e-9
#: An identity is tested at this many random points, whose coordinates have up to this many digits.
_POINTS, _DIGITS = 256, 10


def _inequalities(condition: Expr) -> Iterator[tuple[Expr, Expr, Expr]]:
    """Each that can make a condition true, with its greater and its lesser side."""
    waiting = [condition]
    while waiting:
        node = waiting.pop()
        if node.op in ("and", "or"):
            waiting += node.args
        elif node.op in ("gt", "ge"):
            yield node, node.args[0], node.args[1]
        elif node.op in ("lt", "le"):
            yield node, node.args[1], node.args[0]


@np.errstate(all="ignore")
def _resets_to_threshold(greater: Expr, lesser: Expr, assigned: Mapping[Expr, Expr]) -> bool:
    """Whether the assignments make the sides equal wherever the inequality holds, as `I = min(I, 100)`
    does."""
    formulas = [greater, lesser, *substitute([greater, lesser], assigned)]
    random = np.random.default_rng(0)
    points = {x: 10 ** random.uniform(-_DIGITS, _DIGITS, _POINTS) for x in names_in(*formulas)}
    if lesser.op == "symbol" and greater is ZERO:  # as in S < 0, which holds at no positive point
        points[lesser.name] *= -1
    high, low, new_high, new_low = np.broadcast_arrays(*evaluate_arrays(formulas, points))
    equal = abs(new_high - new_low) <= 1e-12 * (abs(high) + abs(low))
    return bool((high > low).any() and equal[high > low].all())


def _interval(gap: Expr, assigned: Mapping[Expr, Expr]) -> tuple[Expr, Expr] | None:
    """For `t >= next` and its like: the time at which it is due, and how much later the event sets that."""
    if degrees([gap], {"t": 1})[0] != 1:
        return None
    due = -substitute([gap], {TIME: ZERO})[0] / derivatives([gap], {TIME: ONE})[0]
    (following,) = substitute(substitute([due], assigned), {TIME: due})
    return due, following - due


def _with_companions(structure: Structure, event: Event) -> list[Event]:
    if event.condition is None:
        return [event]
    (condition,) = structure.inline([event.condition])
    values = structure.inline(event.assignments.values())
    assigned, events = dict(zip(map(symbol, event.assignments), values, strict=True)), [event]
    for inequality, greater, lesser in _inequalities(condition):
        if event.assignments.keys().isdisjoint(names_in(inequality)):
            continue
        if substitute([inequality], assigned)[0].marks & RANDOM:  # where it is moved to is left to chance
            continue
        if _resets_to_threshold(greater, lesser, assigned):
            threshold = lesser if event.assignments.keys().isdisjoint(names_in(lesser)) else greater
            beyond = apply("gt", greater - lesser, _NEGLIGIBLE * (apply("abs", threshold) + 1))
            (again,) = substitute([condition], {inequality: beyond})
            events.append(replace(event, condition=again, options=event.options | {"rechecked"}))
        elif timing := _interval(greater - lesser, assigned):
            due, interval = timing
            brief = apply("lt", interval, _NEGLIGIBLE * (apply("abs", due) + 1))
            piled = apply("and", condition, apply("and", apply("gt", interval, ZERO), brief))
            refusal = {next(iter(event.assignments)): number(math.inf)}
            events.insert(0, Event(refusal, event.span, condition=piled, options=frozenset([PILES_UP])))
    return events


def with_repeating_events(model: Model) -> Model:
    """`when I >= 100: I = 100` acts again whenever I goes beyond 100, just as `when I > 100` does. And
    `when t >= next: next = next + gap, gap = gap / 2` is refused once its gap is negligible."""
    structure = model.structure
    if not structure.events:
        return model

    def make() -> Structure:
        events = tuple(x for event in structure.events for x in _with_companions(structure, event))
        return structure if len(events) == len(structure.events) else replace(structure, events=events)

    return model.recast(structure.derived("repeating events", make))
