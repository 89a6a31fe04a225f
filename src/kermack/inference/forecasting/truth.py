"""Matching forecasts with what was then reported."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kermack.arrays import Array
from kermack.errors import KermackError, listing, time_text, warn
from kermack.formats.data.reports.columns import source_table
from kermack.formats.data.reports.reading import read_reports
from kermack.formats.data.reports.vintages import DATES, Reports
from kermack.formats.data.table import filtered
from kermack.formats.data.words import counted, pair_option, plain, spaced
from kermack.formats.hubverse import HUB_COLUMNS, task_columns
from kermack.inference.data.calendar import ends_month, period_begun
from kermack.inference.forecasting.baseline import elapsed, increments, usual_step


def moment_text(moment: Any) -> str:
    return f"{moment:%Y-%m-%d}" if isinstance(moment, pd.Timestamp) else time_text(moment)


def matched_groups(
    rows: pd.DataFrame, data: Any, reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The forecasts of those groups, such as ages, that the data have; and the `where` that picks the rows of
    a group that is the only one forecast."""
    where = dict(reading.get("where") or {})
    extra = [x for x in task_columns(rows) if x not in HUB_COLUMNS and (rows[x] != "").all()]
    if not extra or isinstance(data, Reports):
        return rows, where
    table = source_table(data, reading)[1]
    filtered(table, where)
    held = {x: set(y) for x, y in zip(table.titles, table.columns, strict=True) if x != reading.get("by")}
    for title in extra:
        worded = {x for x in rows[title].unique() if not x.isdecimal()}
        fits = (
            [x for x in held if plain(x) == plain(title)]
            or [x for x in held if "age" in set(spaced(x).split()) & set(spaced(title).split())]
            or [x for x in held if worded & held[x]]
        )
        if len(fits) != 1:
            continue
        spellings = {plain(x).lstrip("0"): x for x in held[fits[0]]}
        own = {
            x: x if x in held[fits[0]] else spellings.get(plain(x).lstrip("0")) for x in rows[title].unique()
        }
        if absent := [x for x, y in own.items() if y is None]:
            cause = (
                f"the data have no {fits[0]} {listing(absent, 4)}, only {listing(sorted(held[fits[0]]), 6)}"
            )
            if len(absent) == len(own):
                raise KermackError(f"no forecast can be scored: {cause}")
            warn(f"some forecasts are not scored: {cause}")
            rows = rows[~rows[title].isin(absent)].reset_index(drop=True)
        if rows[title].nunique() == 1:
            where[fits[0]] = own[rows[title].iloc[0]]
    return rows, where


def dated_like(reports: Reports, rows: pd.DataFrame) -> Reports:
    """Months that the data date by their first days, and the forecasts by their last."""
    ends = rows["target_end_date"].fillna(rows["reference_date"]).to_numpy()
    if reports.period or not reports.dated or ends.dtype.kind != "M" or not ends_month(ends).all():
        return reports
    period = period_begun(np.unique(reports.table["date"]))
    return reports.at_ends(period) if period else reports


def read_series(rows: pd.DataFrame, data: Any, reading: Mapping[str, Any]) -> tuple[Reports, pd.Series]:
    """The data, and the name of each row's series in them. A further task column, such as an age group,
    picks the series too if the data have its labels."""
    targets = rows["target"].replace("", "value")
    extra = [x for x in task_columns(rows) if x not in HUB_COLUMNS and rows[x].nunique() > 1]
    for title in extra:
        names = targets + "[" + rows[title] + "]"
        try:
            return named_series(data, names.unique().tolist(), reading), names
        except KermackError:
            continue
    try:
        reports = named_series(data, targets.unique().tolist(), reading)
    except KermackError as error:
        for title in (x for x in task_columns(rows) if x not in (*HUB_COLUMNS, *extra)):
            with contextlib.suppress(KermackError):  # the one group may have a column of its own
                names = targets + "[" + rows[title] + "]"
                return named_series(data, names.unique().tolist(), reading), names
        if targets.nunique() == 1:
            raise
        raise KermackError(f'{error}. Or score some of the targets: target="NAME" (--target NAME).') from None
    if extra:
        warn(f"forecasts that differ in {listing(extra)} are scored against the same values of the data")
    return reports, targets


def named_series(data: Any, names: list[str], reading: Mapping[str, Any]) -> Reports:
    """The data, with these names for their series."""
    if not isinstance(data, Reports):
        reports = read_reports(data, series=names, **reading)
        taken = re.search(rf"{re.escape(names[0])} is '(.*?)'", " ".join(reports.notes))
        if taken and names != ["value"] and not re.search("value|observ|count", plain(taken[1])):
            warn(
                f"forecasts of '{names[0]}' are scored against '{taken[1]}', the only series of the data. If "
                f"that is right, say so: {pair_option('columns', names[0], taken[1])}"
            )
        return reports
    columns, own = reading.get("columns") or {}, {}
    for name in names:
        fits = [x for x in data.series if x == name] or [
            x for x in data.series if plain(x) == plain(columns.get(name, name))
        ]
        if len(fits) != 1 and not len(names) == len(data.series) == 1:
            raise KermackError(f"the data have no series '{name}', only {listing(data.series)}")
        own[name] = (fits or data.series)[0]
    table = data.table.drop(columns=list(data.series)).assign(**{x: data.table[y] for x, y in own.items()})
    running = tuple(x for x in own if own[x] in data.cumulative)
    return replace(data, table=table, series=tuple(own), cumulative=running)


def matched_places(locations: pd.Series, places: Sequence[str], notes: list[str]) -> pd.Series:
    """Each location as the data spell it, where only one of their places can be meant."""

    def bare(code: str) -> str:
        return code.lstrip("0") or "0" if code.isdecimal() else plain(code)

    codes, own = pd.factorize(locations)
    found = []
    for location in own:
        fits = [x for x in places if bare(x) == bare(location)]
        if len(own) == len(places) == 1 and "" in (location, places[0]):
            fits = list(places)
        found.append(fits[0] if len(fits) == 1 and location not in places else location)
    if changed := [f"'{x}' as '{y}'" for x, y in zip(own, found, strict=True) if x != y and x and y]:
        notes.append(f"Locations are read as the data spell them: {listing(changed, 3)}.")
    return pd.Series(np.array(found, dtype=object)[codes], locations.index, dtype=str)


def last_word(reports: Reports) -> pd.DataFrame:
    """The columns `location`, `series`, `target_end_date` and `observed`."""
    known, parts = reports.known(), []
    for name in reports.series:
        own = known[known[name].notna()]
        values = own[name].to_numpy()
        if name in reports.cumulative:
            times, first = elapsed(own[reports.clock]), own["place"] != own["place"].shift()
            values = np.where(first, np.nan, increments(times, values, usual_step(times)))
        columns = {"location": own["place"], "series": name, "target_end_date": own[reports.clock]}
        parts.append(pd.DataFrame(columns | {"observed": values}).dropna())
    return pd.concat(parts, ignore_index=True)


def on_the_clock(
    rows: pd.DataFrame, series: pd.Series, truth: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """Each series has a spacing of its own."""
    parts = []
    for name, own in rows.groupby(series):
        values = truth[truth["series"] == name]
        parts.append(_on_one_clock(own, values if len(values) else truth, notes))
    notes[:] = dict.fromkeys(notes)
    return pd.concat(parts).sort_index()


def _on_one_clock(rows: pd.DataFrame, truth: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """With a horizon and an end in every row. An end that is one of the data's times but for rounding
    becomes that time."""
    dated = truth["target_end_date"].dtype.kind == "M"
    if dated != (rows["reference_date"].dtype.kind == "M"):
        have, lack = ("data", "forecasts") if dated else ("forecasts", "data")
        raise KermackError(f"the {have} have dates, but the times of the {lack} are numbers")
    times = np.unique(truth["target_end_date"])
    if not len(times):
        raise KermackError("the data hold no values to score against")
    grid, ends, starts = elapsed(times), elapsed(rows["target_end_date"]), elapsed(rows["reference_date"])
    step, horizons = usual_step(grid), rows["horizon"].to_numpy(float)
    if np.isnan(ends).any():
        ends = np.where(np.isnan(ends), starts + step * horizons, ends)
        notes.append(f"target_end_date is worked out from the horizon and the data's step of {step:g}.")
    horizons = np.where(np.isnan(horizons), np.floor((ends - starts) / step + 0.1), horizons)
    if np.isnan(ends + horizons).any():
        raise KermackError(
            "the forecasts need both a horizon and a target_end_date to be matched with these data"
        )
    _check_periods(rows, np.floor((ends - starts) / step + 0.25) - horizons, step, dated=dated)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, ends)
    # Months differ in length, so an end that was worked out may miss by some days.
    slack = np.where(rows["target_end_date"].isna() & dated & (step >= 28), 0.25, 0.01) * np.nan_to_num(step)
    own = np.rint(ends * 86400e6).astype(np.int64).astype(DATES) if dated else ends
    return rows.assign(
        horizon=horizons.astype(int),
        target_end_date=np.where(abs(grid[nearest] - ends) <= slack, times[nearest], own),
    )


def _check_periods(rows: pd.DataFrame, offsets: Array, step: float, *, dated: bool) -> None:
    """Forecasts of weeks would find a value in daily data, and be scored against one day. `offsets` are the
    steps of the data from each reference date to the end, less the horizon."""
    kinds: Any = pd.Series(offsets, rows.index).groupby([rows["model_id"], rows["target"]]).nunique()
    for (_, target), count in kinds.to_dict().items():
        if count > 1 or (dated and step < 7 and re.search(r"(?i)\b(wk|week|weekly)\b", target)):
            warn(
                f"the horizons of '{target}' do not go by the data's step of {step:g}{' days' * dated}. Each "
                "is scored against the one value at its target_end_date, so check that both cover one period."
            )


def explain_unscored(tasks: pd.DataFrame, truth: pd.DataFrame, notes: list[str]) -> None:
    """Say how many forecasts have no `observed` value, and why."""
    lacking, last = tasks[tasks["observed"].isna()], truth["target_end_date"].max()
    elsewhere = ~lacking["location"].isin(truth["location"])
    later = ~elsewhere & (lacking["target_end_date"] > last)
    gaps, reasons = lacking[~elsewhere & ~later], []
    if elsewhere.any():
        own, known = ([f"'{y}'" for y in x["location"].unique()] for x in (lacking[elsewhere], truth))
        reasons.append(
            f"{counted(int(elsewhere.sum()), 'forecast')} not scored: the data have no place "
            f"{listing(own, 4)}. They have {listing(known, 4)}."
        )
    if len(gaps):
        end, place = gaps["target_end_date"].iloc[0], gaps["location"].iloc[0]
        own_times = truth["target_end_date"][truth["location"] == place]
        reasons.append(
            f"{counted(len(gaps), 'forecast')} not scored: the data have no value for the time, such as "
            f"{moment_text(end)}{place and f' in {place}'}, where their nearest is "
            f"{moment_text(own_times[(own_times - end).abs().idxmin()])}."
        )
    waiting = [f"{counted(int(later.sum()), 'forecast')} not scored: the data end on {moment_text(last)}."]
    if len(lacking) == len(tasks):
        raise KermackError(" ".join(["no forecast can be scored.", *reasons, *waiting * bool(later.any())]))
    notes += waiting * bool(later.any())
    for reason in reasons:
        warn(reason)
