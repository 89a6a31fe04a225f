"""Forecasts that carry the uncertainty of the parameters and of the observations."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, recorded_warnings, time_text, warn
from kermack.formats.data.reports.vintages import UNEVEN, usual_gap
from kermack.inference.data.calendar import PERIODS, ends_month, monthly
from kermack.inference.data.columns import columns_ahead, weekdays
from kermack.inference.data.observed import Observed, Series, counts_new
from kermack.inference.scenarios import changed_at, warn_if_same
from kermack.model.model import Model, require_model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.simulation.request import checked_times
from kermack.simulation.results.dataset import provenance, time_coordinate
from kermack.validation import check_memory, checked_seed, finite_number, whole_number

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MONTH_DAYS = 365.25 / 12
_MOST_INTERVALS = 100_000


@runtime_checkable
class Fitted(Protocol):
    """What a forecast needs of a `Fit`."""

    method: str

    @property
    def simulator(self) -> str | None: ...

    model: Model
    observed: Observed
    warnings: list[str]

    def predictions(self, model: Model, observed: Observed, count: int, seed: int) -> list[list[Array]]: ...


def _series(fit: Fitted, name: str | None) -> Sequence[Series]:
    """The series of this name, if it has the values to show a schedule; or else all."""
    own = [x for x in fit.observed.series if x.name == name and (x.interval or x.times[-1] > x.times[0])]
    return own or fit.observed.series


def _uneven(series: Series) -> bool:
    """Whether its counts cover intervals of different lengths, as after a missing running total."""
    lengths = series.times - series.since
    return bool(series.interval and np.ptp(lengths) > 2 * UNEVEN * lengths.max())


def spacing(fit: Fitted, name: str | None = None) -> float:
    """The usual time between two values of a series: by default, of that which is reported most often."""
    if not (series := _series(fit, name)):
        if fit.model.structure.observations:  # draws from the prior, without data
            return 1.0
        raise KermackError(
            "this fit has only targets, so there are no reports to forecast. For the course of any formula, "
            "use fit.trajectories."
        )
    gaps = [
        float(usual_gap(x.times - x.since if _uneven(x) else np.diff(np.unique(x.times))))
        for x in series
        if x.times[-1] > x.times[0]
    ]
    return min(gaps or [series[0].interval or float(series[0].times[0] - fit.model.start_time) or 1.0])


def _dates(fit: Fitted, name: str | None) -> Any:
    frame = fit.observed.frame
    own = [x.name for x in _series(fit, name)] == [name] and len(fit.observed.series) > 1
    return np.unique(frame["date"][frame[name].notna()] if own else frame["date"])


def _months_apart(fit: Fitted, name: str | None = None) -> int:
    """The spacing in calendar months, or 0 if the rows do not go by the month."""
    calendar = fit.observed.calendar
    if calendar is None:
        return 0
    if not (PERIODS[calendar.period][0] if calendar.period else monthly(_dates(fit, name))):
        return 0
    return max(1, round(spacing(fit, name) * calendar.unit_days / _MONTH_DAYS))


def dates_of(fit: Fitted, times: Array) -> Any:
    """The dates of model times, if the data had dates. A week or a month has that of its first day."""
    calendar = fit.observed.calendar
    return calendar and calendar.labels(times)


def times_ahead(
    fit: Fitted, until: float | None = None, horizons: int | None = None, name: str | None = None
) -> Array:
    """On from the data at their spacing: for so many `horizons`, or to `until`, or to the end of the model's
    run, or for a third as long again. With a `name`, it is the schedule of that series."""
    step, run = spacing(fit, name), fit.model.run
    last = max((float(x.times[-1]) for x in _series(fit, name)), default=fit.model.start_time)
    calendar, months = fit.observed.calendar, _months_apart(fit, name)

    def ahead(count: int) -> Array:
        numbers = np.arange(1, count + 1)
        if not (calendar and months):
            return last + step * numbers
        from_ends = bool(ends_month(_dates(fit, name)).all())
        return calendar.later(np.full(count, last), months * numbers, from_ends=from_ends)

    if horizons is not None:
        return ahead(whole_number("horizons", horizons, most=_MOST_INTERVALS))
    first = float(ahead(1)[0])
    if until is None:
        until = run[1] if run and run[1] >= first else max(first, last + (last - fit.model.start_time) / 3)
    count = (finite_number("until", until) - last) / step
    times = ahead(int(np.clip(1.2 * count, 0, _MOST_INTERVALS)) + 1)
    # In a model that counts in months or years, a whole number of them may fall short of the day by a little.
    slack = 1.5 / calendar.unit_days if calendar and months and calendar.unit_days >= 28 else 1e-9 * step
    times = times[times <= until + slack]
    if not 1 <= len(times) <= _MOST_INTERVALS:
        raise KermackError(
            f"a forecast must end 1 to {_MOST_INTERVALS:,} intervals of {step:g} after the data do, "
            f"at {time_text(last)}"
        )
    return times


def times_through(fit: Fitted, day: datetime.date) -> Array:
    """On from the data at their spacing, to the last row that would be dated on this day or before."""
    if (calendar := fit.observed.calendar) is None:
        raise KermackError("the data of this fit have no dates, so the forecast must end at a time")
    end = np.datetime64(day) + np.timedelta64(1, "D")
    first = calendar.labels(times_ahead(fit, horizons=1))[0]
    if first >= end:
        raise KermackError(f"the first report to forecast is of {first.astype('datetime64[D]')}, after {day}")
    count = float((end - first) / np.timedelta64(1, "D")) / calendar.unit_days / spacing(fit)
    times = times_ahead(fit, horizons=int(1.2 * count) + 2)
    return np.asarray(times[calendar.labels(times) < end])


def _asked(fit: Fitted, model: Model, name: str, times: Array, columns: Mapping[str, Array]) -> Series:
    """A series to predict."""
    series, observation = _with_intervals(fit, model, name, times), model.structure.observations[name]
    own = {x: columns[x] for x in observation.columns}
    return replace(series, columns=own | weekdays(observation, fit.observed.calendar, times, series.since))


def _with_intervals(fit: Fitted, model: Model, name: str, times: Array) -> Series:
    """Each count covers one reporting interval of its series."""
    asked, calendar = Series(name, times, np.zeros(len(times)), times, (), 0.0), fit.observed.calendar
    if not counts_new(model, name):
        return asked
    step = float(np.diff(times).min()) if len(times) > 1 and not fit.observed.series else spacing(fit)
    usual = replace(asked, interval=step, months=_months_apart(fit))
    own = next((x for x in fit.observed.series if x.name == name and x.interval), usual)
    own = replace(own, interval=spacing(fit, name)) if _uneven(own) and not own.months else own
    since = times - own.interval
    if calendar and own.months:
        since = calendar.later(times, -own.months, from_ends=own.from_ends)
    return replace(asked, since=since, interval=own.interval, months=own.months)


def _coverage(series: Series) -> dict[str, Any]:
    if series.months:
        return {"interval": f"{series.months} calendar month{'s' if series.months > 1 else ''}"}
    return {"interval": series.interval} if series.interval else {}


def predictive(
    fit: Fitted, model: Model, series: tuple[Series, ...], draws: int, seed: int
) -> dict[str, tuple[Array, Array]]:
    """For each series, possible reports and their means, over (draw, time)."""
    predicted = fit.predictions(model, replace(fit.observed, series=series), draws, seed)
    random, found = np.random.default_rng([seed, 1]), {}
    for name, arguments in zip((x.name for x in series), predicted, strict=True):
        observation = model.structure.observations[name]
        law = OBSERVATION_LAWS[observation.law.name]
        sound = law.defined(*arguments).all(axis=1)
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
    fit: Fitted,
    times: ArrayLike | None = None,
    *,
    horizons: int | None = None,
    scenario: Model | Mapping[str, Any] | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    draws: int = 1000,
    quantiles: Sequence[float] | None = QUANTILES,
    seed: int | None = None,
) -> "xr.Dataset":
    """What will be reported, with the uncertainty of the estimates and the scatter of the reports.

    Args:
        fit: The result of `fit`. This function is also its method `forecast`.
        times: By default, on from the data at their spacing. A count of `new(...)` covers one reporting
            interval of its series, up to that time.
        horizons: In place of `times`, the number of reporting periods to forecast after the data end.
        scenario: Values that change when the data end, each a number or a formula such as "beta / 2". Or
            another model with the same unknowns, which is run from its start with the fitted values.
        data: For each column that the model reads with `data(...)`, one number or one for each time. Without
            it, a time that the data do not give takes the column's last value, with a warning.
        draws: How many possible futures are drawn.
        quantiles: With None, the result holds every draw.
        seed: Without one, a seed is drawn, and kept in `attrs["seed"]`.

    Returns:
        For each series, its reports over (quantile, time); and as `expected_NAME` their mean, whose spread
        is that of the estimates alone. `attrs["warnings"]` holds those of the fit and of the forecast, one
        on each line. They are issued again, and a coordinate `warnings` carries them into a table.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"))
        >>> ahead = fit.forecast([15, 16], quantiles=[0.1, 0.5, 0.9], seed=1)
        >>> dict(ahead.sizes)
        {'quantile': 3, 'time': 2}
    """
    import xarray as xr

    if not isinstance(fit, Fitted):
        raise KermackError("forecast takes the result of fit")
    if times is not None and horizons is not None:
        raise KermackError("give a forecast either times or horizons, not both")
    with recorded_warnings() as messages:
        for message in fit.warnings:
            warn(message)
        # The last observation is of the state before the change.
        step, last = (
            spacing(fit),
            max((float(x.times[-1]) for x in fit.observed.series), default=fit.model.start_time),
        )
        moment = last + 1e-9 * max(abs(last), step)
        model = changed_at(fit.model, scenario, moment) if isinstance(scenario, Mapping) else scenario
        model = fit.model if model is None else model
        require_model(model)
        model = model.with_values({name: fit.model.values[name] for name in fit.model.structure.unknowns})
        grid = times_ahead(fit, horizons=horizons) if times is None else checked_times(model, times)
        seed, draws = checked_seed(seed), whole_number("draws", draws, 2)
        check_memory(
            8.0 * draws * len(grid) * len(model.structure.observations), "Ask for fewer draws or times."
        )
        columns = columns_ahead(model, fit.observed.frame, grid, data)
        series = tuple(_asked(fit, model, name, grid, columns) for name in model.structure.observations)
        predicted = predictive(fit, model, series, draws, seed)
        # The deterministic model cannot show what a change does to the noise.
        noisy = fit.simulator and model.structure.noises
        if isinstance(scenario, Mapping) and scenario and grid[-1] > moment and not noisy:
            warn_if_same(fit.model, model, series)
    variables: dict[str, Array] = {}
    described: dict[str, dict[str, Any]] = {}
    origin = _origin(fit)
    for each in series:
        own = _origin(fit, each.name) if spacing(fit, each.name) > (1 + UNEVEN) * step else {}
        for name, values in zip((each.name, f"expected_{each.name}"), predicted[each.name], strict=True):
            variables[name], described[name] = values, _coverage(each) | own
    axis = "draw" if quantiles is None else "quantile"
    coordinates: dict[str, Any] = {
        "time": time_coordinate(model, grid),
        axis: np.arange(draws) if quantiles is None else checked_quantiles(quantiles),
    }
    if (dates := dates_of(fit, grid)) is not None:
        coordinates["date"] = "time", dates
    if messages:
        coordinates["warnings_" if "warnings" in variables else "warnings"] = " | ".join(
            " ".join(x.split()) for x in messages
        )
    if quantiles is not None:
        variables = {name: np.quantile(x, coordinates[axis], axis=0) for name, x in variables.items()}
    return xr.Dataset(
        {name: ((axis, "time"), x, described[name]) for name, x in variables.items()},
        coordinates,
        {
            **provenance(model),
            **origin,
            "seed": seed,
            "draws": draws,
            "warnings": "\n".join(messages),
        },
    )


def _origin(fit: Fitted, name: str | None = None) -> dict[str, Any]:
    """The first report after the data, from which horizons count."""
    step, calendar = spacing(fit, name), fit.observed.calendar
    first = times_ahead(fit, horizons=1, name=name)
    period = (calendar and calendar.period) or fit.observed.frame.attrs.get("period") or ""
    dated = {"first_date": str(calendar.labels(first)[0]), "period": period} if calendar else {}
    return {"spacing": step, "first_ahead": float(first[0]), **dated}


def checked_quantiles(quantiles: Sequence[float]) -> Array:
    shares = np.array([finite_number("a quantile", x) for x in np.ravel(quantiles)])
    if not shares.size or shares.min() < 0 or shares.max() > 1:
        raise KermackError(f"quantiles must be from 0 to 1, not {quantiles!r}")
    return shares
