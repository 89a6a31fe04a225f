"""`score`: quantile forecasts against what was then reported.

The weighted interval score and its parts are those of Bracher et al. (2021), "Evaluating epidemic forecasts
in an interval format". The log scale follows Bosse et al. (2023), "Scoring epidemiological forecasts on
transformed scales".
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from kermack.arrays import Array
from kermack.errors import KermackError, listing, recorded_warnings, unknown, warn
from kermack.formats.data.reading import texts
from kermack.formats.data.words import counted
from kermack.formats.hubverse import read_forecasts, task_columns
from kermack.inference.forecasting.baseline import persistence
from kermack.inference.forecasting.scores import INTERVALS, PARTS, Scores
from kermack.inference.forecasting.truth import (
    dated_like,
    explain_unscored,
    last_word,
    matched_groups,
    matched_places,
    named_series,
    on_the_clock,
    read_series,
)

_PERSISTENCE = "persistence"


def score(
    forecasts: Any,
    data: Any,
    *,
    baseline: Any = _PERSISTENCE,
    history: Any = None,
    scale: Literal["natural", "log"] = "natural",
    models: str | Sequence[str] | None = None,
    target: str | Sequence[str] | None = None,
    by: str | None = None,
    as_of: str | None = None,
    columns: Mapping[str, str] | None = None,
    **reading: Any,
) -> Scores:
    """Score quantile forecasts against what was reported, beside a baseline.

    Args:
        forecasts: Forecasts in the hubverse's format, as a file, a hub's folder or a DataFrame; or a result
            of `forecast` or `backtest`; or a list of these, or a dictionary of them by name.
        data: A table of what was reported, as a path or a DataFrame. It may have a column of places, and one
            of vintages. The last vintage of each value is the truth.
        baseline: "persistence" is the last value that was known, spread by the past changes. Or the name of
            a model among the forecasts, or its forecasts, or None.
        history: The vintages that the persistence baseline is made from, if `data` has only final values.
        scale: "log" scores log(1 + x), so that large places and peaks do not outweigh the rest.
        models: The models to score. By default, all.
        target: The target or targets to score. By default, all.
        by: The data's column of places, if its title does not show it.
        as_of: The data's column of vintages, if its title does not show it.
        columns: For a target, its column or label in the data.
        **reading: Further options of `read_data` for the data, such as `where` and `cumulative`.

    Returns:
        The scores.

    Examples:
        >>> data = pandas.DataFrame({"day": [1, 2, 3, 4], "cases": [10, 12, 16, 22]})
        >>> said = pandas.DataFrame({"output_type_id": [0.25, 0.5, 0.75], "value": [18, 21, 24]})
        >>> said = said.assign(reference_date=4, horizon=0)
        >>> scores = kermack.score(said, data)
        >>> round(scores.wis, 3), round(scores.relative_wis, 3), scores.coverage
        (1.333, 0.258, {50: 1.0})
    """
    if scale not in ("natural", "log"):
        raise unknown("scale", scale, ("natural", "log"))
    reading |= {"by": by, "as_of": as_of, "columns": columns}
    with recorded_warnings() as messages:
        rows, name, notes = _read(forecasts, baseline, texts(models), texts(target), reading)
        made = _count(rows, name)
        rows, reading["where"] = matched_groups(rows, data, reading)
        foreign = made - _count(rows, name)
        reports, series = read_series(rows, data, reading)
        reports = dated_like(reports, rows)
        notes += reports.notes
        truth = last_word(reports)
        rows = on_the_clock(rows, series, truth, notes)
        places = matched_places(rows["location"], reports.places, notes)
        labels = rows["location"] if reports.places == ("",) else places
        tasks, given = task_columns(rows), rows.assign(location=labels)
        rows = rows.assign(location=places, series=series)
        rows = rows.merge(truth, how="left", on=["location", "series", "target_end_date"])
        every = rows.drop_duplicates(["model_id", *tasks])
        every = every[every["model_id"] != name]
        explain_unscored(every, truth, notes)
        scored = rows["observed"].notna()
        rows = rows[scored].reset_index(drop=True)
        if name is None and baseline is not None:
            past = reports if history is None else named_series(history, list(reports.series), reading)
            past = dated_like(past, rows)
            if past.dated != reports.dated:
                raise KermackError("the history and the data must both have dates, or both have numbers")
            rows["baseline"] = persistence(
                rows.assign(location=matched_places(rows["location"], past.places, [])), past
            )
            if not past.vintages:
                notes.append("The data have no vintages, so the baseline starts from values as last revised.")
            notes += _what_the_baseline_saw(given[given["model_id"] != name], past.vintages)
        elif history is not None:
            raise KermackError("history serves only the persistence baseline")
        rows["location"] = labels[scored.to_numpy()].to_numpy()
        table, hits = _compared(_scaled(rows, scale), tasks, name, notes)
        if baseline is not None and (lacking := int(table["baseline_wis"].isna().sum())):
            why = f"{name} did not make them" if name else "too little was known, or the value itself was"
            warn(f"the relative WIS leaves out {counted(lacking, 'forecast')} with no baseline: {why}")
    if reports.places == ("",):
        truth["location"] = table["location"].iloc[0]
    unscored = int(every["observed"].isna().sum()) + foreign
    name = name or (None if baseline is None else _PERSISTENCE)
    truth = truth.rename(columns={"series": "target"})
    return Scores(table, given, truth, name, scale, unscored, messages, notes, hits)


def _count(rows: pd.DataFrame, baseline: str | None) -> int:
    return len(rows[rows["model_id"] != baseline].drop_duplicates(["model_id", *task_columns(rows)]))


def _what_the_baseline_saw(rows: pd.DataFrame, vintages: Sequence[Any]) -> list[str]:
    """Where the forecasts do not tell when they were made."""
    undated = rows[rows["as_of"].isna()] if "as_of" in rows else rows
    remedy = "A column as_of in the forecasts gives it the data of that day."
    if undated["horizon"].min() >= 1:
        return [
            "The horizons start after 0, so the forecaster probably had the value of reference_date. The "
            f"baseline sees only earlier ones, which flatters the forecasts. {remedy}"
        ]
    if len(undated) and vintages:
        return [f"The baseline is made from the last vintage before each reference_date. {remedy}"]
    return []


def _read(
    forecasts: Any, baseline: Any, models: list[str], targets: list[str], reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, str | None, list[str]]:
    """The forecasts, with the baseline's among them if it is a model; its name; and the notes."""
    options = {"dayfirst": reading.get("dayfirst"), "decimal": reading.get("decimal")}
    name = baseline if isinstance(baseline, str) and baseline != _PERSISTENCE else None
    is_path = name is not None and os.path.exists(name) and not (Path(str(forecasts)) / name).is_dir()  # noqa: PTH110
    rows = read_forecasts(
        forecasts, models=models and [*models, *texts(None if is_path else name)], **options
    )
    facts, known = rows.attrs, rows["model_id"].unique().tolist()
    rows.attrs = {}
    if name is not None and name not in known and not is_path:
        raise unknown("baseline", name, [_PERSISTENCE, *known])
    if name not in known and not (baseline is None or (isinstance(baseline, str) and name is None)):
        other = read_forecasts(baseline, **options)
        if other["model_id"].nunique() > 1:
            raise KermackError(
                f"the baseline is one model, not {listing(other['model_id'].unique().tolist())}"
            )
        if other["reference_date"].dtype != rows["reference_date"].dtype:
            raise KermackError("the baseline and the forecasts must both have dates, or both have numbers")
        name = other["model_id"].iloc[0]
        name = f"{name} (baseline)" if name in known else "baseline" if name == "forecasts" else name
        rows = pd.concat([rows, other.assign(model_id=name)], ignore_index=True)
        rows = rows.fillna({x: "" for x in task_columns(rows) if rows[x].dtype.kind == "O"})
    elif known == [name]:
        raise KermackError(f"{name} is the only model, so it cannot be the baseline too")
    for target in set(targets) - set(rows["target"].unique()):
        raise unknown("target", target, rows["target"].unique())
    for message in facts["warnings"]:
        warn(message)
    return (
        rows[rows["target"].isin(targets)].reset_index(drop=True) if targets else rows,
        name,
        facts["notes"],
    )


def _scaled(rows: pd.DataFrame, scale: str) -> pd.DataFrame:
    """With the columns `q`, `y` and `b`: the quantile, the value and the baseline's quantile as scored."""
    own = pd.DataFrame({"q": rows["value"], "y": rows["observed"], "b": rows.get("baseline", np.nan)})
    if scale == "log":
        if (own[["q", "y"]] < 0).any(axis=None):
            warn("on the log scale, negative values and quantiles count as 0")
        own = own.clip(lower=0).apply(np.log1p)
    return rows.join(own)


def _each_forecast(rows: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, Any]:
    """A row of scores for each forecast, and the number of each quantile's forecast."""
    number = rows.groupby(keys).ngroup().to_numpy()
    table = rows.iloc[np.unique(number, return_index=True)[1]][[*keys, "observed"]].reset_index(drop=True)
    level, q, y, b = (rows[x].to_numpy(float) for x in ("output_type_id", "q", "y", "b"))
    order = np.lexsort((level, number))
    for k in order[1:][(np.diff(number[order]) == 0) & (np.diff(level[order]) == 0)][:1]:
        task = ", ".join(f"{x} {rows[x].iloc[k]}" for x in keys)
        raise KermackError(f"one forecast is given twice, in two spellings: {task}")

    def twice_mean(terms: Array) -> Array:
        return 2 * np.bincount(number, terms) / np.bincount(number)

    def at(share: float, values: Array) -> Array:
        found, own = np.full(len(table), np.nan), level == round(share, 6)
        found[number[own]] = values[own]
        return found

    # Twice the mean pinball loss is the score. A miss counts in full beyond an interval's near end, and by
    # half at the median.
    lower = (1 + np.sign(0.5 - level)) / 2
    table["median"] = at(0.5, rows["value"].to_numpy())
    table["wis"] = twice_mean(((y < q) - level) * (q - y))
    table["dispersion"] = twice_mean(np.sign(level - 0.5) * np.minimum(level, 1 - level) * (q - y))
    table["overprediction"] = twice_mean(lower * np.maximum(q - y, 0))
    table["underprediction"] = twice_mean((1 - lower) * np.maximum(y - q, 0))
    mirrored = np.lexsort((-level, number))
    lopsided = np.bincount(number[order], abs(level[order] + level[mirrored] - 1) > 1e-5) > 0
    table.loc[lopsided, list(PARTS)] = np.nan
    if lopsided.any():
        warn(
            f"the levels of {counted(int(lopsided.sum()), 'forecast')} do not pair into central intervals. "
            "Their score is twice the mean quantile loss, and has no parts."
        )
    table["absolute_error"] = abs(at(0.5, q - y))
    table["baseline_wis"] = twice_mean(((y < b) - level) * (b - y))
    for width in INTERVALS:
        low, high = at(0.5 - width / 200, q - y), at(0.5 + width / 200, q - y)
        if not np.isnan(low + high).all():
            table[f"covered_{width}"] = np.where(np.isnan(low + high), np.nan, (low <= 0) & (high >= 0))
    if (sizes := np.bincount(number)).min() < len(np.unique(level)):
        warn(
            f"the forecasts do not all have the same levels: of {len(np.unique(level))}, some have only "
            f"{sizes.min()}. Scores from different levels are not strictly comparable."
        )
    return table, number


def _compared(
    rows: pd.DataFrame, tasks: list[str], baseline: str | None, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores of each forecast but the baseline model's, and the hits of the shared ones' quantiles."""
    rows = rows.rename(columns={"model_id": "model"})
    table, number = _each_forecast(rows, ["model", *tasks])
    own = table["model"] != baseline
    if baseline is not None:
        table["baseline_wis"] = table[tasks].merge(table[~own], how="left", on=tasks)["wis"]
    counts = table["model"][own].value_counts()
    table["shared"] = own & (table.assign(own=own).groupby(tasks)["own"].transform("sum") == len(counts))
    if len(counts) > 1:
        shared = int(table["shared"].sum()) // len(counts)
        made = listing([f"{x} has {y:,}" for x, y in counts.sort_values().items()], 6)
        remedy = 'Choose some: models=["A", "B"] (--model A --model B).'
        if not shared:
            raise KermackError(f"the {len(counts)} models have no forecast in common: {made}. {remedy}")
        said = f"The models are compared on the {counted(shared, 'forecast')} that all {len(counts)} made"
        if shared < counts.max() / 2:
            warn(f"{said}: {made}. {remedy}")
        else:
            notes.append(f"{said}: {made}." if shared < counts.max() else f"{said}.")
    hits = {
        "level": rows["output_type_id"],
        "below": rows["y"] < rows["q"],
        "at_or_below": rows["y"] <= rows["q"],
    }
    kept = table["shared"].to_numpy()[number]
    return table[own].reset_index(drop=True), pd.DataFrame({"model": rows["model"], **hits})[kept]
