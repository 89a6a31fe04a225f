"""Data matched to a model's `observe` statements, with the interval that each count covers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.errors import KermackError, listing, recorded_warnings, time_text, warn
from kermack.inference.data.calendar import Calendar, period_begun, periods_later
from kermack.inference.data.columns import columns_of, require_possible, weekdays
from kermack.inference.data.differences import bridged
from kermack.inference.data.event_times import on_events
from kermack.inference.data.reporting_intervals import Interval, Rows, Windows, given_intervals
from kermack.inference.data.series import LeftOut as LeftOut
from kermack.inference.data.series import Series as Series
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.model.value_sets import Varying

if TYPE_CHECKING:
    import pandas as pd

#: New counts can rise for this long in early growth, and so pass for a running total.
_LONGEST_RISE = 20


@dataclass(frozen=True)
class Observed:
    """The data of a fit, matched to the model's `observe` statements.

    Attributes:
        series: Each observed series.
        frame: The data as `read_data` gives them, with times on the model's clock.
        notes: What was assumed, such as each reporting interval.
        warnings: What was warned of while the data were read and matched.
        left_out: The values that the fit does not use.
        calendar: How dates map to the model's times, if the data have dates.
        targets: Each target, as a series of one row.
    """

    series: tuple[Series, ...]
    frame: "pd.DataFrame"
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    calendar: Calendar | None = None
    targets: tuple[Series, ...] = ()

    @property
    def terms(self) -> tuple[Series, ...]:
        """All that a likelihood weighs: the series, and then the targets."""
        return (*self.series, *self.targets)

    @property
    def count(self) -> int:
        """The number of observations."""
        return sum(len(x.values) for x in self.terms)

    @property
    def last(self) -> float:
        """The time of the last one."""
        return max((float(x.times[-1]) for x in self.terms), default=self.frame.attrs.get("start_time", 0.0))


def _uses(model: Model, name: str, kind: str) -> bool:
    return any(x.startswith(kind) for x in names_in(*model.structure.measured[name].law.arguments))


def counts_new(model: Model, name: str) -> bool:
    return _uses(model, name, "new(")


def has_unknown_start(model: Model) -> bool:
    start = model.structure.start_time
    return start.op != "number" and Varying(model, list(model.structure.unknowns)).affects([start])


def own_data(model: Model) -> Path:
    source = model.structure.source
    return source.folder / f"{Path(source.name).stem}.csv"


def _source(model: Model, data: Any) -> Any:
    """A model's own data lie beside its file, under its name."""
    beside = own_data(model)
    if data is None and not beside.is_file():
        raise KermackError(f"no data were given, and there is no {beside.name} beside the model")
    named = (
        isinstance(data, str)
        and data in (beside.name, beside.stem)
        and not Path(data).exists()
        and beside.is_file()
    )
    return beside if data is None or named else data


def observed(model: Model, data: Any, interval: Interval = None, **reading: Any) -> Observed:
    """`reading` holds the options of `read_data`."""
    from kermack.formats.data.reading import read_data

    if model.structure.targets and not model.structure.observations:
        return _only_targets(model, data)
    if not model.structure.observations:
        raise KermackError(
            "the model observes nothing. Add, for each series: observe cases ~ poisson(mean = new(infection))"
        )
    given = given_intervals(model, interval)
    # Dates need a fixed point. Where the start itself is unknown, that is t = 0.
    anchored = (
        Model(replace(model.structure, run=None), model.settings) if has_unknown_start(model) else model
    )
    with recorded_warnings() as warnings:
        frame = read_data(_source(model, data), anchored, **reading)
        if reading.get("cumulative") is False:
            frame.attrs["cumulative"] = []
        totals = {name: np.array(x, dtype=float) for name, x in frame.attrs["totals"].items()}
        matched = _matched(model, frame, totals, given)
    return replace(matched, warnings=tuple(warnings), targets=target_series(model))


def target_series(model: Model) -> tuple[Series, ...]:
    """Each target as a row at its time. A constant one stands at the start."""
    found, structure = [], model.structure
    for name, target in structure.targets.items():
        (time,) = evaluate(structure.inline([target.time or structure.start_time]), model.values)
        length = float(counts_new(model, name))
        earliest = time if structure.at_equilibrium else time - length
        if not np.isfinite(time) or (earliest < model.start_time and not has_unknown_start(model)):
            raise target.span.error(
                f"this target needs the run at t = {time_text(earliest)}, but it starts at "
                f"{time_text(model.start_time)}",
                "A count of new(...) covers the one unit of time up to the target's." if length else "",
            )
        found.append(
            Series(name, np.array([time]), np.zeros(1), np.array([time - length]), ("the target",), length)
        )
    return tuple(found)


def _only_targets(model: Model, data: Any) -> Observed:
    import pandas as pd

    # The data of an earlier fit of this model are an empty frame.
    if data is not None and not (isinstance(data, pd.DataFrame) and data.empty):
        raise KermackError(
            "the model has targets but observes nothing, so it cannot use data. Add 'observe'."
        )
    return without_data(model, "No data were read: the model is fitted to its targets.")


def without_data(model: Model, how: str) -> Observed:
    import pandas as pd

    frame = pd.DataFrame({"time": np.zeros(0)})
    frame.attrs = {"how": how, "start_time": model.start_time}
    return Observed((), frame, (), targets=target_series(model))


def _matched(
    model: Model, frame: "pd.DataFrame", totals: Mapping[str, Array], given: Mapping[str, float | str]
) -> Observed:
    read, own_totals = frame, {x: y for x, y in totals.items() if x in model.structure.observations}
    frame = bridged(frame, own_totals, given)
    names = [name for name in model.structure.observations if frame[name].notna().any()]
    if not names:
        raise KermackError("the data hold no values of the observed series")
    for name in (x for x in model.structure.observations if x not in names):
        warn(f"the data hold no values of {name}")
    given = {**dict.fromkeys(frame.attrs.get("differenced", ()), "previous"), **given}
    if len(frame) == 1 and "counted_days" in frame.attrs:  # a line list tells what its one count covers
        days = frame.attrs["counted_days"]
        given = {**dict.fromkeys(names, days / frame.attrs["unit_days"] if days else 1.0), **given}
    notes: list[str] = []
    origin, period = float(frame["time"].iloc[0]), _period(model, frame, given, notes)
    frame, rows = _at_ends(model, frame, period)
    slots = np.searchsorted(rows.times, frame["time"].to_numpy(dtype=float))
    filled = {x: np.bincount(slots, frame[x].notna().to_numpy(), len(rows.times)) > 0 for x in names}
    windows = {}
    for name in (x for x in names if counts_new(model, x)):
        if name in frame.attrs.get("differenced", ()) and given[name] == "previous":
            known = ~np.isnan(totals.get(name, rows.times))
            windows[name] = rows.since_previous(name, np.flatnonzero(known))
        else:
            windows[name] = rows.windows(name, filled[name], given.get(name))
    if own_totals:
        notes.append(f"The totals of {listing(list(own_totals))} are differenced across blank rows too.")
    for said in dict.fromkeys(x.said for x in windows.values()):
        notes.append(
            f"Each value of {listing([x for x in windows if windows[x].said == said])} covers {said}."
        )
    shift = _assumed_start(model, rows, filled, windows, notes) if frame.attrs.get("start_assumed") else None
    calendar = rows.calendar
    if shift is not None:
        shift = origin - shift
        # The reader took the first row to be at the start.
        began = np.datetime64(frame.attrs["start"], "s") - np.timedelta64(
            round(shift * frame.attrs["unit_days"] * 86400), "s"
        )
        how = frame.attrs["how"].replace(
            f"{frame.attrs['start']} (assumed)", f"{str(began).removesuffix('T00:00:00')} (assumed)"
        )
        frame = _with_times(frame, frame["time"] + shift, start=None, start_assumed=False, how=how)
        calendar = calendar and replace(calendar, time=calendar.time + shift)
    if period:
        frame.attrs["at_ends"] = {"period": period, "start": frame.attrs.get("start")}
    found, left_out = [], _left_out_in_reading(frame)
    for name in names:
        own = windows.get(name)
        own = own and own._replace(since=own.since[slots] + (shift or 0))
        series = _series(model, frame, name, own, columns_of(model, name, read, totals), notes)
        series, observation = on_events(model, series, notes), model.structure.observations[name]
        for symbol, column in observation.columns.items():
            blank = np.isnan(series.columns[symbol])
            if blank.all():
                raise KermackError(f"no row has a value of both {name} and {column}")
            left_out += series.leave_out(blank, f"{column} is blank there", f"Fill in {column} to use it.")
            series = series.without(blank)
        series = replace(
            series, columns={**series.columns, **weekdays(observation, calendar, series.times, series.since)}
        )
        partial = _before_start(model, series)
        left_out += series.leave_out(
            partial,
            f"its interval begins before the run starts at {time_text(model.start_time)}",
            "Start the run earlier to use it.",
        )
        found += [] if partial.all() else [series.without(partial)]
    if not found:
        raise KermackError("every value of the data counts from before the run starts. Start it earlier.")
    # Read again, a difference would be taken to be from the row just before.
    for name in own_totals:
        frame[name] = read[name]
    return Observed(tuple(found), frame, tuple(notes), left_out=tuple(left_out), calendar=calendar)


def _left_out_in_reading(frame: "pd.DataFrame") -> list[LeftOut]:
    """The patients that no count holds, each at the time of the count that would have held it."""
    times = dict(zip(frame.attrs["rows"], frame["time"], strict=True))
    return [
        LeftOut(x["series"], x["row"], times.get(x["count"]), x["value"], x["reason"])
        for x in frame.attrs.get("left_out", ())
    ]


def _dates(frame: "pd.DataFrame") -> NDArray[np.datetime64] | None:
    dated = "date" in frame and frame.attrs.get("unit_days")
    return frame["date"].to_numpy().astype("datetime64[s]") if dated else None


def _moved_already(frame: "pd.DataFrame") -> str:
    """The period at whose ends the times stand, in the data of an earlier fit."""
    earlier = frame.attrs.get("at_ends")
    return earlier["period"] if earlier and earlier["start"] == frame.attrs.get("start") else ""


def implied_period(model: Model, dates: NDArray[np.datetime64], given: Collection[str]) -> str:
    """The period that counts dated on first days cover, unless their intervals are `given`."""
    counting = [x for x in model.structure.observations if counts_new(model, x) or _uses(model, x, "total(")]
    inferred = counting and all(counts_new(model, x) and x not in given for x in counting)
    return period_begun(dates) if inferred else ""


def _period(model: Model, frame: "pd.DataFrame", given: Mapping[str, float | str], notes: list[str]) -> str:
    """The period that each row counts the events of, if its date is the first day of one."""
    names, dates = list(model.structure.observations), _dates(frame)
    counting = [x for x in names if counts_new(model, x) or _uses(model, x, "total(")]
    if dates is None or not counting:
        return _moved_already(frame)
    period, dates = _moved_already(frame) or frame.attrs.get("period") or "", np.unique(dates)
    if not period and (period := implied_period(model, dates, given)):
        notes.append(
            f"Each date is taken to name the {period} that it begins. If it ends the {period} before, "
            "give interval='previous' (--interval previous)."
        )
    if period:
        notes.append(f"Each row is taken to count up to the end of its {period}.")
    return period


def _at_ends(model: Model, frame: "pd.DataFrame", period: str) -> tuple["pd.DataFrame", Rows]:
    """The data with each row at the end of its period, and their distinct times."""
    dates, unit_days = _dates(frame), frame.attrs.get("unit_days") or 1.0
    moved, decimal_years = bool(_moved_already(frame)), False
    if dates is not None:
        firsts, dates = dates, periods_later(dates, period, 1) if period else dates
        stated = dates if moved else firsts
        years = stated.astype("datetime64[Y]")
        decimal_years = bool(((stated == years) & (frame["time"] == years.astype(int) + 1970)).all())
        if period and not moved:
            days = (dates - firsts) / np.timedelta64(1, "D")
            frame = _with_times(
                frame, frame["time"] + (1.0 if decimal_years and period == "year" else days / unit_days)
            )
    times, rows = np.unique(frame["time"].to_numpy(dtype=float), return_index=True)
    unit = model.time_unit or ("day" if dates is not None and unit_days == 1 else "")
    if dates is None:
        return frame, Rows(times, None, None, model.start_time, unit)
    calendar = Calendar(float(times[-1]), dates[-1], unit_days, period, decimal_years)
    return frame, Rows(times, dates[rows], calendar, model.start_time, unit)


def _with_times(frame: "pd.DataFrame", times: "pd.Series[float]", **facts: Any) -> "pd.DataFrame":
    moved = frame.assign(time=times)
    moved.attrs = dict(frame.attrs)
    moved.attrs.update(facts, times=times.tolist())
    return moved


def _assumed_start(
    model: Model,
    rows: Rows,
    filled: Mapping[str, NDArray[np.bool_]],
    windows: Mapping[str, Windows],
    notes: list[str],
) -> float:
    """The time among the rows at which the run starts, where nobody gave its date."""
    firsts = {name: int(x.argmax()) for name, x in filled.items()}
    row = min(firsts.values())
    first = float(rows.times[row])
    if has_unknown_start(model):
        notes.append("The first value is taken to be at t = 0.")
        return first
    opening = [float(x.since[firsts[name]]) for name, x in windows.items()]
    start = min(
        [first, *opening, *([float(rows.periods().since[row])] if rows.period and not opening else [])]
    )
    moment = "one reporting interval before the first value" if start < first else "at the first value"
    notes.append(
        f"The run is taken to start {moment}. If it starts earlier, give its date as start= (--start)."
    )
    return start


def _before_start(model: Model, series: Series) -> NDArray[np.bool_]:
    """The values that count events from before the run starts. A 0 at the start itself is true of any run."""
    start = -np.inf if has_unknown_start(model) or model.structure.at_equilibrium else model.start_time
    early = series.since < start - 1e-9 * series.interval
    return np.asarray(early & ((series.times > start) | (series.values != 0)))


def _series(
    model: Model,
    frame: "pd.DataFrame",
    name: str,
    windows: Windows | None,
    columns: Mapping[str, Array],
    notes: list[str],
) -> Series:
    times, values = (frame[x].to_numpy(dtype=float) for x in ("time", name))
    places = tuple(frame.attrs.get("rows") or (f"row {k + 1}" for k in range(len(times))))
    since, length, months, _, from_ends = windows or Windows(times, 0.0, 0, "")
    series = Series(name, times, values, since, places, length, months, from_ends, columns).without(
        np.isnan(values)
    )
    times, values, places = series.times, series.values, series.places
    observation = model.structure.observations[name]
    if not has_unknown_start(model) and times[0] < model.start_time:
        raise KermackError(
            f"{places[0]} of {name} is at t = {time_text(times[0])}, before the run starts at "
            f"{time_text(model.start_time)}. Start the run earlier, or leave those rows out."
        )
    require_possible(observation, name, values, series.columns, places)
    if OBSERVATION_LAWS[observation.law.name].counts and (values % 1).any():
        notes.append(
            f"Some counts of {name} are not whole numbers, so its likelihood is continued between them."
        )
    if windows and name in frame.attrs.get("cumulative", ()) and len(values) > _LONGEST_RISE:
        warn(
            f"{name} looks like a running total, but the model observes new events. To fit its "
            "differences, give cumulative=True (--cumulative)."
        )
    return series
