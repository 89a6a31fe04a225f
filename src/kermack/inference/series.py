"""Data matched to a model's `observe` statements, with the interval that each count covers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import KermackError, unknown, warn
from kermack.inference.laws import DISTRIBUTIONS
from kermack.model.expression import names_in
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.model.settings import finite_number
from kermack.model.value_sets import Varying

if TYPE_CHECKING:
    import pandas as pd

#: The length of a reporting interval, or "previous" for all the time since the row before; or one for each
#: series.
Interval = float | str | Mapping[str, float | str] | None
#: Months differ by this much.
_SLACK = 0.12


@dataclass(frozen=True)
class Series:
    """The values of one series that are not missing."""

    name: str
    times: Array
    values: Array
    #: Where each value's interval begins. Without `new`, that is its own time.
    since: Array
    #: Where each value stands in the data, for messages.
    places: tuple[str, ...]
    #: The usual length of an interval.
    interval: float


@dataclass(frozen=True)
class Observed:
    series: tuple[Series, ...]
    #: As `read_data` gives it, with times on the model's clock.
    frame: "pd.DataFrame"
    notes: tuple[str, ...]

    @property
    def count(self) -> int:
        return sum(len(x.values) for x in self.series)

    @property
    def last(self) -> float:
        return max(float(x.times[-1]) for x in self.series)


def counts_new(model: Model, name: str) -> bool:
    return any(x.startswith("new(") for x in names_in(*model.structure.observations[name].law.arguments))


def has_unknown_start(model: Model) -> bool:
    start = model.structure.start_time
    return start.op != "number" and Varying(model, list(model.structure.unknowns)).affects([start])


def interval_starts(
    name: str, times: Array, start: float, interval: float | str | None
) -> tuple[Array, float]:
    """Where the interval of each row begins, and its usual length. A row that is absent leaves a gap."""
    if interval is not None and interval != "previous":
        if finite_number("interval", interval) <= 0:
            raise KermackError(f"interval must be positive, not {interval!r}")
        return times - float(interval), float(interval)
    gaps = np.diff(times) if len(times) > 1 else times - start
    if not gaps.size or gaps.min() <= 0:
        raise KermackError(
            f"one row does not show how long a reporting interval of {name} is. Give interval= (--interval)."
        )
    if interval == "previous":
        return np.append(times[0] - gaps[0], times[:-1]), float(np.median(gaps))
    usual = float(np.median(gaps[gaps <= (1 + _SLACK) * gaps.min()]))
    multiples = np.round(gaps / usual)
    if (abs(gaps - multiples * usual) > _SLACK * usual).any() or (multiples == 1).mean() < 0.5:
        raise KermackError(
            f"the rows of {name} are unevenly spaced ({gaps.min():g} to {gaps.max():g} apart), so it is "
            "unclear what each "
            "count covers. Give interval= (--interval): a length, or 'previous' for the time since the "
            "row before."
        )
    since = times - usual
    since[1:] = np.where(multiples == 1, times[:-1], since[1:]) if len(times) > 1 else ()
    return since, usual


def _source(model: Model, data: Any) -> Any:
    """A model's own data lie beside its file, under its name."""
    source = model.structure.source
    beside = source.folder / f"{Path(source.name).stem}.csv"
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

    structure = model.structure
    if not structure.observations:
        raise KermackError(
            "the model observes nothing. Add, for each series: observe cases ~ poisson(mean = new(infection))"
        )
    for name in interval if isinstance(interval, Mapping) else ():
        if name not in structure.observations:
            raise unknown("series", name, structure.observations)
    # Dates need a fixed point. Where the start itself is unknown, that is t = 0.
    floating = has_unknown_start(model)
    anchored = Model(replace(structure, run=None), model.settings) if floating else model
    frame = read_data(_source(model, data), anchored, **reading)
    notes = []
    if (
        frame.attrs.get("period")
        and "date" in frame
        and not frame.attrs.get("start_assumed")
        and _counts_events(model)
    ):
        frame = _at_period_ends(frame)
        notes.append(f"Each row is taken to count up to the end of its {frame.attrs['period']}.")
    times = frame["time"].to_numpy(dtype=float)
    lengths = {
        name: interval.get(name) if isinstance(interval, Mapping) else interval
        for name in structure.observations
    }
    lengths |= {
        name: "previous" for name in frame.attrs.get("differenced", ()) if lengths.get(name, 0) is None
    }
    windows = {
        name: interval_starts(name, times, model.start_time, length)
        for name, length in lengths.items()
        if counts_new(model, name)
    }
    if frame.attrs.get("start_assumed"):
        first = int(frame[list(structure.observations)].notna().any(axis=1).to_numpy().argmax())
        lead = (
            0.0
            if floating
            else max((float(times[first] - since[first]) for since, _ in windows.values()), default=0.0)
        )
        shift = lead - float(times[first] - times[0])
        frame, windows = (
            _shifted(frame, shift),
            {name: (since + shift, usual) for name, (since, usual) in windows.items()},
        )
        moment = "one reporting interval before the first value" if lead else "at the first value"
        notes.append(
            "The first value is taken to be at t = 0."
            if floating
            else f"The run is taken to start {moment}. If it starts earlier, give its date as start= "
            "(--start)."
        )
    found = [
        _series(model, frame, name, windows.get(name), lengths[name] is None, notes)
        for name in structure.observations
    ]
    if not any(x.values.size for x in found):
        raise KermackError("the data hold no values of the observed series")
    for series in (x for x in found if not x.values.size):
        warn(f"the data hold no values of {series.name}")
    return Observed(tuple(x for x in found if x.values.size), frame, tuple(notes))


def _counts_events(model: Model) -> bool:
    arguments = (x for item in model.structure.observations.values() for x in item.law.arguments)
    return any(name.startswith(("new(", "total(")) for name in names_in(*arguments))


def _at_period_ends(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Weeks and months are dated by their first day."""
    import pandas as pd

    length = {"week": pd.DateOffset(weeks=1), "month": pd.DateOffset(months=1)}.get(
        frame.attrs["period"], pd.DateOffset(months=3)
    )
    dates = pd.DatetimeIndex(frame["date"])
    days = (dates + length - dates).days.to_numpy()
    moved = frame.assign(time=frame["time"] + days / frame.attrs["unit_days"])
    moved.attrs = dict(frame.attrs)
    return moved


def _shifted(frame: "pd.DataFrame", shift: float) -> "pd.DataFrame":
    moved = frame.assign(time=frame["time"] + shift)
    moved.attrs = {**frame.attrs, "start": None, "start_assumed": False}
    return moved


def _series(
    model: Model,
    frame: "pd.DataFrame",
    name: str,
    window: tuple[Array, float] | None,
    inferred: bool,
    notes: list[str],
) -> Series:
    observation, times, values = (
        model.structure.observations[name],
        frame["time"].to_numpy(dtype=float),
        frame[name].to_numpy(dtype=float),
    )
    places = frame.attrs.get("rows") or [f"row {k + 1}" for k in range(len(times))]
    since, usual = window or (times, 0.0)
    kept, start = ~np.isnan(values), model.start_time
    floating = has_unknown_start(model)
    if not floating and (early := kept & (times < start)).any():
        raise KermackError(
            f"{places[early.argmax()]} of {name} is at t = {times[early][0]:g}, before the run starts at "
            f"{start:g}. "
            "Start the run earlier, or leave those rows out."
        )
    if DISTRIBUTIONS[observation.law.name].counts:
        if (negative := kept & (values < 0)).any():
            raise KermackError(
                f"{places[negative.argmax()]} of {name} is {values[negative][0]:g}, but a "
                f"{observation.law.name} count cannot be "
                "negative. Correct it, leave it empty, or observe the running total."
            )
        if (values[kept] % 1).any():
            notes.append(
                f"Some counts of {name} are not whole numbers, so its likelihood is continued between them."
            )
    if window is not None:
        if (
            not floating
            and (partial := kept & (since < start - 1e-9 * usual) & ((times > start) | (values != 0))).any()
        ):
            warn(
                f"{places[partial.argmax()]} of {name} counts from before the run starts at {start:g}, so "
                "it is left out"
            )
            kept &= ~partial
        if inferred and kept.sum() > 3 and np.diff(times[kept]).min() > 1.5 * usual:
            raise KermackError(
                f"{name} has no values in adjacent rows, so it is unclear whether each covers one row or "
                "several. Give interval= (--interval)."
            )
        if name in frame.attrs.get("cumulative", ()) and kept.sum() > 20:
            warn(
                f"{name} looks like a running total, but the model observes new events. Use total(...), "
                "or cumulative=True (--cumulative)."
            )
    elif any(x.startswith("total(") for x in names_in(*observation.law.arguments)):
        notes.append(
            f"{name} is a running total, whose errors are not independent, so the intervals are too narrow."
        )
        if (falls := np.flatnonzero(kept)[1:][np.diff(values[kept]) < 0]).size:
            notes.append(
                f"That total falls {len(falls)} time{'s' * (len(falls) > 1)}, first at {places[falls[0]]}."
            )
    return Series(
        name,
        times[kept],
        values[kept],
        since[kept],
        tuple(x for x, used in zip(places, kept, strict=True) if used),
        usual,
    )
