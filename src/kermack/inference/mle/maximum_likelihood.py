"""Maximum likelihood from several starts, with profile-likelihood intervals."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing
from kermack.inference.data.observed import Observed
from kermack.inference.derived_quantities import Quantity, derived_quantities
from kermack.inference.fit_warnings import spoken
from kermack.inference.likelihood.ode_likelihood import Surface, exact_terms
from kermack.inference.mcmc.de_mc import sample
from kermack.inference.mle.fisher_scoring import Summits, climb
from kermack.inference.mle.profile_likelihood import End, Gauge, Profiler, levels_out
from kermack.inference.result import Estimate, Fit
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS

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


def without_impossible(surface: Surface, observed: Observed, summits: Summits) -> Observed:
    """The data less any value that no start and no summit could give, such as a death at the very start."""
    best = summits.points[[summits.values.argmax()]]
    if not any(x.any() for x in surface.impossible(best)):
        return observed
    tried = np.vstack([summits.points, surface.unknowns.spread(12 * _SCREENED, np.random.default_rng(0))])
    pairs = list(zip(observed.series, surface.impossible(tried), strict=True))
    if whole := next((series.name for series, dropped in pairs if dropped.all()), None):
        raise KermackError(
            f"no value of {whole} is possible at any values that were tried. Check its 'observe'."
        )
    reason = "it is impossible under the model at all the values tried"
    remedy = "Correct the data, or the model's start, or let the observations scatter more."
    left_out = [x for series, dropped in pairs for x in series.leave_out(dropped, reason, remedy)]
    kept = tuple(series.without(dropped) for series, dropped in pairs)
    return replace(observed, series=kept, left_out=(*observed.left_out, *left_out))


def _coordinate(place: int) -> Gauge:
    return lambda points: points[:, place]


def misfit(model: Model, observed: Observed, arguments: list[list[Array]]) -> list[str]:
    """Doubts about series that scatter far more than their distributions allow."""
    doubts, freedom = [], 1 - len(model.structure.unknowns) / observed.count
    for series, given in zip(observed.series, arguments, strict=True):
        law = OBSERVATION_LAWS[model.structure.observations[series.name].law.name]
        mean, variance = law.moments(*given)
        spare = len(mean) * freedom
        pearson = (series.values - mean) ** 2 / np.maximum(variance, 1.0 if law.counts else 1e-300)
        excess = float(pearson.sum()) / max(spare, 1)
        # Pearson's statistic over its degrees of freedom has mean 1 and variance 2 / spare.
        if spare >= 3 and excess > max(3.0, 1 + 6 * math.sqrt(2 / spare)):
            advice = (
                "Let its spread be larger"
                if law.free_variance
                else "Estimate its spread, as negative_binomial does by its size"
            )
            doubts.append(
                f"{series.name} has {excess:.3g} times the variance around the fit that {law.name} allows, "
                f"so the intervals are too narrow. {advice}, or improve the model."
            )
    return doubts


class MaximumLikelihood(Fit):
    method = "mle"

    def __init__(
        self, surface: Surface, observed: Observed, summits: Summits, level: float, options: Mapping[str, Any]
    ) -> None:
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
        self.converged = bool(
            summits.converged[summits.values.argmax()]
            and self._profiler.best[0] < self._profiler.height + 0.01
        )
        if not self.converged:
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
        self.notes += [
            f"The interval of {name} ends at its bound, {bound:g}."
            for name, bound in self._cut_short()
            if bound in (0, 1)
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
        gauges = [
            *map(_coordinate, range(len(top))),
            *(self._gauge(x.near(top), centres[name]) for name, x in quantities.items()),
        ]
        ends = self._profiler.ends(
            gauges, np.repeat(np.arange(len(gauges)), 2), np.tile([-1.0, 1.0], len(gauges)), self._deviation
        )
        self._ends = list(zip(ends[::2], ends[1::2], strict=True))
        names = [*unknowns.names, *quantities]
        self._unsettled = [
            name for name, pair in zip(names, self._ends, strict=True) if not all(x.settled for x in pair)
        ]
        # An open end is as far as the likelihood could be followed, so it shows any ridge.
        ridges = [x.point for x in ends[: 2 * len(top)] if not x.closed]
        # A top that rests on a bound may be at the far end of a plateau, so look part of the way back too.
        inward = (
            pair[pair[1].closed].point for pair in self._ends[: len(top)] if pair[0].closed != pair[1].closed
        )
        self._ridges = np.array([top, *ridges, *(top + 0.6 * (x - top) for x in inward)])
        self._falls = self._profiler.roots(self._ridges) / self._deviation
        self.estimates = {name: self._estimate(k) for k, name in enumerate(unknowns.names)}
        self.derived = {
            name: self._derived(x, centres[name], pair)
            for (name, x), pair in zip(quantities.items(), self._ends[len(top) :], strict=True)
        }

    def _held(self, ridges: Array, limits: list[float], ends: Sequence[End], *, may_be_cut: bool) -> bool:
        """Whether the data hold a quantity in, given its values at `_ridges` and at its ends.

        One end must be closed, and not by another unknown's bound. The other may rest on a bound; or, if it
        `may_be_cut`, meet one while the likelihood falls at least half as steeply as on the closed side.
        """
        value, reach = ridges[0], [abs(x - ridges[0]) for x in limits]
        for side, end in enumerate(ends):
            if end.closed:
                values = np.append(ridges, limits[side])
                with np.errstate(all="ignore"):
                    scales = np.column_stack([values - value, np.log(values / value)])
                scales = scales[:, : 1 + np.isfinite(scales[-1, 1])]
                if levels_out(scales[:-1], scales[-1], self._falls):
                    return False
            elif not ends[1 - side].closed:
                return False
            elif reach[side] > 1e-6 * max(abs(value), reach[1 - side]):
                fall = self._profiler.roots(end.point[None])[0] / self._deviation
                if not (may_be_cut and fall * reach[1 - side] > reach[side] / 2):
                    return False
        return True

    def _estimate(self, k: int) -> Estimate:
        unknowns, pair = self._surface.unknowns, self._ends[k]
        ridges, bounds = (
            unknowns.values(self._ridges)[:, k],
            (float(unknowns.low[k]), float(unknowns.high[k])),
        )
        value = float(ridges[0])
        limits = [
            float(unknowns.values(x.point)[k]) if x.closed else bound
            for x, bound in zip(pair, bounds, strict=True)
        ]
        resting = any(
            abs(value - bound) <= 1e-6 * abs(limits[1 - side] - value) < np.inf or value == bound
            for side, bound in enumerate(bounds)
        )
        narrow = limits[1] - limits[0] < (bounds[1] - bounds[0]) / 2
        determined = self._held(ridges, limits, pair, may_be_cut=narrow)
        return Estimate(value, min(limits[0], value), max(limits[1], value), determined, resting)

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
        ridges = np.append(
            value, quantity.exact(unknowns.values(self._ridges[1:])) if len(self._ridges) > 1 else []
        )
        determined = self._held(
            ridges, limits, ends, may_be_cut=all(x.determined for x in self.estimates.values())
        )
        return Estimate(value, min(limits[0], value), max(limits[1], value), determined)

    def _cut_short(self) -> list[tuple[str, float]]:
        """The unknowns that the data determine but whose intervals meet a bound, each with that bound."""
        return [
            (name, limit)
            for (name, x), pair in zip(self.estimates.items(), self._ends, strict=False)
            for limit, end in zip((x.lower, x.upper), pair, strict=True)
            if x.determined and not x.at_bound and not end.closed
        ]

    def _doubts(self) -> list[str]:
        doubts = [
            f"{name} sits on its bound, {x.value:g}. If that is no natural limit, widen it."
            for name, x in self.estimates.items()
            if x.at_bound and x.determined
        ]
        doubts += [
            f"the interval of {name} ends at its bound, {bound:g}. If that is no natural limit, widen it."
            for name, bound in self._cut_short()
            if bound not in (0, 1)
        ]
        if free := self.undetermined:
            known = [name for name in self.estimates | self.derived if name not in free]
            doubts.append(
                f"{spoken(free)} not determined by the data: only bounds, if anything, close "
                f"{'its interval' if len(free) == 1 else 'their intervals'}."
                + (f" Only {spoken(known)} determined." if known else "")
            )
        if rough := [name for name in self._unsettled if name not in free]:
            doubts.append(f"the profile of {listing(rough)} had not converged, so that interval is rough")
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
            points, heights = self._profiler.curve(_coordinate(k), [x.point for x in pair], 15)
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
