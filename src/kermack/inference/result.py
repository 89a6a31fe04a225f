"""What a fit gives."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kermack.arrays import Array
from kermack.display import ShownInNotebook
from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Observed
from kermack.inference.forecast import forecast
from kermack.inference.likelihood.ode_predictions import Predictor
from kermack.inference.priors.ancestral import prior_draws
from kermack.inference.priors.latent import is_draw, with_plain_unknowns
from kermack.inference.saved import parts
from kermack.inference.uncertainty import Sample, Uncertainty
from kermack.inference.uses.filter_diagnostics import filter_diagnostics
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
        lower: The lower end of the interval. Both ends are NaN if "if2" made no profile for it.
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


@dataclass(frozen=True)
class Mode:
    """A peak of a posterior that the starts of a fit led to.

    Attributes:
        values: The value of each unknown there.
        mass: Its share of the probability, by Laplace's approximation.
        log_density: The logarithm of the posterior density there, less that at the first mode.
    """

    values: dict[str, float]
    mass: float
    log_density: float


class Fit(ShownInNotebook, ABC):
    """A model fitted to data, as `fit` and `load_fit` return it.

    Attributes:
        method: "mle", "map", "mcmc", "nuts", "pmcmc", "if2" or "prior".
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
        modes: The distinct modes of a posterior of the deterministic model, the most probable first.
        sampler: "nuts" or "differential evolution", if the method runs chains.
        simulator: The random method, if the fit is of the stochastic model.
        log_likelihood_error: The Monte Carlo standard error of `log_likelihood`, if that is estimated.
        divergences: How many of the draws of NUTS diverged.
        fitted_count: After `updated`, the number of observations that the estimates are from.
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
    modes: Sequence[Mode] = ()
    sampler: str | None = None
    divergences: int = 0
    simulator: str | None = None
    log_likelihood_error: float | None = None
    fitted_count: int | None = None
    #: The model with plain unknowns, as `with_plain_unknowns` gives it, at its estimates.
    _plain: Model

    def _present(self, declared: Model, plain: Model, found: Mapping[str, Estimate]) -> None:
        """Of the estimates of the plain model and of what follows from them, show what the user declared."""
        unknowns, names = declared.structure.unknowns, list(plain.structure.unknowns)
        self._plain = plain.with_values({x: found[x].value for x in names})
        self.estimates = {x: found[x] for x in unknowns}
        for members in dict.fromkeys(x.simplex for x in unknowns.values() if x.simplex):
            whole = sum(found[x].value for x in members)  # medians of shares need not add up to 1
            self.estimates |= {x: replace(found[x], value=found[x].value / whole) for x in members}
        self.derived = {name: x for name, x in found.items() if name not in unknowns and name not in names}
        self.model = declared.with_values({name: x.value for name, x in self.estimates.items()})

    @property
    def undetermined(self) -> list[str]:
        """The names of the estimates that the data do not determine."""
        return [name for name, x in (self.estimates | self.derived).items() if not x.determined]

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * sum(not is_draw(x) for x in self._plain.structure.unknowns) - 2 * self.log_likelihood

    @property
    def data(self) -> pd.DataFrame:
        """The data as `read_data` gives them, with times on the model's clock."""
        return self.observed.frame

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """That of the plain model's unknowns."""

    def _sample(self, count: int, seed: int) -> Array:
        """Draws of the plain model's unknowns."""
        return self._uncertainty.draw(count, seed)

    def _dataset(self, variables: Mapping[str, Array]) -> xr.Dataset:
        """Of arrays over (chain, draw)."""
        import xarray as xr

        axes, shape = ("chain", "draw"), next(iter(variables.values())).shape
        named = {f"{name}_" if name in axes else name: (axes, x) for name, x in variables.items()}
        coordinates = dict(zip(axes, map(np.arange, shape), strict=True))
        return xr.Dataset(named, coordinates, {"warnings": "\n".join(self.warnings)})

    def _declared(self, drawn: Array) -> dict[str, Array]:
        """From values of the plain model's unknowns, those of the declared ones."""
        values = ValueSets(Varying(self._plain, list(self._plain.structure.unknowns)), drawn).values
        return {x: np.asarray(values[x]) for x in self.estimates}

    def draws(self, count: int, seed: int) -> Array:
        """Values of the unknowns over (draw, unknown), spread as the uncertainty about them is."""
        return np.column_stack(list(self._declared(self._sample(count, seed)).values()))

    def _all_value_sets(self) -> ValueSets:
        """Every draw of the posterior, chain after chain."""
        if self.posterior is None or not isinstance(sample := self._uncertainty, Sample):
            raise KermackError("this fit has no posterior. Fit with method='mcmc'.")
        return ValueSets(Varying(self._plain, list(self._plain.structure.unknowns)), sample.rows)

    def prior_draws(self, count: int, seed: int) -> dict[str, Array]:
        """Draws of each unknown from its prior. One whose prior is flat without end is left out."""
        drawn = self._declared(np.column_stack(_in_order(self._plain, count, seed, {})))
        return {name: x for name, x in drawn.items() if not np.isnan(x).all()}

    def _value_sets(
        self, model: Model, until: float, count: int, seed: int, fixed: Collection[str] = ()
    ) -> ValueSets:
        """Draws from the fit, for runs of `model` up to a time. Equal seeds give paired draws. Random draws
        of events after the data come from their laws, and the `fixed` unknowns keep their values in
        `model`."""
        own = dict(zip(self._plain.structure.unknowns, self._sample(count, seed).T, strict=True))
        if shared := [x for x in fixed if x in self.estimates and x not in own]:
            raise KermackError(
                f"{shared[0]} is one of several shares that add up to 1, so it cannot be set alone"
            )
        plain = with_plain_unknowns(model, self.observed.last, until)
        names, held = (
            list(plain.structure.unknowns),
            {x: np.full(count, plain.values[x]) for x in fixed if x in own},
        )
        # A scenario's model may hold a fitted value without saying that it is estimated.
        drawn = {x: y for x, y in own.items() if x in plain.values} | held
        missing = [x for x in names if x not in drawn]
        drawn |= {x: np.full(count, plain.values[x]) for x in missing if not is_draw(x)}
        if any(map(is_draw, missing)):
            drawn |= zip(names, _in_order(plain, count, seed, drawn), strict=True)
        return ValueSets(Varying(plain, list(drawn)), np.column_stack(list(drawn.values())))

    @property
    def sample_stats(self) -> xr.Dataset | None:
        """What the sampler recorded over (chain, draw), by ArviZ's names, if the method runs chains."""
        return None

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
        sets = self._value_sets(model, max(float(x.times[-1]) for x in observed.series), count, seed)
        predicted = Predictor(sets.varying.model, sets.varying.names, observed.series, {}, None)(sets.matrix)
        if len(predicted.failures) > count / 2:
            raise KermackError(f"most runs of the forecast failed: {next(iter(predicted.failures.values()))}")
        for message in list(predicted.warnings.values())[:1]:
            warn(f"in {len(predicted.warnings):,} of {count:,} draws: {message}")
        return predicted.arguments

    forecast = forecast
    trajectories = trajectories
    filter_diagnostics = filter_diagnostics
    pointwise_log_likelihood = pointwise_log_likelihood
    to_arviz = to_arviz
    _scenarios = fit_scenarios

    def updated(self, data: Any, **options: Any) -> Self:
        """A fit of the stochastic model with newer data, and the same estimates and uncertainty.

        Its forecasts and trajectories filter the newer data, and so go on from their end.

        Args:
            data: A path or a DataFrame with the whole of each series as it is now known, revisions included.
            **options: `interval` and those of `read_data`, where they are not as they were for the fit.

        Returns:
            A changed copy, with a note that says what the estimates are from.
        """
        raise KermackError(
            f"a fit by '{self.method}' cannot take newer data, as in the deterministic model the estimates "
            "alone settle the epidemic. Fit again, with all the data."
        )

    def _facts(self, folder: str) -> dict[str, Any]:
        """The content of a .fit file in that folder. `kermack.inference.saved.loading` reads it."""
        datasets = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        return {
            **{x: getattr(self, x) for x in parts.FINDINGS},
            "estimates": {name: asdict(x) for name, x in self.estimates.items()},
            "derived": {name: asdict(x) for name, x in self.derived.items()},
            "modes": [asdict(x) for x in self.modes],
            "model": parts.model_facts(self.model, folder),
            "data": parts.data_facts(self.observed),
            "unknowns": {x: self._plain.values[x] for x in self._plain.structure.unknowns},
            "draws_until": None
            if self.simulator
            else parts.draws_until(self.model, self._plain, self.observed),
            "uncertainty": parts.uncertainty_facts(self._uncertainty),
            "profiles": {name: {"values": x, "heights": y} for name, (x, y) in self.profiles().items()},
            **{key: x and {name: y.values for name, y in x.items()} for key, x in datasets.items()},
        }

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
            "log_likelihood_error": self.log_likelihood_error,
            "aic": self.aic,
            "observations": self.observed.count,
            **({} if self.fitted_count is None else {"observations_fitted": self.fitted_count}),
            "left_out": [asdict(x) for x in self.observed.left_out],
            "undetermined": self.undetermined,
            "converged": self.converged,
            "sampler": self.sampler,
            "divergences": self.divergences if self.sampler == "nuts" else None,
            "modes": [asdict(x) for x in self.modes],
            "data": self.data.attrs.get("how", ""),
            "settings": {
                x: y.isoformat() if isinstance(y, datetime.date) else y for x, y in self.settings.items()
            },
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{name}={x.value:.5g}" + ("" if np.isnan(x.lower) else f" ({x.lower:.4g} to {x.upper:.4g})")
            for name, x in (self.estimates | self.derived).items()
        )
        title = f"Fit of {self.model.title!r} by {self.method}"
        count = len(self.warnings)
        messages = f"; {count} {'warning' if count == 1 else 'warnings'}" if count else ""
        return f"<{title}: {shown}; log-likelihood {self.log_likelihood:.2f}{messages}>"


def _in_order(plain: Model, count: int, seed: int, given: Mapping[str, Array]) -> list[Array]:
    drawn = prior_draws(plain, count, seed, given)
    return [drawn[x] for x in plain.structure.unknowns]
