"""Switches in a rate that a delay or a fixed stay reads back, for `ode`.

While `if(H < 100, 30, 0)` holds H at 100, the past of H does not tell what the rate was. So each such switch
gets a hidden clock, which runs while the switch is on. Its speed is 1 or 0, or in a slide the weight of the
mixture. The solver remembers that speed, and the delayed rate is the same mixture of its two forms.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import replace

from kermack.model.expressions.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    rebuild,
    substitute,
    symbol,
    total,
    walk,
)
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.printing import to_text
from kermack.model.expressions.properties import depends_on
from kermack.model.model import Model
from kermack.model.structure import Structure
from kermack.model.transforms.stays import visible

_CLOCK = "#switch"
_OPPOSITES = {"ge": "lt", "le": "gt", "eq": "ne"}


def is_switch_clock(name: str) -> bool:
    """A lagged value of such a state is its speed at that time."""
    return _CLOCK in name


def _undelayed(comparison: Expr, structure: Structure) -> tuple[Expr, Expr] | None:
    """If all its states are delayed alike: the same comparison in the present, and the lag."""
    names = names_in(comparison)
    lagged = {x: structure.lagged[x] for x in names if x in structure.lagged}
    lags = {lag for _, lag in lagged.values()}
    if len(lags) != 1 or not set(structure.states).isdisjoint(names):
        return None
    lag = lags.pop()
    present = {symbol(x): symbol(state) for x, (state, _) in lagged.items()}
    return substitute([comparison], {**present, TIME: TIME + lag, TIME - lag: TIME})[0], lag


def _mixed(formulas: list[Expr], weights: Collection[Expr]) -> list[Expr]:
    """The mean of each formula, if each of the `weights` is 1 with that chance and otherwise 0."""
    read: dict[Expr, frozenset[Expr]] = {x: frozenset([x]) for x in weights}

    def switches(node: Expr) -> frozenset[Expr]:
        return fold([node], lambda _, args: frozenset().union(*args), read)[0]

    def blend(weight: Expr, on: Expr, off: Expr) -> Expr:
        return weight * mean(on) + (ONE - weight) * mean(off)

    def chance(test: Expr) -> Expr:
        logical = test in weights or test.op in ("and", "or", "not")
        return mean(test if logical else apply("ne", test, ZERO))

    @functools.cache
    def mean(node: Expr) -> Expr:
        if node in weights or not switches(node):
            return node
        op, (first, *others) = node.op, node.args
        if (
            op in ("add", "neg")
            or (op == "div" and not switches(others[0]))
            or (op == "if" and not switches(first))
        ):
            return rebuild(node, [*map(mean, node.args)])
        if switches(first).isdisjoint(switches(total(others))):
            match op:
                case "mul":
                    return mean(first) * mean(others[0])
                case "if":
                    return blend(chance(first), *others)
                case "not":
                    return ONE - chance(first)
                case "and":
                    return chance(first) * chance(others[0])
                case "or":
                    return ONE - (ONE - chance(first)) * (ONE - chance(others[0]))
        weight = next(x for x in walk([node]) if x in weights)
        return blend(weight, *(substitute([node], {weight: x})[0] for x in (ONE, ZERO)))

    return [*map(mean, formulas)]


def _with_clocks(structure: Structure) -> Structure:
    formulas = [*structure.rates, *structure.inline(structure.derivatives.values())]
    delayed = depends_on(formulas, structure.lagged)
    comparisons = [x for x in delayed if x.op in COMPARISONS]
    # A solution can stick to a threshold only if some rate switches with the same states in the present.
    switching = set(structure.states).intersection(names_in(*(x for x in comparisons if not delayed[x])))
    clocks: dict[Expr, str] = {}
    lagged, weights = dict[str, tuple[str, Expr]](), dict[Expr, Expr]()
    for comparison in (x for x in comparisons if delayed[x]):
        found = _undelayed(apply(_OPPOSITES.get(comparison.op, comparison.op), *comparison.args), structure)
        if found and (owners := [x for x in names_in(found[0]) if x in switching]):
            clock = clocks.setdefault(found[0], f"{visible(owners[0])}{_CLOCK}{len(clocks)}")
            weight = symbol(f"delay({clock}, {to_text(found[1])})")
            lagged[weight.name] = clock, found[1]
            weights[comparison] = apply("not", weight) if comparison.op in _OPPOSITES else weight
    if not clocks:
        return structure
    mixed = _mixed(substitute(formulas, weights), {*map(symbol, lagged)})
    equations: Mapping[str, Expr] = {name: comparison for comparison, name in clocks.items()}
    past = dict(
        zip(map(symbol, structure.histories), structure.inline(structure.histories.values()), strict=True)
    )
    return replace(
        structure,
        flows=tuple(replace(flow, rate=rate) for flow, rate in zip(structure.flows, mixed, strict=False)),
        variables=(*structure.variables, *equations),
        definitions={**structure.definitions, **dict.fromkeys(equations, ZERO)},
        derivatives={
            **dict(zip(structure.derivatives, mixed[len(structure.flows) :], strict=True)),
            **equations,
        },
        histories={**structure.histories, **{x: substitute([y], past)[0] for x, y in equations.items()}},
        lagged={**structure.lagged, **lagged},
    )


def with_switch_clocks(model: Model) -> Model:
    """For a model whose delays have become lagged symbols."""
    if not model.structure.lagged:
        return model
    structure = model.structure.derived("switch clocks", lambda: _with_clocks(model.structure))
    return model.recast(structure, dict.fromkeys(structure.variables[len(model.structure.variables) :], 0.0))
