"""Results as files: CSV and TSV for spreadsheets, NetCDF with everything, JSON for programs."""

import io
import json
import os
import re
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from kermack.display import WrittenAsTex
from kermack.errors import KermackError
from kermack.formats.archive import write_archive
from kermack.formats.files import checked_path, replacing, write_bytes, write_text
from kermack.formats.netcdf import to_netcdf
from kermack.model.structure import element_name

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

TABLE_FORMATS = (".csv", ".tsv", ".nc", ".json")
FIGURE_FORMATS = (".png", ".svg", ".pdf")


def figure_bytes(figure: Any, extension: str) -> bytes:
    """Made in memory, because the PDF writer turns a failed write into errors of its own."""
    figure.savefig(buffer := io.BytesIO(), format=extension[1:].lower(), dpi=150)
    return buffer.getvalue()


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a Dataset (.csv, .tsv, .nc, .json), a figure (.png, .svg, .pdf), a report (.html) or an
    analysis (.json, .tex)."""
    if hasattr(result, "savefig"):
        target = checked_path(path, FIGURE_FORMATS)
        write_bytes(target, figure_bytes(result, target.suffix))
    elif hasattr(result, "html"):
        write_text(checked_path(path, [".html"]), result.html)
    elif hasattr(result, "data_vars") or (
        hasattr(result, "iloc") and not str(path).lower().endswith(".json")
    ):
        target = checked_path(
            path, TABLE_FORMATS if hasattr(result, "data_vars") else (".csv", ".tsv", ".json")
        )
        if target.suffix.lower() == ".nc":
            write_bytes(target, to_netcdf(result))
        elif target.suffix.lower() == ".json":
            write_text(target, to_json(result))
        else:
            with replacing(target) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
                write_table(result, file, "\t" if target.suffix.lower() == ".tsv" else ",")
    elif (
        hasattr(result, "_facts")
        and (target := checked_path(path, [".fit", ".json"])).suffix.lower() == ".fit"
    ):
        write_archive(target, result._facts(str(target.parent)))
    elif isinstance(result, WrittenAsTex):
        target = checked_path(path, [".json", ".tex"])
        write_text(target, result._tex() if target.suffix.lower() == ".tex" else to_json(result))
    elif hasattr(result, "to_dict") or isinstance(result, dict):
        write_text(checked_path(path, [".json"]), to_json(result))
    else:
        raise KermackError(f"save takes a model, a result or a figure, not {result!r:.60}")


def to_json(result: Any) -> str:
    """Strict JSON: what is not a finite number is null."""
    return json.dumps(
        _plain(result),
        ensure_ascii=False,
        allow_nan=False,
        indent=None if hasattr(result, "data_vars") else 2,
    )


def _plain(value: Any) -> Any:
    if hasattr(value, "isoformat"):
        return None if value != value else value.isoformat().removesuffix("T00:00:00")
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | set | frozenset):
        return _plain(value.tolist() if isinstance(value, np.ndarray) else sorted(value, key=str))
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_table(result: "xr.Dataset") -> "pd.DataFrame":
    """One row for each run and time (or each point of a map), and one column for each element."""
    import pandas as pd

    shared = [str(x) for x in result.dims if all(x in array.dims for array in result.data_vars.values())]
    leading = [str(x) for x in result.dims if x == "scenario" or result[x].attrs.get("kind") == "swept"]
    rows = leading + [x for x in ("run", "statistic", "time") if x in result.dims] or shared
    extra = {
        name: x for name, x in result.coords.items() if name not in result.dims and set(x.dims) <= set(rows)
    }
    columns = {}
    for name, array in (*((x, result[x]) for x in rows), *result.data_vars.items(), *extra.items()):
        own = [x for x in array.dims if x not in rows]
        values = array.variable.set_dims({x: result.sizes[x] for x in (*rows, *own)}).values
        for key in np.ndindex(values.shape[len(rows) :]):
            labels = [result[x].values[i].item() for x, i in zip(own, key, strict=True)]
            column = values[(..., *key)].ravel()
            whole = column.dtype.kind == "f" and (abs(column) < 2**53).all() and (column % 1 == 0).all()
            columns[element_name(str(name), labels)] = column.astype(np.int64) if whole else column
    return pd.DataFrame(columns)


def write_table(result: "xr.Dataset | pd.DataFrame", file: TextIO, separator: str = ",") -> None:
    """A data frame's index is written only if it has a name."""
    import pandas as pd

    if isinstance(result, pd.DataFrame | pd.Series):
        table = pd.DataFrame(result).reset_index(drop=result.index.names == [None], allow_duplicates=True)
    else:
        table = to_table(result)
    # A spreadsheet would run text that starts like a formula.
    formula = re.compile(r"^(?=[=+\-@\t\r])")
    for k in np.flatnonzero([dtype.kind not in "iufbM" for dtype in table.dtypes]).tolist():
        cells = table.iloc[:, k].astype(object)
        table.isetitem(k, cells.map(lambda x: formula.sub("'", x) if isinstance(x, str) else x).to_numpy())
    titles = [formula.sub("'", str(x)) for x in table.columns]
    table.to_csv(file, sep=separator, index=False, header=titles, lineterminator="\n")
