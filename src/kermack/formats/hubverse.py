"""Quantile forecasts in the format of the hubverse, which forecast hubs share."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kermack.errors import KermackError, listing, unknown, warn
from kermack.formats.data.reports.vintages import DATES, last_days
from kermack.formats.data.words import counted
from kermack.formats.hub_files import hub_files, model_name, read_rows

if TYPE_CHECKING:
    import xarray as xr

HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
HUB_COLUMNS = (
    *("reference_date", "location", "horizon", "target", "target_end_date"),
    *("output_type", "output_type_id", "value"),
)
_NOT_TASKS = ("model_id", "as_of", "output_type", "output_type_id", "value", "line", "source")


def hub_table(
    quantile_values: ArrayLike, levels: ArrayLike, ends: ArrayLike, location: str, target: str
) -> pd.DataFrame:
    """Values over (level, horizon) as a hub's rows. `ends` are the dates or the times at which the horizons
    0, 1, ... end, so the first is the reference date."""
    values, shares = np.asarray(quantile_values, float), np.asarray(levels, float)
    times = np.asarray(ends)
    times = times.astype(float) if times.dtype.kind in "iuf" else pd.DatetimeIndex(times).to_numpy(DATES)
    if values.shape != (len(shares), len(times)):
        raise KermackError(
            f"{len(shares)} levels and {len(times)} horizons do not fit values of {values.shape}"
        )
    horizons = np.repeat(np.arange(len(times)), len(shares))
    columns = times[0], location, horizons, target, times[horizons], "quantile", np.tile(shares, len(times))
    return pd.DataFrame(dict(zip(HUB_COLUMNS, (*columns, values.T.ravel()), strict=True)))


def to_hubverse(
    forecast: "xr.Dataset", location: str = "", target: str | Mapping[str, str] | None = None
) -> pd.DataFrame:
    """A forecast as a table in the hubverse's quantile format.

    As in FluSight, horizon 0 is the first period after the data, and `reference_date` is its last day. Data
    without dates give model times in the two columns of dates.

    Args:
        forecast: A result of `forecast`. Its quantiles are kept; if it holds draws, the 23 levels that hubs
            ask for are taken from them.
        location: The hub's code for the place.
        target: The hub's name for the series. By default, the series keep their names. Where there are
            several, give one of them, or a dictionary from those wanted to the hub's names.

    Returns:
        The columns `reference_date`, `location`, `horizon`, `target`, `target_end_date`, `output_type`,
        `output_type_id` and `value`. `kermack.save(table, "name.csv")` writes them.

    Examples:
        >>> ahead = kermack.fit(kermack.load("boarding-school")).forecast([15, 16], quantiles=None, seed=1)
        >>> table = kermack.to_hubverse(ahead, location="school")
        >>> len(table), table["horizon"].unique().tolist()
        (46, [0, 1])
    """
    dimensions = set(getattr(forecast, "dims", ()))
    if not hasattr(forecast, "data_vars") or dimensions not in ({"time", "quantile"}, {"time", "draw"}):
        raise KermackError(f"a result of forecast is needed, not {forecast!r:.60}")
    series = [str(x) for x in forecast.data_vars if f"expected_{x}" in forecast] or list(map(str, forecast))
    if isinstance(target, str):
        target = {series[0] if len(series) == 1 else target: target}
    names = dict(target or zip(series, series, strict=True))
    for name in names.keys() - set(series):
        raise unknown("series", name, series)
    parts = [_series_table(forecast, x, str(location), y) for x, y in names.items()]
    table = pd.concat(parts, ignore_index=True)
    table.attrs["warnings"] = str(forecast.attrs.get("warnings", "")).splitlines()
    return table


def _series_table(forecast: "xr.Dataset", name: str, location: str, target: str) -> pd.DataFrame:
    """A series that is reported on a schedule of its own has only the times of that."""
    values, facts = forecast[name], forecast.attrs | forecast[name].attrs
    if "spacing" in values.attrs:
        steps = (values["time"].to_numpy() - facts["first_ahead"]) / facts["spacing"]
        slack = 0.5 * min(forecast.attrs.get("spacing", np.inf) / facts["spacing"], 1)
        values = values.isel(time=abs(steps - np.rint(steps)) < slack)
        if not values.size:
            raise KermackError(
                f"{name} is next reported at t = {facts['first_ahead']:g}, and then every "
                f"{facts['spacing']:g}. The forecast has none of those times: go further, or choose a target."
            )
    times, dated = values["time"].to_numpy(), "date" in values.coords
    ends = last_days(values["date"].to_numpy(), facts.get("period")) if dated else times
    if "spacing" in facts:
        horizons = np.rint((times - facts["first_ahead"]) / facts["spacing"]).astype(int)
        reference = (
            last_days([facts["first_date"]], facts.get("period"))[0] if dated else facts["first_ahead"]
        )
    else:
        horizons, reference = np.arange(len(times)), ends[0]
    values = values.quantile(HUB_QUANTILES, "draw") if "draw" in values.dims else values
    table = hub_table(values.transpose("quantile", "time"), values["quantile"], ends, location, target)
    return table.assign(horizon=horizons[table["horizon"]], reference_date=reference)


to_hub = to_hubverse


def task_columns(rows: pd.DataFrame) -> list[str]:
    """The columns that say what is forecast."""
    return [str(x) for x in rows if x not in _NOT_TASKS]


def read_forecasts(source: Any, *, models: Sequence[str] | None = None, **reading: Any) -> pd.DataFrame:
    """The quantiles in a file, a hub's folder, a DataFrame, a forecast or a result that has `forecasts`; or
    in a list of these, or a dictionary of them by model.

    The result has `model_id`, the hub's columns, any further task columns, and `as_of` if the source tells
    the last day whose data could be used. A horizon or an end that the source leaves open is missing.
    `attrs` has `notes` and the `warnings` that the forecasts came with.
    """
    notes: list[str] = []
    doubts: list[str] = []
    parts: list[pd.DataFrame] = []
    unnamed, names = set(), []
    for given, item in _sources(source):
        doubts += getattr(item, "warnings", []) if hasattr(item, "forecasts") else []
        own = to_hubverse(item) if hasattr(item, "data_vars") else getattr(item, "forecasts", item)
        if not isinstance(own, pd.DataFrame | Path):
            raise KermackError(f"forecasts are a path, a DataFrame or a forecast, not {item!r:.60}")
        own = item.forecasts.merge(item.made_on) if hasattr(item, "made_on") else own
        doubts += own.attrs.get("warnings", []) if isinstance(own, pd.DataFrame) else []
        hub_name = given or (model_name(own) if isinstance(own, Path) else None)
        if models and hub_name and hub_name not in models:
            names.append(hub_name)
            continue
        rows = read_rows(own, notes, reading)
        if given or "model_id" not in rows:
            name = hub_name or (own.stem if isinstance(own, Path) else "forecasts")
            if not hub_name:
                name = f"{name} {len(parts) + 1}" if name in unnamed else name
                unnamed.add(name)
            rows["model_id"] = name
        parts.append(rows.assign(source=str(own) if isinstance(own, Path) else "the data frame"))
        names += rows["model_id"].unique().tolist()
    for name in set(models or ()) - set(names):
        raise unknown("model", name, dict.fromkeys(names))
    if not (parts := [x for x in parts if len(x)]):
        raise KermackError(" ".join(["there are no quantile forecasts.", *dict.fromkeys(notes)]))
    if len({x["reference_date"].dtype.kind for x in parts}) > 1:
        raise KermackError("some forecasts have dates and others have times that are numbers")
    rows = pd.concat(parts, ignore_index=True)
    rows = rows[rows["model_id"].isin(models)] if models else rows
    extra = [x for x in task_columns(rows) if x not in HUB_COLUMNS]
    rows[extra] = rows[extra].fillna("")
    for title in extra.copy():
        if _is_remark(rows, title):
            notes.append(f"The column '{title}' tells no forecasts apart, and is ignored.")
            rows = rows.drop(columns=title)
            extra.remove(title)
    titles = ["model_id", *HUB_COLUMNS, *extra, *(["as_of"] if "as_of" in rows else [])]
    rows = rows[[*titles, "source", "line"]]
    rows = rows.astype({"horizon": int}) if rows["horizon"].notna().all() else rows
    loose = rows["model_id"].isin(unnamed)
    if (
        len(unnamed) > 1
        and not models
        and not rows[loose].duplicated([*task_columns(rows), "output_type_id"]).any()
    ):
        rows.loc[loose, "model_id"] = "forecasts"
        notes.append(f"{listing(sorted(unnamed), 3)} share no forecast, and are read as one model's.")
    rows = _checked(rows)[titles]
    rows.attrs = {"notes": list(dict.fromkeys(notes)), "warnings": list(dict.fromkeys(doubts))}
    return rows


def _sources(source: Any) -> list[tuple[str | None, Any]]:
    if isinstance(source, Mapping) and not hasattr(source, "data_vars"):
        return [(str(name), x) for name, item in source.items() for _, x in _sources(item)]
    if isinstance(source, list | tuple):
        return [x for item in source for x in _sources(item)]
    if isinstance(source, str | os.PathLike):
        return [(None, x) for x in hub_files(Path(source))]
    return [(None, source)]


def _is_remark(rows: pd.DataFrame, title: str) -> bool:
    """Whether a further column is not needed to tell the quantiles apart, and is no label of forecasts."""
    others = ["model_id", *(x for x in task_columns(rows) if x != title)]
    if rows.duplicated([*others, "output_type_id"]).any():
        return False
    return bool((rows[title] == "").any() or rows.groupby(others, dropna=False)[title].nunique().max() > 1)


def _checked(rows: pd.DataFrame) -> pd.DataFrame:
    """Sorted by forecast and level, each level once."""
    tasks = rows.groupby(["model_id", *task_columns(rows)], dropna=False).ngroup().to_numpy()
    order = np.lexsort((rows["output_type_id"], tasks))
    rows, tasks = rows.iloc[order], tasks[order]
    levels, values = rows["output_type_id"].to_numpy(), rows["value"].to_numpy()

    def pair(k: int) -> str:
        a, b = (f"{x.source}, {x.line}" for x in rows.iloc[k : k + 2].itertuples())
        return f"{a} and {b.removeprefix(str(rows['source'].iloc[k]) + ', ')}"

    same = np.diff(tasks) == 0
    repeated = same & (np.diff(levels) == 0)
    for k in np.flatnonzero(repeated & (np.diff(values) != 0))[:1]:
        raise KermackError(
            f"{pair(k)} give the {levels[k]:g} quantile of one forecast as {values[k]:g} and as "
            f"{values[k + 1]:g}. Remove one, or add a column model_id that tells them apart."
        )
    for k in np.flatnonzero(repeated)[:1]:
        warn(
            f"forecasts repeat in {counted(int(repeated.sum()), 'row')}, as in {pair(k)}. Each is read once."
        )
    crossing = same & (np.diff(values) < -1e-9 * abs(values[1:]))
    for k in np.flatnonzero(crossing)[:1]:
        warn(
            f"the quantiles cross in {counted(len(set(tasks[1:][crossing])), 'forecast')}: {pair(k)} give "
            f"{values[k]:g} at {levels[k]:g} but {values[k + 1]:g} at {levels[k + 1]:g}. They are taken as "
            "they stand."
        )
    return rows[~np.append(False, repeated)].reset_index(drop=True)
