"""The values to estimate: their bounds, their priors, and the scale on which they are searched."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, warn
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.priors import PRIORS
from kermack.model.structure import Unknown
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
                f"A target for a derived value is not supported. To give {name} a prior, make it a plain "
                f"parameter, and define {sources[0]} from it. Or drop this line: {name} gets an interval "
                "anyway.",
            )
        if name not in model.overrides and Varying(fixed, others).affects(parts):
            warn(
                f"{name} is estimated on its own, so it no longer follows {listing(sources)}. To keep its "
                "formula, do not estimate it."
            )


class EstimatedParameters:
    """A point is asinh(value / unit): the logarithm of a usual value, yet able to reach and pass 0."""

    def __init__(self, model: Model) -> None:
        structure = model.structure
        if not structure.unknowns:
            raise KermackError("the model has nothing to fit. Add, for each unknown: estimate beta in 0..10")
        self.names = tuple(structure.unknowns)
        self._laws: dict[int, tuple[str, list[float]]] = {}
        self.low, self.high = np.array(
            [self._bounds(model, k, *item) for k, item in enumerate(structure.unknowns.items())]
        ).T
        own = np.clip([model.values[name] for name in self.names], self.low, self.high)
        widths = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
        sizes = np.where(own != 0, abs(own), 0.01 * widths)
        self._units = np.where((self.low < 0) & (self.high > 0), sizes, 1e-3 * sizes)
        self.first = self.points(own)
        self.lowest, self.highest = (
            self.points(np.maximum(self.low, np.minimum(self.high, 0) - REACH * sizes)),
            self.points(np.minimum(self.high, REACH * sizes)),
        )

    def _bounds(self, model: Model, place: int, name: str, unknown: Unknown) -> tuple[float, float]:
        def values(formulas: Any) -> list[float]:
            return evaluate(model.structure.inline(formulas), model.values)

        low, high = (0.0 if model.values[name] >= 0 else -math.inf), math.inf
        if unknown.prior is not None:
            law, arguments = unknown.prior.name, values(unknown.prior.arguments)
            domains = PRIORS[law].arguments.values()
            if not all(least <= x <= most for x, (least, most) in zip(arguments, domains, strict=True)):
                raise unknown.span.error(
                    f"{law}({', '.join(f'{x:g}' for x in arguments)}) is no distribution"
                )
            self._laws[place], (low, high) = (law, arguments), PRIORS[law].support(*arguments)
        if unknown.low is not None and unknown.high is not None:
            given = values([unknown.low, unknown.high])
            low, high = (max(low, given[0]), min(high, given[1])) if unknown.prior else given
        low = max(low, 0.0) if name in model.compartments else low
        if not low < high:
            raise unknown.span.error(f"this leaves {name} no room: from {low:g} to {high:g}")
        return low, high

    def __len__(self) -> int:
        return len(self.names)

    @property
    def with_priors(self) -> list[str]:
        return [self.names[k] for k in self._laws]

    def points(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self._units))

    def values(self, points: Array) -> Array:
        """A point on a bound gives exactly that bound."""
        values = self._units * np.sinh(points)
        values = np.where((points <= self.lowest) & np.isfinite(self.low), self.low, values)
        return np.where((points >= self.highest) & (self.high <= values * (1 + 1e-9)), self.high, values)

    def log_jacobian(self, points: Array) -> Array:
        """The logarithm of the volume of values for each volume of points."""
        return np.asarray(np.log(self._units * np.cosh(points)).sum(axis=-1))

    def log_prior(self, values: Array) -> Array:
        """Up to a constant, within the bounds. An unknown without a prior is uniform there."""
        total = np.zeros(len(values))
        for k, prior in self._priors.items():
            total += prior.logpdf(values[:, k])
        return total

    @cached_property
    def _priors(self) -> dict[int, Any]:
        if not self._laws:
            return {}
        from scipy import stats

        return {k: PRIORS[name].scipy(stats, *arguments) for k, (name, arguments) in self._laws.items()}

    def prior_shares(self, place: int, values: Array) -> Array | None:
        """How much of one unknown's prior lies below each value; None if it is flat without end."""
        ends = np.append(values, [self.low[place], self.high[place]])
        *below, first, last = self._priors[place].cdf(ends) if place in self._laws else ends
        return (np.array(below) - first) / (last - first) if 0 < last - first < math.inf else None

    def spread(self, count: int, random: np.random.Generator) -> Array:
        """Starting points in a Latin hypercube: half around the model's
        own values, and half over the bounds."""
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
