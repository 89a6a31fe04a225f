"""Fits whose estimates and intervals summarise draws."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing
from kermack.inference.data.observed import Observed
from kermack.inference.derived_quantities import derived_quantities
from kermack.inference.fit_warnings import spoken
from kermack.inference.parameters import REACH, EstimatedParameters, given_bounds
from kermack.inference.priors.ancestral import prior_draws
from kermack.inference.result import Estimate, Fit
from kermack.inference.uncertainty import Sample
from kermack.model.model import Model

if TYPE_CHECKING:
    import xarray as xr

#: A quantity that is slow to derive is derived for this many draws.
_SLOW_DRAWS = 400
#: With this rank correlation to an unknown that is not determined, a quantity lies along the same ridge.
_TIED = 0.9


def _scores(draws: Array) -> Array:
    """Ranks along the last axis, with mean 0 and length 1."""
    ranks = draws.argsort().argsort() - (draws.shape[-1] - 1) / 2
    return np.asarray(
        ranks / np.sqrt((ranks**2).sum(axis=-1, keepdims=True)) * (np.ptp(draws, axis=-1, keepdims=True) > 0)
    )


class Summary(Fit):
    """`values` are draws of the `plain` model's unknowns, over (chain, draw, unknown). Estimates are their
    medians, or else the `centre`. The maker sets `log_likelihood`."""

    #: Whether the draws have seen the data.
    _fitted = True

    def __init__(
        self,
        declared: Model,
        plain: Model,
        observed: Observed,
        values: Array,
        level: float,
        centre: Array | None = None,
    ) -> None:
        self.observed, self.level, self._values = observed, level, values
        unknowns, rows = EstimatedParameters(plain), values.reshape(-1, values.shape[2])
        self._draws = dict(zip(unknowns.names, np.moveaxis(values, 2, 0), strict=True))
        found = {name: self._interval(x) for name, x in self._draws.items()}
        if centre is not None:
            found = {
                name: _centred(x, value)
                for (name, x), value in zip(found.items(), centre.tolist(), strict=True)
            }
        middle = np.array([x.value for x in found.values()])
        priors = prior_draws(plain, 4000, 0) if self._fitted else {}
        for k, name in enumerate(unknowns.names if self._fitted else ()):
            found[name] = self._judged(found[name], priors[name], plain, unknowns, k)
        like_priors = {name for name, x in found.items() if not x.determined}
        free = [
            k
            for k, name in enumerate(unknowns.names)
            if not found[name].determined and name in declared.values
        ]
        samples, step = {name: x.ravel() for name, x in self._draws.items()}, max(1, len(rows) // _SLOW_DRAWS)
        at_middle = plain.with_values(dict(zip(unknowns.names, middle.tolist(), strict=True)))
        for name, quantity in derived_quantities(at_middle, unknowns).items():
            samples[name] = np.nan_to_num(
                quantity.exact(rows[:: 1 if quantity.cheap else step]), nan=np.inf, posinf=np.inf
            )
            found[name] = self._interval(samples[name])
            if centre is not None and np.isfinite(value := float(quantity.exact(centre[None])[0])):
                found[name] = _centred(found[name], value)
            if quantity.cheap:
                self._draws[name] = samples[name].reshape(values.shape[:2])
        # What moves with an unknown that is not determined is held in only by that one's prior.
        loose = {len(x): _scores(x[:, free].T) for x in (rows, rows[::step])}
        for name, draws in samples.items() if free else ():
            with np.errstate(invalid="ignore"):
                if (abs(loose[len(draws)] @ _scores(draws)) > _TIED).any():
                    found[name] = replace(found[name], determined=False, at_bound=False)
        self._present(declared, plain, self._diagnosed(found))
        self.notes, self.warnings = list(observed.notes), []
        if flat := [name for name in unknowns.names if name not in unknowns.with_priors]:
            self.notes.append(f"Without a prior, {spoken(flat)} uniform within bounds.")
        if undetermined := self.undetermined:
            like = [x for x in undetermined if x in like_priors] or undetermined
            cause = "the posterior is much like the prior"
            if like != undetermined:
                cause = (
                    f"the posterior of {listing(like)} is much like its prior, and the rest move with that"
                )
            self.warnings.append(f"{spoken(undetermined)} not determined by the data: {cause}")
        if resting := [name for name, x in self.estimates.items() if x.at_bound]:
            self.warnings.append(
                f"the posterior of {listing(resting)} sits on a bound. If that is no natural limit, widen it."
            )

    def _diagnosed(self, found: dict[str, Estimate]) -> dict[str, Estimate]:
        return found

    def _interval(self, draws: Array) -> Estimate:
        shares = [0.5, (1 - self.level) / 2, (1 + self.level) / 2]
        return Estimate(*np.quantile(draws, shares, method="closest_observation").tolist())

    def _judged(
        self, x: Estimate, prior: Array, plain: Model, unknowns: EstimatedParameters, k: int
    ) -> Estimate:
        """An unknown is not determined if it fills most of its prior, or runs off where there is none."""
        if np.isnan(prior).any():
            own = abs(unknowns.values(unknowns.first)[k] or 0.01)
            determined = bool(max(abs(x.lower), abs(x.upper)) < 1e-4 * REACH * own)
        else:
            determined = bool(((prior >= x.lower) & (prior <= x.upper)).mean() < 0.7 * self.level)
        # The end of a prior such as a gamma is a natural limit.
        law = plain.structure.unknowns[unknowns.names[k]].prior
        low, high = (
            (unknowns.low[k], unknowns.high[k])
            if law and "uniform" in law.name
            else given_bounds(plain, unknowns.names[k])
        )
        tail = (1 - self.level) / 2
        inner = np.quantile(self._draws[unknowns.names[k]], [min(4 * tail, 0.5), max(1 - 4 * tail, 0.5)])
        marks = np.array([low, x.lower, inner[0], inner[1], x.upper, high])
        marks = np.log(marks) if law and law.name == "loguniform" else marks
        # A long tail at one end makes any gap at the other seem small. So the gap must also be narrower than
        # the stretch beside it that holds thrice its mass: the density has not died away.
        steps, near = np.diff(marks), 0.02 * (marks[4] - marks[1])
        resting = any(gap <= min(near, beside) for gap, beside in (steps[:2], steps[:2:-1]))
        return replace(x, determined=determined, at_bound=determined and resting)

    @property
    def posterior(self) -> "xr.Dataset | None":
        return self._dataset(
            {x: self._draws[x] for x in (*self.estimates, *self._draws) if not x.startswith("stick(")}
        )

    @property
    def _uncertainty(self) -> Sample:
        return Sample(self._values, distinct=True)


def _centred(estimate: Estimate, value: float) -> Estimate:
    return Estimate(value, min(estimate.lower, value), max(estimate.upper, value))
