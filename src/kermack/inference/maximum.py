"""Maximum likelihood from several starts, with profile-likelihood intervals."""

import math
import statistics
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kermack.errors import KermackError, listing
from kermack.inference.climbing import Summits, climb
from kermack.inference.laws import DISTRIBUTIONS
from kermack.inference.profiles import End, Gauge, Profiler
from kermack.inference.quantities import Quantity, derived_quantities
from kermack.inference.results import Estimate, Fit
from kermack.inference.sampling import sample
from kermack.inference.series import Observed
from kermack.inference.surface import Surface, exact_terms
from kermack.model.model import Model
from kermack.model.operations import Array

#: Each start is the best of this many points.
_SCREENED = 24


def starting_points(surface: Surface, starts: int, seed: int) -> Array:
    """The model's own values, and the most likely of many points within the bounds."""
    unknowns = surface.unknowns
    points = unknowns.spread(_SCREENED * starts, np.random.default_rng(seed))
    # The best of each group, and not of all, so that the starts stay spread out.
    best = surface(points).values.reshape(starts, -1).argmax(axis=1) + _SCREENED * np.arange(starts)
    return np.vstack([unknowns.first, points[best[: starts - 1]]])


def summits_from(surface: Surface, points: Array) -> Summits:
    unknowns = surface.unknowns
    return climb(
        lambda rows, _, curvature: surface(rows, curvature=curvature),
        points,
        unknowns.lowest,
        unknowns.highest,
        behind=10.0,
    )


def require_possible(surface: Surface, summits: Summits, options: Mapping[str, Any]) -> None:
    if not np.isfinite(summits.values).any():
        first = dict(
            zip(surface.unknowns.names, surface.unknowns.values(surface.unknowns.first).tolist(), strict=True)
        )
        exact_terms(surface.model.with_values(first), surface.series, options)
        raise KermackError(
            "the data are impossible at every start that was tried. Check the bounds and the starting values."
        )


def misfit(model: Model, observed: Observed, arguments: list[list[Array]]) -> list[str]:
    """Doubts about series that scatter far more than their distributions allow."""
    doubts, freedom = [], 1 - len(model.structure.unknowns) / observed.count
    for series, given in zip(observed.series, arguments, strict=True):
        law = model.structure.observations[series.name].law.name
        mean, variance = DISTRIBUTIONS[law].moments(*given)
        spare = len(mean) * freedom
        excess = float(
            (
                (series.values - mean) ** 2
                / np.maximum(variance, 1.0 if DISTRIBUTIONS[law].counts else 1e-300)
            ).sum()
        ) / max(spare, 1)
        if spare >= 3 and excess > max(3.0, 1 + 6 * math.sqrt(2 / spare)):
            advice = (
                "Estimate its spread, as negative_binomial does by its size"
                if law in ("poisson", "binomial")
                else "Let its spread be larger"
            )
            doubts.append(
                f"{series.name} has {excess:.3g} times the variance around the fit that {law} allows, so "
                f"the intervals are too narrow. {advice}, or improve the model."
            )
    return doubts


class MaximumLikelihood(Fit):
    method = "mle"

    def __init__(
        self, surface: Surface, observed: Observed, summits: Summits, level: float, options: Mapping[str, Any]
    ) -> None:
        require_possible(surface, summits, options)
        self._surface, self.observed, self.level = surface, observed, level
        self._deviation = statistics.NormalDist().inv_cdf((1 + level) / 2)
        unknowns, found = surface.unknowns, summits
        for _ in range(8):
            best = int(summits.values.argmax())
            self._top, self._information = summits.points[best], summits.information[best]
            self._profiler = Profiler(surface, self._top, float(summits.values[best]), self._information)
            self.model = surface.model.with_values(
                dict(zip(unknowns.names, unknowns.values(self._top).tolist(), strict=True))
            )
            self._intervals()
            if self._profiler.best[0] < self._profiler.height + 0.01:
                break
            summits = summits_from(surface, self._profiler.best[1][None])  # a profile has found a higher hill
        terms, arguments = exact_terms(self.model, observed.series, options)
        self.log_likelihood = float(sum(x.sum() for x in terms))
        self.warnings = [*self._doubts(), *misfit(self.model, observed, arguments), *self._rivals(found)]
        if (
            not summits.converged[summits.values.argmax()]
            or self._profiler.best[0] >= self._profiler.height + 0.01
        ):
            self.warnings.append(
                "the search had not converged, so the estimates may not be the maximum. Narrow the "
                "bounds, or start nearer."
            )
        agreeing = int((found.values > self._profiler.height - 0.05).sum())
        self.notes = [
            *observed.notes,
            f"{agreeing} of {len(found.values)} starts reached the "
            f"maximum{'; more starts would make it surer' * (agreeing < 2)}.",
        ]
        if unknowns.with_priors:
            self.notes.append(
                f"The priors of {listing(unknowns.with_priors)} give only their bounds here; method "
                "'mcmc' uses them."
            )

    def _gauge(self, function: Callable[[Array], Array], value: float) -> Gauge:
        unit, unknowns = abs(value) or 1.0, self._surface.unknowns
        return lambda points: np.arcsinh(function(unknowns.values(points)) / unit)

    def _intervals(self) -> None:
        unknowns, top = self._surface.unknowns, self._top
        own = unknowns.values(top)
        quantities = derived_quantities(self.model, unknowns)
        centres = {name: float(x.exact(own[None])[0]) for name, x in quantities.items()}
        quantities = {name: x for name, x in quantities.items() if math.isfinite(centres[name])}
        self._gauges: list[Gauge] = [lambda points, k=k: points[:, k] for k in range(len(top))]  # type: ignore[misc]
        gauges = self._gauges + [self._gauge(x.near(top), centres[name]) for name, x in quantities.items()]
        ends = self._profiler.ends(
            gauges, np.repeat(np.arange(len(gauges)), 2), np.tile([-1.0, 1.0], len(gauges)), self._deviation
        )
        self._ends = list(zip(ends[::2], ends[1::2], strict=True))
        self.estimates = {}
        for k, (name, pair) in enumerate(zip(unknowns.names, self._ends, strict=False)):
            bounds = float(unknowns.low[k]), float(unknowns.high[k])
            limits = [
                float(unknowns.values(x.point)[k]) if x.closed else bound
                for x, bound in zip(pair, bounds, strict=True)
            ]
            resting = [
                bool(abs(own[k] - bound) <= 1e-6 * abs(limits[1 - side] - own[k]) < np.inf or own[k] == bound)
                for side, bound in enumerate(bounds)
            ]
            determined = any(x.closed for x in pair) and all(
                x.closed or at for x, at in zip(pair, resting, strict=True)
            )
            self.estimates[name] = Estimate(
                float(own[k]),
                min(limits[0], own[k].item()),
                max(limits[1], own[k].item()),
                determined,
                any(resting),
            )
        self.derived = {
            name: self._derived(x, centres[name], pair)
            for (name, x), pair in zip(quantities.items(), self._ends[len(top) :], strict=True)
        }

    def _derived(self, quantity: Quantity, value: float, pair: tuple[End, End]) -> Estimate:
        unknowns, limits, ends = self._surface.unknowns, [], list(pair)
        for side, sign in enumerate((-1.0, 1.0)):
            if not quantity.cheap and np.isfinite(quantity.exact(unknowns.values(ends[side].point[None]))[0]):
                gauge = self._gauge(quantity.near(ends[side].point), value)
                (ends[side],) = self._profiler.ends(
                    [gauge], np.zeros(1, dtype=np.int64), np.array([sign]), self._deviation
                )
            limit = float(quantity.exact(unknowns.values(ends[side].point[None]))[0])
            endless = not math.isfinite(limit) or abs(limit) > 1e5 * abs(value) > 0
            limits.append(sign * math.inf if endless else limit)
            ends[side] = ends[side]._replace(closed=ends[side].closed and not endless)
        # An open end counts only if the quantity can move towards it: it may rest on a bound, as its unknowns
        # do.
        moved = [abs(limit - value) > 1e-6 * abs(value) for limit in limits]
        determined = any(x.closed for x in ends) and all(
            x.closed or not away for x, away in zip(ends, moved, strict=True)
        )
        return Estimate(value, min(limits[0], value), max(limits[1], value), determined)

    def _doubts(self) -> list[str]:
        everything = self.estimates | self.derived
        doubts = [
            f"{name} sits on its bound, {x.value:g}. If that is no natural limit, widen it."
            for name, x in self.estimates.items()
            if x.at_bound and x.determined
        ]
        if free := [name for name, x in everything.items() if not x.determined]:
            known = [
                name.replace("growth_rate", "the growth rate")
                for name, x in everything.items()
                if x.determined
            ]
            rest = f" Only {listing(known)} {'is' if len(known) == 1 else 'are'} determined." if known else ""
            verb = (
                "is not determined by the data: its interval runs"
                if len(free) == 1
                else "are not determined by the data: their intervals run"
            )
            doubts.append(
                f"{listing(free).replace('growth_rate', 'the growth rate')} {verb} to a bound or without "
                f"end.{rest}"
            )
        return doubts

    def _rivals(self, summits: Summits) -> list[str]:
        """Another hill that is nearly as high lies outside the intervals, which are for one hill."""
        unknowns = self._surface.unknowns
        rivals = unknowns.values(
            summits.points[summits.values > self._profiler.height - 0.45 * self._deviation**2]
        )
        for (name, x), values in zip(self.estimates.items(), rivals.T, strict=True):
            if (outside := values[(values < x.lower) | (values > x.upper)]).size:
                return [
                    f"another maximum, with {name} = {outside[0]:.4g}, fits about as well, and lies "
                    "outside the intervals"
                ]
        return []

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        found = {}
        for k, (name, pair) in enumerate(zip(self.estimates, self._ends, strict=False)):
            points, heights = self._profiler.curve(self._gauges[k], [x.point for x in pair], 15)
            values = self._surface.unknowns.values(points)[:, k]
            found[name] = np.sort(values), heights[values.argsort()]
        return found

    @cached_property
    def _likely(self) -> Array:
        """Points in proportion to their likelihood: the posterior, if all points are equally likely
        beforehand."""
        surface, random = self._surface, np.random.default_rng(0)
        anchors = np.array([self._top, *(x.point for pair in self._ends for x in pair)])
        chains = sample(
            lambda points: surface(points).values,
            anchors,
            self._information,
            surface.unknowns,
            32,
            150,
            150,
            random,
        )
        return chains.points.reshape(-1, len(self._top))

    def draws(self, count: int, seed: int) -> Array:
        return self._surface.unknowns.values(np.random.default_rng(seed).choice(self._likely, count))
