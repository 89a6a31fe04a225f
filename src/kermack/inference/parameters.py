"""The values to estimate: their bounds, and the scale on which the likelihood is searched."""

import math

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, warn
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.priors import PRIORS
from kermack.model.value_sets import Varying

#: Without a bound, the search ends this many times beyond the model's own value.
REACH = 1e9


def check_definitions(model: Model) -> None:
    """An estimate takes the place of its formula, so it says nothing of the values in that formula."""
    structure = model.structure
    defined = [x for x in structure.defined_parameters if x in structure.unknowns]
    if not defined:
        return
    formulas = [
        *structure.dynamic,
        *(structure.definitions[x] for x in structure.states),
        *(x for item in structure.measured.values() for x in item.formulas),
        *(x.stay.mean for x in structure.flows if x.stay),
        *(x for event in structure.events for x in (event.first, event.period) if x),
        *structure.histories.values(),
        *(x for item in structure.unknowns.values() if item.prior for x in item.prior.arguments),
        structure.start_time,
    ]
    fixed = model.with_values({name: model.values[name] for name in structure.unknowns})
    for name in defined:
        parts = structure.inline([structure.definitions[name]])
        sources = list(names_in(*parts))
        others = [x for x in structure.unknowns if x != name]
        if not Varying(fixed, [name]).affects(formulas) and Varying(fixed, sources).affects(formulas):
            raise structure.unknowns[name].span.error(
                f"{name} is defined from {listing(sources)}, and nothing in the model uses it, so "
                "estimating it would only cut it loose from them",
                f"For what is known of it, write a target: target {name} ~ normal(2, 0.1). Or drop this "
                f"line: {name} gets an interval anyway.",
            )
        if name not in model.overrides and Varying(fixed, others).affects(parts):
            warn(
                f"{name} is estimated on its own, so it no longer follows {listing(sources)}. To keep its "
                "formula, do not estimate it."
            )


def given_bounds(model: Model, name: str) -> tuple[float, float]:
    """Those written, or else 0 below an unknown that has no prior; and 0 below a compartment."""
    unknown, low, high = model.structure.unknowns[name], -math.inf, math.inf
    if unknown.low is not None and unknown.high is not None:
        low, high = evaluate(model.structure.inline([unknown.low, unknown.high]), model.values)
    elif unknown.prior is None and model.values[name] >= 0:
        low = 0.0
    return max(low, 0.0) if name in model.compartments else low, high


def _bounds(varying: Varying, name: str) -> tuple[float, float]:
    """Within the support of its prior, as far as other unknowns do not move that."""
    model, (low, high) = varying.model, given_bounds(varying.model, name)
    unknown = model.structure.unknowns[name]
    if unknown.prior is not None:
        law, formulas = PRIORS[unknown.prior.name], model.structure.inline(unknown.prior.arguments)
        others, pairs = (
            set(varying.names) - {name},
            zip(varying.expanded(formulas), evaluate(formulas, model.values), strict=True),
        )
        arguments = [value if others.isdisjoint(names_in(x)) else math.nan for x, value in pairs]
        if any(
            x < least or x > most for x, (least, most) in zip(arguments, law.arguments.values(), strict=True)
        ):
            shown = ", ".join(f"{x:g}" for x in evaluate(formulas, model.values))
            raise unknown.span.error(f"{unknown.prior.name}({shown}) is no distribution")
        first, last = law.support(*arguments)
        low, high = float(np.fmax(low, first)), float(np.fmin(high, last))
    if not low < high:
        raise unknown.span.error(f"this leaves {name} no room: from {low:g} to {high:g}")
    return low, high


class EstimatedParameters:
    """A point is asinh(value / unit): the logarithm of a usual value, yet able to reach and pass 0."""

    def __init__(self, model: Model) -> None:
        structure = model.structure
        if not structure.unknowns:
            raise KermackError("the model has nothing to fit. Add, for each unknown: estimate beta in 0..10")
        self.names = tuple(structure.unknowns)
        self.with_priors = [name for name, x in structure.unknowns.items() if x.prior]
        varying = Varying(model, self.names)
        self.low, self.high = np.array([_bounds(varying, name) for name in self.names]).T
        own = np.clip([model.values[name] for name in self.names], self.low, self.high)
        widths = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
        sizes = np.where(own != 0, abs(own), 0.01 * widths)
        self._units = np.where((self.low < 0) & (self.high > 0), sizes, 1e-3 * sizes)
        self.first = self.points(own)
        #: Over (unknown, end): the range that is searched.
        self.reach = np.column_stack(
            [
                np.maximum(self.low, np.minimum(self.high, 0) - REACH * sizes),
                np.minimum(self.high, REACH * sizes),
            ]
        )
        self.lowest, self.highest = self.points(self.reach.T)

    def __len__(self) -> int:
        return len(self.names)

    def points(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self._units))

    def values(self, points: Array) -> Array:
        """A point on a bound gives exactly that bound."""
        values = self._units * np.sinh(points)
        values = np.where((points <= self.lowest) & np.isfinite(self.low), self.low, values)
        return np.where((points >= self.highest) & (self.high <= values * (1 + 1e-9)), self.high, values)

    def slopes(self, points: Array) -> Array:
        """Of the values."""
        return np.asarray(self._units * np.cosh(points))

    def far_apart(self, count: int, random: np.random.Generator) -> Array:
        """Values from all over the range."""
        return self.values(self.spread(count, random))

    def spread(self, count: int, random: np.random.Generator, group: int = 1) -> Array:
        """Starting points in a Latin hypercube: half around the model's
        own values, and half over the bounds. Each `group` has both."""
        shares = (
            random.permuted(np.tile(np.arange(count), (len(self), 1)), axis=1).T
            + random.random((count, len(self)))
        ) / count
        low, high = np.maximum(self.lowest, self.first - 2.5), np.minimum(self.highest, self.first + 2.5)
        near = low + shares * (high - low)
        bounded = np.isfinite(self.high - self.low)
        ends = np.where(bounded, [self.low, self.high], 0.0)
        far = np.where(
            bounded, self.points(ends[0] + shares * (ends[1] - ends[0])), self.first + 10 * (shares - 0.5)
        )
        return np.where(np.arange(count)[:, None] % 2, near, far).clip(self.lowest, self.highest)
