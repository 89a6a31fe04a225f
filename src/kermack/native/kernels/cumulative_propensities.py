"""The running sums of the rates, from which Gillespie's method picks a flow, in few and quick operations.

Flows whose rates are constant multiples of one formula stand together. Their sums are each one multiply-add
from the sum before the group, with a constant that holds their running weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

from kermack.model.expressions.expression import ONE, Expr, fold, walk
from kermack.model.expressions.properties import depends_on
from kermack.native.llvm.builder import Builder, Value


class Group(NamedTuple):
    formula: Expr
    flows: list[int]
    #: For each flow, its weight and those before it.
    weights: list[Expr]


def groups_of(rates: Sequence[Expr], states: Sequence[str], apart: Sequence[bool]) -> list[Group]:
    """The quickest to work out come first, so that the sums need not wait for a division.

    Only the form of each rate decides, so the order, and with it the path, is the same in every kernel. A
    flow that is `apart` has a group to itself, with its whole rate as the formula.
    """
    moves, waits = depends_on(rates, states), dict[Expr, int]()

    def wait(node: Expr, args: list[int]) -> int:
        own = len(args) - 1 if node.op in ("add", "mul") else 4 * bool(args)
        return moves[node] * (own + max(args, default=0))

    fold(rates, wait, waits)
    groups: dict[object, Group] = {}
    for flow, rate in enumerate(rates):
        weight, formula = ONE, rate
        if rate.op == "mul" and not apart[flow]:
            constant, moving = sorted(rate.args, key=moves.__getitem__)
            # 0 times infinity is 0 in a rate, which a multiply-add does not know.
            if (
                not moves[constant]
                and moves[moving]
                and all(x.op in ("symbol", "add") for x in walk([moving]))
            ):
                weight, formula = constant, moving
        group = groups.setdefault(flow if weight is ONE else formula, Group(formula, [], []))
        group.flows.append(flow)
        group.weights.append(group.weights[-1] + weight if group.weights else weight)
    return sorted(groups.values(), key=lambda group: waits[group.formula])


def running_sums(
    b: Builder, groups: Sequence[Group], values: dict[Expr, Value], rates: Sequence[Value]
) -> list[Value]:
    """`values` holds the formulas and the weights; `rates` serves the flows that stand alone."""
    sums: list[Value] = []
    for group in groups:
        before = sums[-1] if sums else None
        for flow, weight in zip(group.flows, group.weights, strict=True):
            if group.weights == [ONE]:
                sums.append(rates[flow] if before is None else before + rates[flow])
            elif before is None:
                sums.append(values[weight] * values[group.formula])
            else:
                sums.append(b.multiply_add(values[weight], values[group.formula], before))
    return sums or [b.value(0.0)]
