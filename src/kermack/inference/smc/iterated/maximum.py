"""The result of iterated filtering: estimates, their intervals, and the reasons to doubt them."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from kermack.arrays import Array
from kermack.errors import listing
from kermack.inference.data.observed import Observed
from kermack.inference.derived_quantities import derived_quantities
from kermack.inference.fit_warnings import spoken
from kermack.inference.result import Estimate
from kermack.inference.smc.bootstrap_filter import FEWEST_EFFECTIVE
from kermack.inference.smc.iterated.copula import Copula
from kermack.inference.smc.iterated.profiles import Profile
from kermack.inference.smc.iterated.result import AdjustedProfile, IteratedFit
from kermack.inference.smc.iterated.search import Search
from kermack.inference.smc.iterated.swarm import Scales
from kermack.inference.smc.particle_fit import deviation, log_mean_exp
from kermack.inference.uncertainty import Sample, Uncertainty
from kermack.model.model import Model

#: A difference of log-likelihoods matters from this size on, besides its error.
_MATTERS = 1.0
_DRAWS, _SLOW_DRAWS = 4000, 400


class IteratedMaximum(IteratedFit):
    def __init__(
        self,
        declared: Model,
        plain: Model,
        observed: Observed,
        search: Search,
        repeats: Array,
        profiles: Mapping[int, Profile],
        copula: Copula | None,
        level: float,
    ) -> None:
        """`repeats` are the log-likelihoods of filters at the search's optimum."""
        self.observed, self.level, self._search, self._profiles = observed, level, search, profiles
        self._scales, self._optimum = Scales(plain), search.optimum
        self.log_likelihood, self._error = log_mean_exp(repeats)
        self.log_likelihood_error, self.noise = self._error, deviation(repeats)
        found = {name: self._estimate(k) for k, name in enumerate(self._scales.names)}
        #: The unknowns that draws vary.
        self._spread = [k for k, x in profiles.items() if len(x.grid)]
        ridge = not all(x.determined for x in found.values())
        self._copula = copula if copula and copula.fitted and not ridge else None
        self._present(declared, plain, found | self._derived(plain))
        self.notes, self.warnings = list(observed.notes), self._search_doubts()
        self.converged = not self.warnings
        self.warnings += self._other_doubts()
        self._note(declared)

    def _estimate(self, k: int) -> Estimate:
        scales = self._scales
        value = float(scales.values(self._optimum)[k])
        if (profile := self._profiles.get(k)) is None or not len(profile.grid):
            gap = min(value - scales.low[k], scales.high[k] - value)
            own = scales.values(scales.first)[k]
            resting = gap < 0.01 * min(own - scales.low[k], scales.high[k] - own)
            return Estimate(value, math.nan, math.nan, at_bound=bool(resting))
        lower, upper = scales.value(k, np.array(profile.ends)).tolist()
        opened, width = np.isinf(profile.ends), upper - lower
        # As for "mle": one end may rest on a bound, if the other keeps the interval narrow.
        determined = not opened.any() or (not opened.all() and width < (scales.high[k] - scales.low[k]) / 2)
        if determined and opened.any():  # nor may the profile be level for most of the way from that bound
            near = abs(scales.value(k, profile.grid) - (lower if opened[0] else upper)) < 0.6 * width
            determined = (
                profile.smoothed.max() - profile.smoothed[near].min(initial=np.inf) > 0.12 * profile.drop
            )
        peak = float(scales.value(k, profile.grid[profile.smoothed.argmax()]))
        resting = determined and any(
            x and abs(peak - end) < 0.02 * width for x, end in zip(opened, (lower, upper), strict=True)
        )
        return Estimate(value, min(lower, value), max(upper, value), bool(determined), bool(resting))

    def _derived(self, plain: Model) -> dict[str, Estimate]:
        """They have intervals only if the data close those of all the unknowns."""
        own, derived = self._scales.values(self._optimum), {}
        quantities = derived_quantities(
            plain.with_values(self._scales.named(self._optimum)), self._scales.box
        )
        for name, quantity in quantities.items():
            if math.isfinite(value := float(quantity.exact(own[None])[0])):
                derived[name] = Estimate(value, math.nan, math.nan)
            if self._copula and name in derived:
                drawn = quantity.exact(self._sample(_DRAWS if quantity.cheap else _SLOW_DRAWS, 0))
                low, high = np.quantile(drawn, [(1 - self.level) / 2, (1 + self.level) / 2]).tolist()
                derived[name] = Estimate(value, min(low, value), max(high, value))
        return derived

    def _search_doubts(self) -> list[str]:
        search, doubts = self._search, []
        if not search.gain <= _MATTERS + 2 * search.gain_error:
            rise = (
                f": its last round raised the log-likelihood by {search.gain:.3g}"
                if search.gain < math.inf
                else ""
            )
            doubts.append(
                f"the search had not converged after {search.done} iterations{rise}. Take more iterations, "
                f"or start from these estimates."
            )
        for k, x in self._profiles.items():
            if (
                excess := x.smoothed.max(initial=-math.inf) - self.log_likelihood
            ) > _MATTERS + 2 * math.hypot(self._error, x.noise):
                value = self._scales.value(k, x.grid[x.smoothed.argmax()])
                doubts.append(
                    f"the search had not converged: at {self._scales.names[k]} = {value:.4g} the profile is "
                    f"{excess:.3g} above the estimates. Start from there, or take more iterations."
                )
                break
        return doubts

    def _agreeing(self) -> int:
        search = self._search
        best, errors = search.heights.argmax(), search.errors.clip(0, _MATTERS)
        return int(
            (search.heights >= search.heights[best] - 2 * (_MATTERS + np.hypot(errors, errors[best]))).sum()
        )

    def _other_doubts(self) -> list[str]:
        search, names, doubts = self._search, self._scales.names, []
        if len(search.heights) > 1 and self._agreeing() < 2:
            second, first = np.sort(search.heights)[-2:]
            doubts.append(
                f"the starts disagree: the second best is {first - second:.3g} below the best in "
                f"log-likelihood, so there may be a higher maximum still. Take more starts or iterations."
            )
        if self._error > _MATTERS:
            doubts.append(
                f"the log-likelihood is noisy (its standard error is {self._error:.2g}) and likely too low, "
                f"so the estimates and AIC are rough. Take more particles, or let the observations scatter "
                f"more."
            )
        if search.failures:
            doubts.append(
                f"the model could not be run in {search.failures} of the last passes, which may have held "
                f"the search back. Narrow the bounds. In the first: {search.cause.splitlines()[0]}"
            )
        if resting := [name for name, x in self.estimates.items() if x.at_bound]:
            doubts.append(f"{spoken(resting)} on a bound. If that is no natural limit, widen it.")
        doubts += [
            f"the interval of {name} ends at its bound, {bound:g}. If that is no natural limit, widen it."
            for name, *bounds in zip(names, self._scales.low, self._scales.high, strict=True)
            if (x := self.estimates.get(name)) and x.determined and not x.at_bound
            for bound in bounds
            if bound in (x.lower, x.upper) and bound not in (0, 1)
        ]
        if free := self.undetermined:
            doubts.append(
                f"{spoken(free)} not determined by the data: only bounds, if anything, close the interval."
            )
        if rough := [names[k] for k, x in self._profiles.items() if not x.settled or x.noise > _MATTERS]:
            doubts.append(
                f"the profile of {listing(rough)} is too noisy for more than a rough interval, which may be "
                "too narrow. Take more particles."
            )
        if ends := [
            f"the {side} end of {names[k]}"
            for k, x in self._profiles.items()
            for side, collapsed in zip(("lower", "upper"), x.collapsed, strict=True)
            if collapsed
        ]:
            doubts.append(
                f"the filters collapse beyond {listing(ends)}, with under {FEWEST_EFFECTIVE} effective "
                "particles at some row. That lowers the profile, so the interval may truly reach further, or "
                "be open there. Take more particles, and see if it grows."
            )
        least = self.log_likelihood - _MATTERS - 2 * self._error
        if low := [names[k] for k in self._spread if self._profiles[k].smoothed.max() < least]:
            doubts.append(
                f"the profile of {listing(low)} stays below the maximum, so the other unknowns were not well "
                "fitted along it, and the interval is rough. Take more particles."
            )
        if self._spread and not self._copula and len(names) > 1:
            doubts.append(
                "forecasts and trajectories vary the unknowns only along their profiles, so their bands are "
                "too narrow. Method 'pmcmc' gives full ones."
            )
        if held := [x for k, x in enumerate(names) if k not in self._spread]:
            shown = [
                x
                for x in self.estimates
                if x in held or (x not in names and math.isnan(self.estimates[x].lower))
            ]
            if shown:
                use = "" if self._spread else ", and forecasts and trajectories take such values as known"
                doubts.append(
                    f"there is no interval for {listing(shown)}{use}. Profiles take long: ask for them with "
                    f"profile=True or profile={shown[:1]!r} (--profile all, --profile {shown[0]})."
                )
        return doubts

    def _note(self, declared: Model) -> None:
        search = self._search
        self.notes.append(
            f"Of {len(search.heights)} starts, the best {len(search.leaders)} had all {search.done} "
            f"iterations, and {self._agreeing()} came within 2 of the highest log-likelihood, give or take "
            f"its error."
        )
        if self._spread:
            self.notes.append(
                "The intervals of the unknowns are from profiles, widened for Monte Carlo error."
            )
        if any(not math.isnan(x.lower) for x in self.derived.values()):
            self.notes.append(
                "Those of derived quantities are approximate: they are from draws that follow the profiles."
            )
        if priors := [name for name, x in declared.structure.unknowns.items() if x.prior]:
            self.notes.append(
                f"The priors of {listing(priors)} give only their bounds here; method 'pmcmc' uses them."
            )

    def adjusted_profiles(self) -> dict[str, AdjustedProfile]:
        scales, found = self._scales, {}
        for k in (k for k in self._spread if scales.names[k] in self.estimates):
            x = self._profiles[k]
            values, cut = scales.value(k, x.points[:, k]), float(x.smoothed.max() - x.drop)
            found[scales.names[k]] = AdjustedProfile(
                scales.value(k, x.grid), x.smoothed, values, x.heights, cut
            )
        return found

    def _course(self) -> dict[str, Array]:
        search = self._search
        order = sorted(range(len(search.paths)), key=lambda k: (-len(search.paths[k]), -search.heights[k]))
        table = np.full((len(self.estimates) + 1, len(order), search.done + 1), np.nan)
        for place, k in enumerate(order):
            values = self._declared(self._scales.values(search.paths[k]))
            table[:, place, : len(search.paths[k])] = [search.traces[k], *values.values()]
        own = ("start", "iteration", "log_likelihood")
        names = ["log_likelihood", *(f"{x}_" if x in own else x for x in self.estimates)]
        return dict(zip(names, table, strict=True))

    @property
    def _uncertainty(self) -> Uncertainty:
        if not (own := [self._profiles[k] for k in self._spread]):
            return Sample(self._scales.values(self._optimum[None, None]))
        if self._copula:
            return self._copula.of_values(self._scales)
        # No copula follows a ridge, or knows the unknowns that have no profile. The profiles' own points do.
        chances = special.softmax(np.concatenate([x.heights for x in own]))
        return Sample(self._scales.values(np.vstack([x.points for x in own])[None]), chances=chances)
