"""What a fit gives."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.display import ShownInNotebook
from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Observed
from kermack.model.model import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Estimate:
    """A value with its interval. An end that the data do not close is a bound, or infinite."""

    value: float
    lower: float
    upper: float
    #: False if it is bounds or priors, and not the data, that hold it in.
    determined: bool = True
    at_bound: bool = False
    #: For a posterior: rank-normalised split R-hat, and the bulk effective sample size.
    r_hat: float | None = None
    ess: float | None = None


class Fit(ShownInNotebook, ABC):
    """A model fitted to data. Each method of fitting has its own kind."""

    #: "mle", "mcmc", or a method that simulates.
    method: str
    #: The model at its estimates.
    model: Model
    observed: Observed
    #: The unknowns; and R0, the growth rate and the parameters that follow from them.
    estimates: dict[str, Estimate]
    derived: dict[str, Estimate]
    #: At the estimates.
    log_likelihood: float
    #: The share that intervals are meant to hold.
    level: float
    #: What was warned of, and what else a reader should know.
    warnings: list[str]
    notes: list[str]
    #: The options that repeat the fit.
    settings: dict[str, Any]
    #: False if the search stopped short of a maximum, or the chains have not mixed.
    converged: bool = True

    @property
    def undetermined(self) -> list[str]:
        return [name for name, x in (self.estimates | self.derived).items() if not x.determined]

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def data(self) -> pd.DataFrame:
        return self.observed.frame

    @abstractmethod
    def draws(self, count: int, seed: int) -> Array:
        """Values of the unknowns over (draw, unknown), spread as the uncertainty about them is."""

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        """For each unknown, values and the highest log-likelihood at each; none if the method has no
        profiles."""
        return {}

    @property
    def posterior(self) -> xr.Dataset | None:
        """Each unknown and derived quantity over (chain, draw), if the method samples."""
        return None

    def to_arviz(self) -> Any:
        """The posterior as ArviZ holds it."""
        if self.posterior is None:
            raise KermackError("this fit has no posterior. Fit with method='mcmc'.")
        from kermack.inference.mcmc.diagnostics import to_arviz

        return to_arviz(self.posterior)

    def predictions(self, model: Model, observed: Observed, count: int, seed: int) -> list[list[Array]]:
        """For each series of `observed`, each argument of its distribution over (draw, time), under
        `model`."""
        from kermack.inference.likelihood.ode_predictions import Predictor

        predicted = Predictor(model, list(self.estimates), observed.series, {}, None)(self.draws(count, seed))
        if len(predicted.failures) > count / 2:
            raise KermackError(f"most runs of the forecast failed: {next(iter(predicted.failures.values()))}")
        for doubt in list(predicted.doubts.values())[:1]:
            warn(f"in {len(predicted.doubts):,} of {count:,} draws: {doubt}")
        return predicted.arguments

    def forecast(self, times: ArrayLike | None = None, **options: Any) -> xr.Dataset:
        """See `kermack.forecast`."""
        from kermack.inference.forecast import forecast

        return forecast(self, times, **options)

    def to_dict(self) -> dict[str, Any]:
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
        doubts = f"; {len(self.warnings)} warning{'s' * (len(self.warnings) > 1)}" * bool(self.warnings)
        return f"<{title}: {shown}; log-likelihood {self.log_likelihood:.2f}{doubts}>"
