"""The scores of a backtest: its forecasts against the last word of the same data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from kermack.errors import KermackError, warn
from kermack.formats.data.reports.vintages import UNEVEN, Reports
from kermack.formats.data.words import counted
from kermack.inference.forecasting.baseline import elapsed, usual_step
from kermack.inference.forecasting.scores import Scores
from kermack.inference.forecasting.scoring import score
from kermack.inference.forecasting.truth import moment_text

_KEYS = ["location", "target", "target_end_date"]


def as_targets(reports: Reports, names: Mapping[str, str]) -> Reports:
    """Only the series that are forecast, under the names of their targets."""
    table = reports.table.drop(columns=[x for x in reports.series if x not in names]).rename(columns=names)
    running = tuple(names[x] for x in reports.cumulative if x in names)
    return replace(reports, table=table, series=tuple(names.values()), cumulative=running, notes=[])


def _lengths(reports: Reports, intervals: Mapping[str, float | str]) -> pd.DataFrame:
    """The `length` of time that each count covers, and the `usual` one of its place and series."""
    known, parts = reports.known(), []
    for name in (x for x in reports.series if isinstance(intervals.get(x, ""), str)):
        for place, own in known[known[name].notna()].groupby("place"):
            times = elapsed(own[reports.clock])
            usual = usual_step(times)
            gaps = np.diff(times, prepend=np.nan) if name in (*intervals, *reports.cumulative) else usual
            keys = dict(zip(_KEYS, (place, name, own[reports.clock]), strict=True))
            parts.append(pd.DataFrame(keys | {"length": gaps, "usual": usual}))
    return pd.concat(parts) if parts else pd.DataFrame()


def scored(
    forecasts: pd.DataFrame, reports: Reports, intervals: Mapping[str, float | str], notes: list[str]
) -> Scores | None:
    """`forecasts` have the columns `as_of` and `covers`: the length of time that a count is of."""
    last = reports.known().dropna(subset=list(reports.series), how="all")[reports.clock].max()
    if not (forecasts["target_end_date"] <= last).any():
        notes.append(
            "The data do not yet tell how any of these forecasts turned out, so there are no scores."
        )
        return None
    unlike = forecasts[:0]
    if forecasts["covers"].notna().any() and len(lengths := _lengths(reports, intervals)):
        both = forecasts.merge(lengths, how="left", on=_KEYS)
        wrong = (abs(both["length"] - both["covers"]) > UNEVEN * both["covers"]).to_numpy()
        unlike, forecasts = both[wrong].drop_duplicates([*_KEYS, "reference_date"]), forecasts[~wrong]
        reports = _without(
            reports, lengths[abs(lengths["length"] - lengths["usual"]) > UNEVEN * lengths["usual"]]
        )
    for x in unlike[:1].to_dict("records"):
        warn(
            f"{counted(len(unlike), 'forecast')} not scored: the data's count covers another period. That of "
            f"{moment_text(x['target_end_date'])}{x['location'] and ' in ' + x['location']} covers "
            f"{x['length']:g}{' days' * reports.dated}, and its forecast {x['covers']:g}."
        )
    issues = np.array([*map(reports.moment, reports.vintages)], forecasts["as_of"].to_numpy().dtype)
    if (
        issues.searchsorted(forecasts["as_of"], "right") < issues.searchsorted(forecasts["reference_date"])
    ).any():
        notes.append(
            "The baseline has the data of each forecast's own date. The table of forecasts does not tell "
            "that date, so scored by itself it meets a baseline from later vintages."
        )
    try:
        found = score(forecasts.drop(columns="covers"), reports)
    except KermackError as error:
        warn(f"the forecasts could not be scored: {error}")
        return None
    return replace(found, unscored=found.unscored + len(unlike))


def _without(reports: Reports, odd: pd.DataFrame) -> Reports:
    """Counts of unusual length would mislead the baseline too. Running totals are differenced with care."""
    table = reports.table.copy()
    keys = pd.MultiIndex.from_frame(table[["place", reports.clock]])
    for name, own in odd[~odd["target"].isin(reports.cumulative)].groupby("target"):
        table.loc[keys.isin(pd.MultiIndex.from_frame(own[["location", "target_end_date"]])), str(name)] = (
            np.nan
        )
    return replace(reports, table=table)
