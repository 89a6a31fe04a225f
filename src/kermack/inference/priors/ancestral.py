"""The priors in the order of their dependence, and draws from them."""

import graphlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.inference.parameters import given_bounds
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import names_in, number, substitute, symbol
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.model.priors import PRIORS
from kermack.model.structure import Law
from kermack.model.value_sets import Varying


def priors_of(model: Model) -> dict[str, Law | None]:
    """Each prior, with its arguments in the other unknowns. What follows from its own unknown counts at the
    model's own value."""
    varying = Varying(model, list(model.structure.unknowns))

    def expanded(name: str, prior: Law) -> Law:
        own = {symbol(name): number(model.values[name])}
        return Law(prior.name, tuple(substitute(varying.expanded(prior.arguments), own)))

    return {name: x.prior and expanded(name, x.prior) for name, x in model.structure.unknowns.items()}


def parents_of(law: Law | None, unknowns: Mapping[str, Any]) -> list[str]:
    return [x for x in names_in(*(law.arguments if law else ())) if x in unknowns]


def in_order(laws: Mapping[str, Law | None]) -> list[str]:
    return list(
        graphlib.TopologicalSorter({x: parents_of(law, laws) for x, law in laws.items()}).static_order()
    )


def prior_draws(
    model: Model, count: int, seed: int, given: Mapping[str, Array] | None = None
) -> dict[str, Array]:
    """Draws of each unknown but those `given`, after its parents. NaN where a prior is flat without end."""
    from scipy import stats

    laws, drawn = priors_of(model), dict(given or {})
    for name in (x for x in in_order(laws) if x not in drawn):
        # Each has a stream of its own, so that two models agree in the draws that they share.
        random = np.random.default_rng([seed, *name.encode()])
        law, shares = laws[name], random.uniform(1e-15, 1 - 1e-15, count)
        low, high = given_bounds(model, name)
        arguments = (
            [np.broadcast_to(x, count) for x in evaluate_arrays(law.arguments, {**model.values, **drawn})]
            if law
            else []
        )
        with np.errstate(all="ignore"):
            if law is None:
                drawn[name] = low + shares * (high - low if high - low < math.inf else math.nan)
            elif law.name not in PRIORS:
                counts = OBSERVATION_LAWS[law.name]
                sound = counts.defined(*arguments)
                drawn[name] = np.where(
                    sound, counts.sample(random, *(np.where(sound, x, 0) for x in arguments)), np.nan
                )
            else:
                own = PRIORS[law.name].scipy(stats, *arguments)
                below, above = own.cdf([[low], [high]]), own.sf([[low], [high]])
                lower, upper = (x[0] + shares * (x[1] - x[0]) for x in (below, above))
                drawn[name] = np.where(lower < 0.5, own.ppf(lower), own.isf(upper))
    return drawn
