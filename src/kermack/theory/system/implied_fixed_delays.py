"""Fixed stays that are written out by hand, as in `E -> I @ exp(-mu * T) * beta * delay(S * I, T)`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, names_in, symbol, total
from kermack.model.expressions.terms import product_of
from kermack.model.model import Model
from kermack.model.structure import Stay, Structure
from kermack.model.transforms.stays import hazard_of


def with_implied_stays(model: Model) -> Model:
    """An autonomous model in which each flow that repeats its source's inflow, less those who left, ends a
    stay."""
    structure = model.structure
    suspects = structure.derived("suspected stays", lambda: _suspects(structure))
    found = tuple((j, length) for j in suspects if (length := _length(model, j)) is not None)
    if not found:
        return model
    return model.recast(
        structure.derived(("implied stays", found), lambda: _as_stays(structure, dict(found)))
    )


def _suspects(structure: Structure) -> list[int]:
    return [
        j
        for j, flow in enumerate(structure.flows if structure.lagged else ())
        if list(flow.sources.values()) == [1]
        and not structure.lagged.keys().isdisjoint(names := names_in(flow.rate))
        and set(structure.states).isdisjoint(names)
    ]


def _as_stays(structure: Structure, lengths: Mapping[int, Expr]) -> Structure:
    """The arrivals may be a flow of their own. That keeps its number, and its rate becomes 0."""
    flows = list(structure.flows)
    for j, length in lengths.items():
        flow, targets = flows[j], dict(flows[j].targets)
        for k, other in enumerate(flows):
            if not other.sources and product_of(other.rate).key == product_of(flow.rate).key:
                targets, flows[k] = {**targets, **other.targets}, replace(other, rate=ZERO)
        leaving = symbol(f"exit({next(iter(flow.sources))})")
        flows[j] = replace(flow, targets=targets, rate=leaving, stay=Stay(length, 0))
    return replace(structure, flows=tuple(flows))


def _length(model: Model, number: int) -> Expr | None:
    """The length of the stay that a flow ends, if it passes for one along an arbitrary past."""
    structure = model.structure
    (source,), leaving = structure.flows[number].sources, structure.rates[number]
    if any(flow.stay and source in flow.changes for flow in structure.flows):
        return None
    entering = total(max(x.changes.get(source, 0), 0) * x.rate for x in structure.flows)
    hazard = hazard_of(_as_stays(structure, {number: ZERO}), source)
    lags = dict(
        zip(structure.lagged, evaluate([x for _, x in structure.lagged.values()], model.values), strict=True)
    )
    phases = dict(
        zip(
            structure.states,
            np.random.default_rng(0).uniform(0, 6, len(structure.states)).tolist(),
            strict=True,
        )
    )

    def values_at(time: float) -> dict[str, float]:
        moments = {x: (x, time) for x in phases} | {
            x: (structure.lagged[x][0], time - lag) for x, lag in lags.items()
        }
        wave = {
            x: 1.5 + math.sin(phases[state] + when / max(lags.values()))
            for x, (state, when) in moments.items()
        }
        return {**model.values, **wave, "t": model.start_time + time}

    def lags_in(formula: Expr) -> list[Expr]:
        return [
            structure.lagged[x][1] if x in lags else ZERO
            for x in names_in(formula)
            if x in lags or x in phases
        ]

    if any(x.startswith("exit(") for x in names_in(entering)):
        return None
    for length in dict.fromkeys(late - early for late in lags_in(leaving) for early in lags_in(entering)):
        outflow, rate, time = evaluate([leaving, hazard, length], values_at(0.0))
        if time > 0 and outflow > 0 and rate >= 0:
            survivors = evaluate([entering], values_at(-time))[0] * math.exp(-rate * time)
            if math.isclose(outflow, survivors, rel_tol=1e-11):
                return length
    return None
