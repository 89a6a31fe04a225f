"""What a fit gives."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from kermack.arrays import Array
from kermack.display import ShownInNotebook
from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Observed
from kermack.inference.forecast import forecast
from kermack.inference.likelihood.ode_predictions import Predictor
from kermack.inference.uses.pointwise import pointwise_log_likelihood, to_arviz
from kermack.inference.uses.scenarios import fit_scenarios
from kermack.inference.uses.trajectories import trajectories
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets, Varying

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Estimate:
    """A value with its interval. An end that the data do not close is a bound, or infinite.

    Attributes:
        value: The maximum-likelihood estimate, or the posterior median.
        lower: The lower end of the interval.
        upper: The upper end of the interval.
        determined: False if it is bounds or priors, and not the data, that hold it in.
        at_bound: Whether it sits on a bound.
        r_hat: For a posterior, the rank-normalised split R-hat.
        ess: For a posterior, the bulk effective sample size.
    """

    value: float
    lower: float
    upper: float
    determined: bool = True
    at_bound: bool = False
    r_hat: float | None = None
    ess: float | None = None


class Fit(ShownInNotebook, ABC):
    """A model fitted to data, as `fit` returns it.

    Attributes:
        method: "mle", "mcmc" or "pmcmc".
        model: The model at its estimates.
        observed: The data as they were matched to the model, with any rows left out.
        estimates: The estimate of each unknown.
        derived: Those of R0, the growth rate and the parameters that follow from the unknowns.
        log_likelihood: The log-likelihood at the estimates.
        level: The share that intervals are meant to hold.
        warnings: Every reason to doubt the result.
        notes: What else a reader should know, such as how the data were read.
        settings: The options that repeat the fit.
        converged: False if the search stopped short of a maximum, or the chains have not mixed.
    """

    method: str
    model: Model
    observed: Observed
    estimates: dict[str, Estimate]
    derived: dict[str, Estimate]
    log_likelihood: float
    level: float
    warnings: list[str]
    notes: list[str]
    settings: dict[str, Any]
    converged: bool = True

    @property
    def undetermined(self) -> list[str]:
        """The names of the estimates that the data do not determine."""
        return [name for name, x in (self.estimates | self.derived).items() if not x.determined]

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def data(self) -> pd.DataFrame:
        """The data as `read_data` gives them, with times on the model's clock."""
        return self.observed.frame

    @abstractmethod
    def draws(self, count: int, seed: int) -> Array:
        """Values of the unknowns over (draw, unknown), spread as the uncertainty about them is."""

    def _value_sets(
        self, model: Model, until: float, count: int, seed: int, fixed: Collection[str] = ()
    ) -> ValueSets:
        """Draws from the fit, for runs of `model` up to a time. Equal seeds give paired draws. The `fixed`
        unknowns keep the model's own values."""
        free = {name: k for k, name in enumerate(self.estimates) if name not in fixed}
        return ValueSets(Varying(model, list(free)), self.draws(count, seed)[:, list(free.values())])

    def _all_value_sets(self) -> ValueSets:
        """Every draw of the posterior, chain after chain."""
        raise KermackError("this fit has no posterior. Fit with method='mcmc'.")

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        """For each unknown, values and the highest log-likelihood at each; none if the method has no
        profiles."""
        return {}

    @property
    def posterior(self) -> xr.Dataset | None:
        """Each unknown and derived quantity over (chain, draw), if the method samples."""
        return None

    def predictions(self, model: Model, observed: Observed, count: int, seed: int) -> list[list[Array]]:
        """For each series of `observed`, each argument of its distribution over (draw, time), under
        `model`."""
        predicted = Predictor(model, list(self.estimates), observed.series, {}, None)(self.draws(count, seed))
        if len(predicted.failures) > count / 2:
            raise KermackError(f"most runs of the forecast failed: {next(iter(predicted.failures.values()))}")
        for message in list(predicted.warnings.values())[:1]:
            warn(f"in {len(predicted.warnings):,} of {count:,} draws: {message}")
        return predicted.arguments

    forecast = forecast
    trajectories = trajectories
    pointwise_log_likelihood = pointwise_log_likelihood
    to_arviz = to_arviz
    _scenarios = fit_scenarios

    def to_dict(self) -> dict[str, Any]:
        """The content of `fit.json`."""

        def table(estimates: dict[str, Estimate]) -> dict[str, Any]:
            return {
                name: {key: value for key, value in asdict(x).items() if value is not None}
                for name, x in estimates.items()
            }

        return {
            "title": self.model.title,
            "method": self.method,
            "estimates": table(self.estimates),
            "derived": table(self.derived),
            "level": self.level,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "observations": self.observed.count,
            "left_out": [asdict(x) for x in self.observed.left_out],
            "undetermined": self.undetermined,
            "converged": self.converged,
            "data": self.data.attrs.get("how", ""),
            "settings": {
                x: y.isoformat() if isinstance(y, datetime.date) else y for x, y in self.settings.items()
            },
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{name}={x.value:.5g} ({x.lower:.4g} to {x.upper:.4g})"
            for name, x in (self.estimates | self.derived).items()
        )
        title = f"Fit of {self.model.title!r} by {self.method}"
        count = len(self.warnings)
        messages = f"; {count} {'warning' if count == 1 else 'warnings'}" if count else ""
        return f"<{title}: {shown}; log-likelihood {self.log_likelihood:.2f}{messages}>"
