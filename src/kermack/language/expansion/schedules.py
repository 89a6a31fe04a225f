"""Calls of `steps`, `interpolate` and `spline`, with lists or with a table."""

import itertools
import math
from typing import Any

from kermack.language.expansion.references import Context
from kermack.language.functions import SCHEDULES
from kermack.language.syntax import Node
from kermack.model.expressions.expression import ONE, Expr, apply, number, symbol, total
from kermack.model.expressions.schedules import WRITTEN, Schedule
from kermack.model.structure import Requirement

_DISORDER = "these points must be in increasing order"
#: A spline's coefficients each combine up to this many of its values, unless those are plain numbers.
_REACH = 60


def scheduled(scope: Any, node: Node, context: Context) -> Expr:
    head, *rest = node.children
    name = head.text
    form = f'Write: {name}(t, [0, 30], [1, 0.4]) or {name}(t, table("covariates.csv", "pop"))'
    if len(rest) == 2 and rest[1].kind == "call" and rest[1].children[0].text == "table":
        return _from_table(scope, node, context)
    if len(rest) != 3 or any(x.kind not in ("list", "reference") for x in rest[1:]):
        raise node.span.error(f"'{name}' takes a value, a list of points and a list of values", form)
    points, values = (
        [read(item, context) for item in x.children]
        if x.kind == "list"
        else list(map(symbol, scope.elements(x, context)))
        for x, read in zip(rest[1:], (scope.certain, scope.expression), strict=True)
    )
    if len(points) != len(values) or not points:
        raise node.span.error(
            f"there are {len(points)} points and {len(values)} values; each point needs one", form
        )
    scope.spend(len(points), node)
    argument = scope.expression(rest[0], context)
    if name == "spline":
        scope.spend(len(points) * min(len(points), _REACH) * any(x.op != "number" for x in values), node)
        fixed = [scope.pinned(x, rest[1]) for x in points]
        if any(not low < high for low, high in itertools.pairwise([-math.inf, *fixed, math.inf])):
            raise rest[1].span.error(f"{_DISORDER}, finite, and no two equal")
        formula = SCHEDULES[name](argument, list(map(number, fixed)), values)
        return _noted(formula, Schedule(name, argument, (tuple(points), tuple(values))))
    ordered = apply("not", total(apply("gt", *pair) for pair in itertools.pairwise(points)))
    if ordered is not ONE:
        scope.requirements[ordered] = Requirement(ordered, rest[1].span, _DISORDER)
    return SCHEDULES[name](argument, points, values)


def _from_table(scope: Any, node: Node, context: Context) -> Expr:
    head, given, table = node.children
    scope.unwritten.uses += 1  # the loops in force may pick a group
    (times, values), argument = scope.covariate(table, context), scope.expression(given, context)
    key = head.text, argument, id(times)
    if key not in scope.schedules:
        scope.spend(len(times), node)
        formula = SCHEDULES[head.text](argument, list(map(number, times)), list(map(number, values)))
        gap = max((high - low for low, high in itertools.pairwise(times)), default=0.0)
        text = f"table({', '.join(x.text for x in table.children[1:])})"
        scope.schedules[key] = _noted(
            formula, Schedule(head.text, argument, table=text, reach=(times[0], times[-1], gap))
        )
    found: Expr = scope.schedules[key]
    return found


def _noted(formula: Expr, schedule: Schedule) -> Expr:
    """Unless no choice between pieces is left, as at a given time."""
    own = formula.op == "if" and formula.args[0].args[:1] == (schedule.argument,)
    if own and not any(formula in each for each in schedule.lists):
        WRITTEN[formula] = schedule
    return formula
