"""Forecasts that carry the uncertainty of the parameters and of the observations."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, warn
from kermack.inference.laws import DISTRIBUTIONS
from kermack.inference.results import Fit
from kermack.inference.series import Series, counts_new
from kermack.language.reader import read_structure
from kermack.model.expression import names_in
from kermack.model.model import Model, require_model
from kermack.model.operations import Array
from kermack.model.settings import finite_number, settable_name
from kermack.simulation.dataset import provenance, time_coordinate
from kermack.simulation.request import check_memory, checked_seed, checked_times, whole_number

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def spacing(fit: Fit) -> float:
    """The usual time between two rows of the data."""
    times = fit.data["time"].to_numpy()
    return (
        float(np.median(np.diff(times))) if len(times) > 1 else float(times[0] - fit.model.start_time) or 1.0
    )


def dates_of(fit: Fit, times: Array) -> Any:
    """The dates of model times, if the data had dates."""
    frame = fit.data
    if "date" not in frame or not frame.attrs.get("unit_days"):
        return None
    seconds = np.round((times - frame["time"].iloc[0]) * frame.attrs["unit_days"] * 86400)
    return frame["date"].to_numpy()[0].astype("datetime64[s]") + seconds.astype("timedelta64[s]")


def times_ahead(fit: Fit, until: float | None = None) -> Array:
    """On from the data at their spacing: to `until`, or to the end of the model's run, or for a third as
    long again."""
    last, step, run = fit.observed.last, spacing(fit), fit.model.run
    if until is None:
        until = (
            run[1] if run and run[1] >= last + step else last + max(step, (last - fit.model.start_time) / 3)
        )
    count = int((finite_number("until", until) - last) / step + 1e-9)
    if not 1 <= count <= 100_000:
        raise KermackError(
            f"a forecast must end 1 to 100,000 intervals of {step:g} after the data do, at {last:g}"
        )
    return last + step * np.arange(1.0, count + 1)


def _changed(fit: Fit, changes: Mapping[str, Any]) -> Model:
    """The fitted model with an event at the end of the data."""
    model, structure = fit.model, fit.model.structure
    used = set(
        names_in(
            *structure.dynamic,
            *structure.inline(x for item in structure.observations.values() for x in item.law.arguments),
        )
    )
    used |= set(
        names_in(
            *(structure.definitions[x] for x in structure.parameters),
            *(x.stay.mean for x in structure.flows if x.stay),
        )
    )
    settings = []
    for given, value in changes.items():
        name = settable_name(structure, given)
        if used.union(structure.states).isdisjoint(
            structure.elements(name) if name in structure.families else [name]
        ):
            raise KermackError(
                f"changing {name} after the data would do nothing. To change it from the start, give a "
                "model as the scenario."
            )
        formula = value if isinstance(value, str) else json.dumps(np.asarray(value, dtype=float).tolist())
        settings.append(f"{name} = {' '.join(formula.split())}")
    # The last observation is of the state before the event.
    moment = fit.observed.last + 1e-9 * max(abs(fit.observed.last), spacing(fit))
    source = replace(structure.source, text=f"{model.text}\nat {moment!r}: {', '.join(settings)}\n")
    return Model(read_structure(source, model.settings), model.settings) if settings else model


def predictive(
    fit: Fit, model: Model, series: tuple[Series, ...], draws: int, seed: int
) -> dict[str, tuple[Array, Array]]:
    """For each series, possible reports and their means, over (draw, time)."""
    predicted = fit.predictions(model, replace(fit.observed, series=series), draws, seed)
    random, found = np.random.default_rng([seed, 1]), {}
    for name, arguments in zip((x.name for x in series), predicted, strict=True):
        observation = model.structure.observations[name]
        law = DISTRIBUTIONS[observation.law.name]
        with np.errstate(all="ignore"):
            sound = ~np.isnan(law.log_density(np.zeros(1), *arguments)).any(axis=1)
        if not sound.any():
            raise observation.span.error("at the times of the forecast, this is no distribution")
        if not sound.all():
            warn(
                f"{(~sound).sum()} of {draws} draws of {name} could not be followed, and others stand in "
                "for them"
            )
        rows = np.where(sound, np.arange(draws), random.choice(np.flatnonzero(sound), draws))
        arguments = [x[rows] for x in arguments]
        found[name] = law.sample(random, *arguments), law.moments(*arguments)[0]
    return found


def forecast(
    fit: Fit,
    times: ArrayLike | None = None,
    *,
    scenario: Model | Mapping[str, Any] | None = None,
    draws: int = 1000,
    quantiles: Sequence[float] | None = QUANTILES,
    seed: int | None = None,
) -> "xr.Dataset":
    """What will be reported, with the uncertainty of the estimates and the scatter of the reports.

    Args:
        times: By default, on from the data at their spacing. A count of `new(...)` covers one usual interval.
        scenario: Values that change when the data end, each a number or a formula such as "beta / 2". Or
            another model with the same unknowns, which is run from its start with the fitted values.
        quantiles: With None, the result holds every draw.

    Returns:
        For each series, its reports over (quantile, time); and as `expected_NAME` their mean, whose spread
        is that of the estimates alone.
    """
    import xarray as xr

    if not isinstance(fit, Fit):
        raise KermackError("forecast takes the result of fit")
    model = (
        fit.model
        if scenario is None
        else _changed(fit, scenario)
        if isinstance(scenario, Mapping)
        else scenario
    )
    require_model(model)
    model = model.with_values({name: x.value for name, x in fit.estimates.items()})
    grid = times_ahead(fit) if times is None else checked_times(model, times)
    seed, draws = checked_seed(seed), whole_number("draws", draws, 2)
    check_memory(8.0 * draws * len(grid) * len(model.structure.observations), "Ask for fewer draws or times.")
    lengths = {x.name: x.interval for x in fit.observed.series}
    windows = {
        name: (lengths.get(name) or spacing(fit)) * counts_new(model, name)
        for name in model.structure.observations
    }
    series = tuple(
        Series(name, grid, np.zeros(len(grid)), grid - length, (), length) for name, length in windows.items()
    )
    variables: dict[str, Array] = {}
    for name, (reports, means) in predictive(fit, model, series, draws, seed).items():
        variables |= {name: reports, f"expected_{name}": means}
    axis = "draw" if quantiles is None else "quantile"
    coordinates: dict[str, Any] = {
        "time": time_coordinate(model, grid),
        axis: np.arange(draws) if quantiles is None else _checked(quantiles),
    }
    if (dates := dates_of(fit, grid)) is not None:
        coordinates["date"] = "time", dates
    if quantiles is not None:
        variables = {name: np.quantile(x, coordinates[axis], axis=0) for name, x in variables.items()}
    return xr.Dataset(
        {name: ((axis, "time"), x) for name, x in variables.items()},
        coordinates,
        {**provenance(model), "seed": seed, "draws": draws},
    )


def _checked(quantiles: Sequence[float]) -> Array:
    shares = np.array([finite_number("a quantile", x) for x in np.ravel(quantiles)])
    if not shares.size or shares.min() < 0 or shares.max() > 1:
        raise KermackError(f"quantiles must be from 0 to 1, not {quantiles!r}")
    return shares
