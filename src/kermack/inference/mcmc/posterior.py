"""A fit whose estimates are the medians and the central intervals of a posterior."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing
from kermack.inference.data.observed import Observed
from kermack.inference.derived_quantities import derived_quantities
from kermack.inference.fit_warnings import spoken
from kermack.inference.mcmc.chains import Chains
from kermack.inference.mcmc.diagnostics import effective_size, r_hat
from kermack.inference.parameters import REACH, EstimatedParameters
from kermack.inference.result import Estimate, Fit
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets, Varying

if TYPE_CHECKING:
    import xarray as xr

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
#: A quantity that is slow to derive is derived for this many draws.
_SLOW_DRAWS = 400
#: With this rank correlation to an unknown that is not determined, a quantity lies along the same ridge.
_TIED = 0.9


class Posterior(Fit):
    method = "mcmc"

    def __init__(
        self, model: Model, observed: Observed, unknowns: EstimatedParameters, chains: Chains, level: float
    ) -> None:
        """The maker sets `log_likelihood`."""
        self.observed, self.level, self._values = observed, level, unknowns.values(chains.points)
        self._draws = dict(zip(unknowns.names, np.moveaxis(self._values, 2, 0), strict=True))
        self.estimates = {
            name: self._summary(x, unknowns, k) for k, (name, x) in enumerate(self._draws.items())
        }
        self.model = model.with_values({name: x.value for name, x in self.estimates.items()})
        self.derived, rows = {}, self._values.reshape(-1, len(unknowns))
        free = [k for k, x in enumerate(self.estimates.values()) if not x.determined]
        for name in self.estimates:
            self.estimates[name] = self._along_ridges(self.estimates[name], self._draws[name], rows, free)
        for name, quantity in derived_quantities(self.model, unknowns).items():
            if quantity.cheap:
                self._draws[name] = np.nan_to_num(quantity.exact(rows), nan=np.inf, posinf=np.inf).reshape(
                    self._values.shape[:2]
                )
                found = self._along_ridges(self._summary(self._draws[name]), self._draws[name], rows, free)
            else:
                some = rows[:: max(1, len(rows) // _SLOW_DRAWS)]
                values = np.nan_to_num(quantity.exact(some), nan=np.inf, posinf=np.inf)
                found = self._along_ridges(Estimate(*self._quantiles(values)), values, some, free)
            self.derived[name] = found
        self.notes = [
            *observed.notes,
            f"{len(self._values)} chains of {self._values.shape[1]:,} draws; {chains.acceptance:.0%} of "
            "proposals were accepted.",
        ]
        if flat := [name for name in unknowns.names if name not in unknowns.with_priors]:
            self.notes.append(
                f"Without a prior, {listing(flat)} {'is' if len(flat) == 1 else 'are'} uniform within bounds."
            )
        self.warnings = self._warnings()

    @staticmethod
    def _along_ridges(estimate: Estimate, draws: Array, rows: Array, free: list[int]) -> Estimate:
        """What moves with an unknown that is not determined is held in only by that one's prior."""
        if free:
            from scipy import stats

            with np.errstate(all="ignore"):
                ties = np.corrcoef(stats.rankdata([draws.ravel(), *rows.T[free]], axis=1))[0, 1:]
            if (abs(ties) > _TIED).any():
                return replace(estimate, determined=False, at_bound=False)
        return estimate

    def _quantiles(self, draws: Array) -> tuple[float, float, float]:
        middle, lower, upper = np.quantile(
            draws, [0.5, (1 - self.level) / 2, (1 + self.level) / 2], method="closest_observation"
        ).tolist()
        return middle, lower, upper

    def _summary(self, draws: Array, unknowns: EstimatedParameters | None = None, place: int = 0) -> Estimate:
        middle, lower, upper = self._quantiles(draws)
        determined, at_bound = True, False
        if unknowns is not None:
            # An unknown is not determined if it fills most of its prior, or runs off where there is none.
            shares = unknowns.prior_shares(place, np.array([lower, upper]))
            determined = (
                bool(np.ptp(shares) < 0.7 * self.level)
                if shares is not None
                else bool(
                    max(abs(lower), abs(upper))
                    < 1e-4 * REACH * abs(unknowns.values(unknowns.first)[place] or 0.01)
                )
            )
            at_bound = determined and min(
                lower - unknowns.low[place], unknowns.high[place] - upper
            ).item() < 0.02 * (upper - lower)
        return Estimate(middle, lower, upper, determined, at_bound, r_hat(draws), effective_size(draws))

    def _warnings(self) -> list[str]:
        messages, worst = [], max(x.r_hat or 1 for x in self.estimates.values())
        fewest = min(x.ess or 0 for x in self.estimates.values())
        unmixed = [
            name
            for name, x in self.estimates.items()
            if (x.r_hat or 1) > LARGEST_R_HAT or (x.ess or 0) < FEWEST_EFFECTIVE
        ]
        self.converged = not unmixed
        if unmixed:
            messages.append(
                f"the chains have not converged for {listing(unmixed)}: R-hat reaches {worst:.3f} "
                f"(it should be under {LARGEST_R_HAT}), and the least "
                f"effective sample size is {fewest:.0f} (it should be over {FEWEST_EFFECTIVE}). Take more "
                "draws, or narrow the priors."
            )
        if free := self.undetermined:
            messages.append(
                f"{spoken(free)} not determined by the data: the posterior is much like the prior"
            )
        if resting := [name for name, x in self.estimates.items() if x.at_bound]:
            messages.append(
                f"the posterior of {listing(resting)} sits on a bound. If that is no natural limit, widen it."
            )
        return messages

    @property
    def posterior(self) -> "xr.Dataset":
        import xarray as xr

        chains, draws = self._values.shape[:2]
        variables = {
            f"{name}_" if name in ("chain", "draw") else name: (("chain", "draw"), x)
            for name, x in self._draws.items()
        }
        coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
        return xr.Dataset(variables, coordinates, {"warnings": "\n".join(self.warnings)})

    def _all_value_sets(self) -> ValueSets:
        names = list(self.estimates)
        return ValueSets(Varying(self.model, names), self._values.reshape(-1, len(names)))

    def draws(self, count: int, seed: int) -> Array:
        return np.random.default_rng(seed).choice(self._values.reshape(-1, len(self.estimates)), count)
