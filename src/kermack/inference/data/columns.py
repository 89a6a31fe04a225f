"""What an observation reads from its own row: columns of the data, and the day of the week."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, unknown, warn
from kermack.inference.data.calendar import Calendar
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.model.settings import match_name
from kermack.model.structure import WEEKDAY, Observation

if TYPE_CHECKING:
    import pandas as pd


def columns_of(
    model: Model, name: str, frame: "pd.DataFrame", totals: Mapping[str, Array]
) -> dict[str, Array]:
    """For each row of the frame. `totals` are the running totals that have blanks.

    Where both were running totals, a column's difference spans the same rows as that of its series.
    """
    found, differenced = {}, frame.attrs.get("differenced", ())
    for symbol, column in model.structure.observations[name].columns.items():
        found[symbol] = values = frame[column].to_numpy(dtype=float, copy=True)
        if column in differenced and len(values) > 2 and not np.nan_to_num(values).any():
            warn(
                f"{column} was differenced as a running total, which leaves only zeros. To keep it as it is, "
                f"name the running totals: cumulative=[{name.partition('[')[0]!r}]"
            )
        if column in differenced and name in totals:
            known = np.flatnonzero(~np.isnan(totals[name]))
            values[known[1:]] = np.diff(totals.get(column, np.nancumsum(values))[known])
    return found


def weekdays(
    observation: Observation, calendar: Calendar | None, times: Array, since: Array
) -> dict[str, Array]:
    """The day of the week of each row, if the observation uses it."""
    if WEEKDAY not in names_in(*observation.law.arguments):
        return {}
    if calendar is None:
        raise observation.span.error(
            "'weekday' follows the dates of the data, and these data have none",
            "Give them a column of dates.",
        )
    days = (times - since) * calendar.unit_days
    wrong = (days > 0) & (abs(days - 1) > 1e-6)
    if calendar.period or wrong.any():
        covered = f"a {calendar.period}" if calendar.period else f"{days[wrong][0]:.6g} days"
        raise observation.span.error(
            f"'weekday' needs rows that each cover one day, but that of "
            f"{calendar.labels(times)[wrong.argmax()].astype('datetime64[D]')} covers {covered}"
        )
    # Day 0 is Thursday, 1 January 1970.
    return {WEEKDAY: (calendar.labels(times).astype("datetime64[D]").astype(np.int64) + 3.0) % 7}


def require_possible(
    observation: Observation, name: str, values: Array, columns: Mapping[str, Array], places: tuple[str, ...]
) -> None:
    """Refuse a value that its law cannot give, whatever the model does."""
    law, first = OBSERVATION_LAWS[observation.law.name], observation.law.arguments[0]

    def refuse(wrong: Any, reason: str) -> None:
        if wrong.any():
            raise KermackError(
                f"{places[wrong.argmax()]} of {name} is {values[wrong][0]:g}, but {reason}. "
                "Correct it, or leave it empty."
            )

    refuse(law.counts & (values < 0), f"a {law.name} count cannot be negative")
    refuse(law.positive & (values <= 0), f"a {law.name} value is always above 0")
    if law.bounded and set() < set(names_in(first)) <= columns.keys() and len(values):
        (most,) = evaluate_arrays([first], columns)
        refuse(above := values > most * (1 + 1e-12), f"its n is only {most[above.argmax()]:g}")


def columns_ahead(
    model: Model, frame: "pd.DataFrame", times: Array, given: Mapping[str, Any] | None
) -> dict[str, Array]:
    """For a forecast, each `data(column)` at these times: as given, or as in the data, or as it last was."""
    if not isinstance(given, Mapping | None):
        raise KermackError(f'data takes a dictionary, such as {{"tested": 500}}; not {given!r:.60}')
    wanted = {y: x for item in model.structure.observations.values() for x, y in item.columns.items()}
    found: dict[str, Array] = {}
    held = []
    for key, value in sorted((given or {}).items(), key=lambda item: "[" in str(item[0])):
        names = [x for x in wanted if match_name(key, [x, x.partition("[")[0]])]
        if not names:
            raise (
                unknown("column", key, wanted)
                if wanted
                else KermackError("the model has no data(...) to give")
            )
        try:
            values = np.broadcast_to(np.asarray(value, dtype=float), times.shape)
        except (TypeError, ValueError):
            values = np.full(1, np.nan)
        if not np.isfinite(values).all():
            raise KermackError(
                f"{key} takes one number, or one for each of the {len(times)} times; not {value!r:.60}"
            )
        found |= dict.fromkeys(names, values)
    for column in (x for x in wanted if x not in found):
        if column not in frame or frame[column].isna().all():
            raise KermackError(f"the data hold no values of {column}. Give them: data={{{column!r}: ...}}")
        known, values = frame[["time", column]].dropna().to_numpy(dtype=float).T
        rows = (np.searchsorted(known, times + 1e-12 * abs(times), "right") - 1).clip(0)
        found[column] = values[rows]
        if not np.isclose(known[rows], times, rtol=1e-11, atol=1e-11).all():
            held.append(column)
    if held:
        last = listing([f"{x} ({found[x][-1]:g})" for x in held])
        warn(
            f"where the data do not give it, the forecast holds the last value of {last}. To set it, give "
            f"data={{{held[0]!r}: ...}} (kermack forecast --data {held[0]}=...)."
        )
    return {wanted[column]: values for column, values in found.items()}
