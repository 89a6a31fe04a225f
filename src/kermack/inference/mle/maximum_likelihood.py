"""Maximum likelihood from several starts, with profile-likelihood intervals."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing
from kermack.inference.data.observed import Observed
from kermack.inference.derived_quantities import Quantity, derived_quantities
from kermack.inference.fit_warnings import overdispersion_warnings, spoken
from kermack.inference.likelihood.ode_likelihood import LogLikelihood, exact_terms
from kermack.inference.mcmc.gradient_free import sample_around
from kermack.inference.mle.fisher_scoring import Maxima
from kermack.inference.mle.multistart import maxima_from, with_exchanges
from kermack.inference.mle.profile_likelihood import Coordinate, End, Profiler, levels_out
from kermack.inference.result import Estimate, Fit
from kermack.inference.uncertainty import Sample
from kermack.model.model import Model

#: A profile that passes the maximum by this much has found a higher one.
_HIGHER = 0.01
#: Each profile costs as much as an unknown's.
_MOST_FOLLOWERS = 40


def _coordinate(place: int) -> Coordinate:
    return lambda points: points[:, place]


class MaximumLikelihood(Fit):
    method = "mle"

    def __init__(
        self, declared: Model, likelihood: LogLikelihood, observed: Observed, maxima: Maxima, level: float
    ) -> None:
        self._likelihood, self.observed, self.level = likelihood, observed, level
        self._deviation = statistics.NormalDist().inv_cdf((1 + level) / 2)
        found = maxima
        for _ in range(8):
            best = int(maxima.values.argmax())
            self._optimum, self._information = maxima.points[best], maxima.information[best]
            self._profiler = Profiler(
                likelihood, self._optimum, float(maxima.values[best]), self._information
            )
            self._present(declared, likelihood.model, self._intervals())
            if self._profiler.best[0] < self._profiler.maximum + _HIGHER:
                break
            # A profile has found a higher maximum.
            maxima = maxima_from(likelihood, self._profiler.best[1][None])
            maxima = with_exchanges(likelihood, maxima, np.random.default_rng(0))
        terms, arguments = exact_terms(self._plain, observed.terms, likelihood.options)
        self.log_likelihood = float(sum(x.sum() for x in terms))
        self.warnings = [
            *self._warnings(),
            *overdispersion_warnings(self._plain, observed, arguments),
            *(self._other_maxima(found) or self._other_maxima(maxima)),
        ]
        self.converged = bool(
            maxima.converged[maxima.values.argmax()]
            and self._profiler.best[0] < self._profiler.maximum + _HIGHER
        )
        if not self.converged:
            self.warnings.append(
                "the search had not converged, so the estimates may not be the maximum. Narrow the "
                "bounds, or start nearer."
            )
        agreeing = int((found.values > self._profiler.maximum - 0.05).sum())
        advice = "; more starts would make it surer" if agreeing < 2 else ""
        self.notes = [
            *observed.notes,
            f"{agreeing} of {len(found.values)} starts reached the maximum{advice}.",
        ]
        self.notes += [
            f"The interval of {name} ends at its bound, {bound:g}."
            for name, bound in self._cut_short()
            if bound in (0, 1)
        ]
        if self._unprofiled:
            self.notes.append(
                f"Of the parameters that follow from the unknowns, only the first {_MOST_FOLLOWERS} get "
                f"profile intervals, and not {listing(self._unprofiled, 3)}. Methods 'map' and 'mcmc' give "
                f"all."
            )
        if priors := [name for name, x in declared.structure.unknowns.items() if x.prior]:
            self.notes.append(
                f"The priors of {listing(priors)} give only their bounds here; method 'mcmc' uses them."
            )

    def _scaled(self, function: Callable[[Array], Array], value: float) -> Coordinate:
        unit, unknowns = abs(value) or 1.0, self._likelihood.unknowns
        return lambda points: np.arcsinh(function(unknowns.values(points)) / unit)

    def _intervals(self) -> dict[str, Estimate]:
        unknowns, optimum = self._likelihood.unknowns, self._optimum
        own = unknowns.values(optimum)
        model = self._likelihood.model.with_values(dict(zip(unknowns.names, own.tolist(), strict=True)))
        quantities = derived_quantities(model, unknowns)
        shares = {x for item in model.structure.unknowns.values() for x in item.simplex}
        self._unprofiled = [x for x in quantities if x in model.values and x not in shares][_MOST_FOLLOWERS:]
        quantities = {name: x for name, x in quantities.items() if name not in self._unprofiled}
        centres = {name: float(x.exact(own[None])[0]) for name, x in quantities.items()}
        quantities = {name: x for name, x in quantities.items() if math.isfinite(centres[name])}
        coordinates = [
            *map(_coordinate, range(len(optimum))),
            *(self._scaled(x.near(optimum), centres[name]) for name, x in quantities.items()),
        ]
        ends = self._profiler.ends(
            coordinates,
            np.repeat(np.arange(len(coordinates)), 2),
            np.tile([-1.0, 1.0], len(coordinates)),
            self._deviation,
        )
        self._ends = list(zip(ends[::2], ends[1::2], strict=True))
        names = [*unknowns.names, *quantities]
        self._places = {name: k for k, name in enumerate(names)}
        self._unsettled = [
            name
            for name, pair in zip(names, self._ends, strict=True)
            if not (all(x.settled for x in pair) or name.startswith("stick("))
        ]
        # An open end is as far as the likelihood could be followed, so it shows any ridge.
        ridges = [x.point for x in ends[: 2 * len(optimum)] if not x.closed]
        # A optimum that rests on a bound may be at the far end of a plateau, so look part of the way back
        # too.
        inward = (
            pair[pair[1].closed].point
            for pair in self._ends[: len(optimum)]
            if pair[0].closed != pair[1].closed
        )
        self._ridges = np.array([optimum, *ridges, *(optimum + 0.6 * (x - optimum) for x in inward)])
        self._falls = self._profiler.roots(self._ridges) / self._deviation
        found = {name: self._estimate(k) for k, name in enumerate(unknowns.names)}
        may_be_cut = all(x.determined for x in found.values())
        return found | {
            name: self._derived(x, centres[name], pair, may_be_cut)
            for (name, x), pair in zip(quantities.items(), self._ends[len(optimum) :], strict=True)
        }

    def _held(self, ridges: Array, limits: list[float], ends: Sequence[End], *, may_be_cut: bool) -> bool:
        """Whether the data hold a quantity in, given its values at `_ridges` and at its ends.

        One end must be closed, and not by another unknown's bound. The other may rest on a bound; or, if it
        `may_be_cut`, meet one while the likelihood falls at least half as steeply as on the closed side.
        """
        value, reach = ridges[0], [abs(x - ridges[0]) for x in limits]
        if any(x.endless for x in ends):
            return False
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
        unknowns, pair = self._likelihood.unknowns, self._ends[k]
        ridges, bounds = (
            unknowns.values(self._ridges)[:, k],
            (float(unknowns.low[k]), float(unknowns.high[k])),
        )
        value = float(ridges[0])
        limits = [
            float(unknowns.values(x.point)[k]) if x.closed else bound
            for x, bound in zip(pair, bounds, strict=True)
        ]
        # On the scale of the search, as an interval may span many powers of ten.
        gaps = abs(unknowns.points(np.array(bounds)[:, None])[:, k] - self._optimum[k])
        resting = value in bounds or any(
            not end.closed and gap <= 1e-6 * abs(other.point[k] - self._optimum[k])
            for gap, end, other in zip(gaps, pair, pair[::-1], strict=True)
        )
        narrow = limits[1] - limits[0] < (bounds[1] - bounds[0]) / 2
        determined = self._held(ridges, limits, pair, may_be_cut=narrow)
        return Estimate(value, min(limits[0], value), max(limits[1], value), determined, resting)

    def _derived(self, quantity: Quantity, value: float, pair: tuple[End, End], may_be_cut: bool) -> Estimate:
        unknowns, limits, ends = self._likelihood.unknowns, [], list(pair)
        for side, sign in enumerate((-1.0, 1.0)):
            if not quantity.cheap and np.isfinite(quantity.exact(unknowns.values(ends[side].point[None]))[0]):
                coordinate = self._scaled(quantity.near(ends[side].point), value)
                (ends[side],) = self._profiler.ends(
                    [coordinate], np.zeros(1, dtype=np.int64), np.array([sign]), self._deviation
                )
            limit = float(quantity.exact(unknowns.values(ends[side].point[None]))[0])
            endless = not math.isfinite(limit) or abs(limit) > 1e5 * abs(value) > 0
            limits.append(sign * math.inf if endless else limit)
            ends[side] = ends[side]._replace(closed=ends[side].closed and not endless)
        ridges = np.append(
            value, quantity.exact(unknowns.values(self._ridges[1:])) if len(self._ridges) > 1 else []
        )
        determined = self._held(ridges, limits, ends, may_be_cut=may_be_cut)
        return Estimate(value, min(limits[0], value), max(limits[1], value), determined)

    def _cut_short(self) -> list[tuple[str, float]]:
        """The unknowns that the data determine but whose intervals meet a bound, each with that bound."""
        return [
            (name, limit)
            for name, x in self.estimates.items()
            for limit, end in zip((x.lower, x.upper), self._ends[self._places[name]], strict=True)
            if x.determined and not x.at_bound and not end.closed
        ]

    def _warnings(self) -> list[str]:
        messages = [
            f"{name} sits on its bound, {x.value:g}. If that is no natural limit, widen it."
            for name, x in self.estimates.items()
            if x.at_bound and x.determined
        ]
        messages += [
            f"the interval of {name} ends at its bound, {bound:g}. If that is no natural limit, widen it."
            for name, bound in self._cut_short()
            if bound not in (0, 1)
        ]
        if free := self.undetermined:
            known = [name for name in self.estimates | self.derived if name not in free]
            messages.append(
                f"{spoken(free)} not determined by the data: only bounds, if anything, close "
                f"{'its interval' if len(free) == 1 else 'their intervals'}."
                + (f" Only {spoken(known)} determined." if known else "")
            )
        if rough := [name for name in self._unsettled if name not in free]:
            messages.append(f"the profile of {listing(rough)} had not converged, so that interval is rough")
        return messages

    def _other_maxima(self, maxima: Maxima) -> list[str]:
        """Another maximum that is nearly as high lies outside the intervals, which are for one maximum."""
        unknowns = self._likelihood.unknowns
        # The margin is for the error of the intervals' ends.
        least = self._profiler.maximum - 0.5 * (self._deviation - 0.005) ** 2
        others = unknowns.values(maxima.points[maxima.values > least])
        declared = self._declared(others)
        for k in range(len(others)):
            if outside := [
                f"{name} = {declared[name][k]:.4g}"
                for name, x in sorted(self.estimates.items(), key=lambda x: not x[1].determined)
                if not x.lower <= declared[name][k] <= x.upper
            ]:
                return [
                    f"another maximum, with {listing(outside[:3])}, fits about as well, and lies "
                    "outside the intervals"
                ]
        return []

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        return {name: (x.copy(), y.copy()) for name, (x, y) in self._curves.items()}

    @cached_property
    def _curves(self) -> dict[str, tuple[Array, Array]]:
        found, unknowns = {}, self._likelihood.unknowns
        for name in self.estimates:

            def read(values: Array, name: str = name) -> Array:
                return self._declared(values)[name]

            k = self._places[name]
            coordinate = (
                _coordinate(k) if k < len(unknowns) else self._scaled(read, self.estimates[name].value)
            )
            points, objectives = self._profiler.curve(coordinate, [x.point for x in self._ends[k]], 15)
            values = read(unknowns.values(points))
            found[name] = np.sort(values), objectives[values.argsort()]
        return found

    @cached_property
    def _uncertainty(self) -> Sample:
        """Points in proportion to their likelihood: the posterior, if all points are equally likely
        beforehand."""
        likelihood, random = self._likelihood, np.random.default_rng(0)
        anchors = np.array([self._optimum, *(x.point for pair in self._ends for x in pair)])
        chains = sample_around(
            likelihood,
            anchors,
            self._information,
            (likelihood.unknowns.lowest, likelihood.unknowns.highest),
            32,
            150,
            150,
            random,
        )
        return Sample(likelihood.unknowns.values(chains.points.reshape(1, -1, len(self._optimum))))
