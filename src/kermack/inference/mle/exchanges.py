"""Starts at which two stages have exchanged their rates.

The time through a chain of stages does not depend on their order. So data on its end often fit about as well
with two rates exchanged, which pharmacokinetics calls flip-flop, and few starts may lead there.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.inference.parameters import EstimatedParameters
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import ONE, RANDOM, ZERO, Expr, marked, names_in, substitute, symbol
from kermack.model.model import Model
from kermack.model.value_sets import Varying

#: Of more pairs than this, so many are drawn.
_MOST_PAIRS = 100
#: The likelihood hardly changes with a very quick rate, so the two are also tried only this far apart.
_NEAR = 3.0
_ROUNDS, _STEP = 25, 1e-6


def _stage_rates(model: Model, names: Sequence[str]) -> dict[str, Expr]:
    """The rate at which one alone leaves each compartment, by flows that no other compartment affects. Only
    those that depend on the unknowns are given."""
    structure, varying, rates = model.structure, Varying(model, names), dict[str, Expr]()
    constants = {"t", *model.values} - set(structure.compartments)
    own = structure.inline(ONE / x.stay.mean if x.stay else x.rate for x in structure.flows)
    for flow, rate in zip(structure.flows, own, strict=True):
        for source in (x for x, change in flow.changes.items() if change < 0):
            if constants.issuperset(set(names_in(rate)) - {source}) and not marked([rate], RANDOM):
                rates[source] = rates.get(source, ZERO) + substitute([rate], {symbol(source): ONE})[0]
    found = zip(rates, varying.expanded(list(rates.values())), strict=True)
    return {name: x for name, x in found if not set(names).isdisjoint(names_in(x))}


def _pairs(model: Model, names: Sequence[str]) -> list[tuple[Expr, Expr]]:
    """The distinct rates of stages that a flow joins, or that are of one group or of none."""
    rates, groups = _stage_rates(model, names), dict[str, list[str]]()
    for name in rates:
        groups.setdefault(name.partition("[")[2], []).append(name)
    pairs = [x for flow in model.structure.flows for x in itertools.product(flow.sources, flow.targets)]
    pairs += [x for group in groups.values() for x in itertools.combinations(group, 2)]
    pairs += itertools.product(groups.get("", ()), rates)
    known = ((rates[a], rates[b]) for a, b in pairs if a in rates and b in rates)
    return list({frozenset(x): x for x in known if x[0] is not x[1]}.values())


def exchanged(model: Model, box: EstimatedParameters, best: Array, random: np.random.Generator) -> Array:
    """Rows of values. Each is near the `best`, but has two rates in the other order, within the bounds.

    A rate may be any formula, such as one over a mean stay, so the values are found by Gauss-Newton steps.
    """
    pairs, found = _pairs(model, box.names), []
    for k in random.permutation(len(pairs))[:_MOST_PAIRS]:
        read = set(names_in(*pairs[k]))
        places = [j for j, name in enumerate(box.names) if name in read]
        shifts = np.zeros((len(places) + 1, len(box)))
        shifts[np.arange(1, len(shifts)), places] = _STEP

        def logarithms(points: Array, pair: Sequence[Expr] = pairs[k]) -> Array:
            values = dict(zip(box.names, box.values(points).T, strict=True))
            with np.errstate(all="ignore"):
                return np.log(evaluate_arrays(pair, {**model.values, "t": model.start_time, **values}))

        first = logarithms(box.points(best)[None])[:, 0]
        if not np.isfinite(first).all():
            continue
        for ceiling in dict.fromkeys([first.max(), min(first.max(), first.min() + np.log(_NEAR))]):
            point, wanted = box.points(best), np.minimum(first[::-1], ceiling)
            for _ in range(_ROUNDS):
                inward = np.where(point + _STEP < box.highest, 1.0, -1.0)
                now = logarithms(point + shifts * inward)
                if not np.isfinite(now).all() or abs(wanted - now[:, 0]).max() < 1e-4:
                    break
                slopes = (now[:, 1:] - now[:, :1]) / (_STEP * inward[places])
                step = np.linalg.lstsq(slopes, wanted - now[:, 0], rcond=1e-6)[0]
                point[places] += step.clip(-2, 2)
                point = point.clip(box.lowest, box.highest)
            if np.isfinite(now).all() and np.diff(now[:, 0])[0] * np.diff(first)[0] < 0:
                found.append(box.values(point))
    return np.reshape(found, (-1, len(box)))
