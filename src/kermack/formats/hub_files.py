"""One file of a forecast hub, in any of its dialects, as typed rows of quantiles."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import KermackError, listing
from kermack.formats.cells import Cells
from kermack.formats.data.numbers import is_missing
from kermack.formats.data.reports.columns import moments_in, numbers_in, source_table
from kermack.formats.data.reports.vintages import DATES
from kermack.formats.data.sources.grid import cell_text
from kermack.formats.data.table import Table
from kermack.formats.data.words import spaced
from kermack.formats.files import note_input

#: The titles of each column, the hubverse's own first.
_TITLES = {
    "reference_date": ("reference_date", "origin_date", "forecast_date"),
    "target_end_date": ("target_end_date", "target_date", "date"),
    "location": ("location", "geo_value", "place"),
    "target": ("target", "target_variable"),
    "output_type": ("output_type", "type"),
    "output_type_id": ("output_type_id", "quantile", "quantile_level", "type_id"),
    "value": ("value", "predicted", "prediction"),
    "model_id": ("model_id", "model"),
}
_DATED_NAME = re.compile(r"\d{4}-\d\d-\d\d-(.+?)(\.(gz|snappy|zstd))?")
_AHEAD = r"^(-?\d+) (wk|day) ahead "


def hub_files(path: Path) -> list[Path]:
    """The file itself, or the forecasts in a hub, its `model-output` or one model's folder."""
    if not path.is_dir():
        return [path]
    folder = next((x for x in (path / "model-output", path / "data-processed") if x.is_dir()), path)
    found = [x for x in (*folder.glob("[!.]*"), *folder.glob("[!.]*/[!.]*")) if x.is_file()]
    found = [x for x in found if x.suffix.lower() in (".csv", ".tsv", ".parquet")]
    # Kermack itself keeps replaced files in earlier-1/.
    if not (found := [x for x in found if not re.fullmatch(r"earlier-\d+", x.relative_to(folder).parts[0])]):
        raise KermackError(f"{folder} holds no .csv or .parquet files of forecasts")
    return sorted(found)


def model_name(path: Path) -> str | None:
    """A hub's file is called DATE-MODEL, and lies in model-output/MODEL."""
    if found := _DATED_NAME.fullmatch(path.stem):
        return found[1]
    return path.parent.name if path.absolute().parent.parent.name == "model-output" else None


def _renamed(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """With the hubverse's titles; and the title that each had."""
    titles = {spaced(str(x)).replace(" ", "_"): x for x in frame}
    # Row numbers, and names that go with the codes, say nothing of what is forecast.
    titles = {x: y for x, y in titles.items() if not re.fullmatch(r"|x|unnamed_\d+|location_name", x)}
    had = {name: x for name, known in _TITLES.items() for x in reversed(known) if x in titles}
    names = {x: name for name, x in had.items()}
    return frame[list(titles.values())].set_axis([names.get(x, x) for x in titles], axis=1), had


def _plain_csv(path: Path) -> pd.DataFrame | None:
    """A file as programs write it, which is read ten times faster than one that must be puzzled out."""
    with contextlib.suppress(OSError, ValueError):
        with path.open(encoding="utf-8-sig") as file:
            titles = file.readline(10_000).strip().replace('"', "").split(",")
            if "value" not in titles or len(titles) < 4 or len(set(titles)) < len(titles):
                return None
            file.seek(0)
            kinds: Any = dict.fromkeys(titles, object) | {"value": float}
            frame = pd.read_csv(file, dtype=kinds, na_filter=False, skip_blank_lines=False)
        if not isinstance(frame.index, pd.RangeIndex):  # the rows are longer than the titles
            return None
        note_input(path)
        return frame.set_axis([f"line {k + 2}" for k in range(len(frame))])
    return None


def _raw(source: Path | pd.DataFrame, reading: Mapping[str, Any]) -> tuple[pd.DataFrame, Cells]:
    """The cells, indexed by their places in the source."""
    cells = Cells([[]], [], ",")
    if isinstance(source, Path) and source.suffix.lower() == ".parquet":
        try:
            source = pd.read_parquet(path := source)
        except ImportError:
            raise KermackError(
                f"{source} is a Parquet file. Install pyarrow to read it (pip install pyarrow), or save it "
                f"as CSV."
            ) from None
        except (OSError, ValueError) as error:
            raise KermackError(f"cannot read {source}: {error}") from None
        note_input(path)
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=source.index.names == [None])
        frame.attrs = {}
        return frame.set_axis([f"row {k + 1}" for k in range(len(frame))]), cells
    if not reading.get("decimal") and (plain := _plain_csv(source)) is not None:
        return plain, cells
    table = source_table(source, reading)[1]
    columns = dict(zip(table.titles, map(list, table.columns), strict=True))
    frame = pd.DataFrame(columns, table.places, dtype=object)
    return frame[(frame != frame.columns).any(axis=1)], table.cells  # joined files repeat their titles


def _typed(column: pd.Series, cells: Cells, kind: str, dayfirst: bool | None = None) -> Any:
    """A column as "text", "number" or "time". Each distinct cell is read once."""
    if kind != "text" and column.dtype.kind in "iuf" and (kind == "number" or not column.min() > 30_000):
        return column.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    written = ["" if pd.isna(x) else cell_text(x) for x in distinct]
    if kind == "text":  # without the mark that keeps a spreadsheet from running the text
        return np.array([re.sub(r"^'(?=[=+\-@])", "", x) for x in written], dtype=object)[codes]
    filled = np.flatnonzero([not is_missing(x) for x in written])
    places = column.index[np.unique(codes, return_index=True)[1][filled]].tolist()
    table = Table([str(column.name)], [[written[k] for k in filled]], places, cells, [])
    if not len(filled):
        return np.full(len(codes), np.nan)
    found = numbers_in(table, 0) if kind == "number" else moments_in(table, 0, dayfirst, None)
    return pd.Series(found, filled).reindex(range(len(written))).to_numpy()[codes]


def read_rows(source: Path | pd.DataFrame, notes: list[str], reading: Mapping[str, Any]) -> pd.DataFrame:
    """The quantiles of one source, with a column `line` for messages."""
    raw, cells = _raw(source, reading)
    try:
        return _quantiles(raw, cells, notes, reading.get("dayfirst"))
    except KermackError as error:
        raise KermackError(f"{source if isinstance(source, Path) else 'the data frame'}: {error}") from None


def _quantiles(raw: pd.DataFrame, cells: Cells, notes: list[str], dayfirst: bool | None) -> pd.DataFrame:
    frame, had = _renamed(raw)
    if absent := [x for x in ("reference_date", "output_type_id", "value") if x not in frame]:
        raise KermackError(
            f"forecasts in the hubverse's format need {listing(absent)}. The columns are "
            f"{listing(list(map(str, raw)), 12)}."
        )
    if "output_type" in frame:
        kinds = pd.Series(_typed(frame["output_type"], cells, "text"), dtype=str).str.lower()
        for line in frame.index[kinds == ""][:1]:
            raise KermackError(f"{line} has no output_type. Fill it in, or remove the row.")
        notes += [f"Rows of the output type '{x}' are not scored." for x in kinds.unique() if x != "quantile"]
        frame = frame[(kinds == "quantile").to_numpy()]
    types = dict.fromkeys(("reference_date", "target_end_date", "as_of"), "time")
    types |= dict.fromkeys(("horizon", "output_type_id", "value"), "number")
    given = {str(x): _typed(frame[x], cells, types.get(str(x), "text"), dayfirst) for x in frame}
    defaults = {"location": "", "target": "", "horizon": np.nan, "target_end_date": np.nan}
    rows = pd.DataFrame(defaults | given | {"output_type": "quantile", "line": frame.index})
    rows["output_type_id"] = levels = rows["output_type_id"].round(6)
    for title, fault, bad in (
        ("reference_date", "is missing", rows["reference_date"].isna()),
        ("output_type_id", "is not a level from 0 to 1", ~levels.between(0, 1)),
        ("value", "is missing or not finite", ~np.isfinite(rows["value"])),
        ("horizon", "is not a whole number", rows["horizon"] % 1 > 0),
    ):
        if bad.any():
            lines = listing(rows["line"][bad].tolist(), 3)
            raise KermackError(f"{had.get(title, title)} {fault} in {lines}. Correct or remove the forecast.")
    dated = rows["reference_date"].dtype.kind == "M"
    if rows["target_end_date"].isna().all():
        rows["target_end_date"] = np.full(len(rows), "NaT" if dated else "nan", DATES if dated else float)
    if dated != (rows["target_end_date"].dtype.kind == "M"):
        raise KermackError("reference_date and target_end_date must both be dates, or both be numbers")
    if had["reference_date"] != "reference_date" and "as_of" not in rows:
        rows["as_of"] = rows["reference_date"]
    return _with_horizons(rows, notes) if dated and len(rows) else rows


def _with_horizons(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A target's name may give its period, and in the first COVID-19 hubs its horizon."""
    codes, targets = pd.factorize(rows["target"])
    ahead = targets.str.extract(_AHEAD)[0].to_numpy(float)[codes]
    weekly, daily = (targets.str.contains(rf"(?i)\b(?:{x})\b") for x in ("wk|week|weekly", "day|daily"))
    period = pd.to_timedelta(np.select([weekly, daily], [7, 1], np.nan)[codes], unit="D").as_unit("us")
    if not np.isnan(ahead).all():
        rows["horizon"] = rows["horizon"].fillna(pd.Series(ahead))
        rows["target"] = targets.str.replace(_AHEAD, r"\2 ", regex=True)[codes]
        # Teams dated one round differently, so it goes by its targets.
        rounds = rows["target_end_date"] - period * ahead
        # Without them, week 1 ends on the coming Saturday if made on a Sunday or a Monday, else on the next.
        days = np.where(
            weekly[codes] & ~np.isnan(ahead), 4 - (rows["reference_date"].dt.day_of_week - 1) % 7, 0
        )
        rows["reference_date"] = rounds.fillna(rows["reference_date"] + pd.to_timedelta(days, "D")).astype(
            DATES
        )
    ends = rows["reference_date"] + period * rows["horizon"].to_numpy()
    if (rows["target_end_date"].isna() & ends.notna()).any():
        notes.append("target_end_date is worked out from the horizon and the target's name.")
        rows["target_end_date"] = rows["target_end_date"].fillna(ends).astype(DATES)
    timeless = rows["horizon"].isna() & rows["target_end_date"].isna()
    notes += [
        f"Rows of '{x}' have no horizon or date, and are not scored."
        for x in rows["target"][timeless].unique()
    ]
    return rows[~timeless]
