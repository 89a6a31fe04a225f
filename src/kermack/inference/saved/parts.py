"""The parts of a fit as the facts that a file keeps, and back. The names here are those of the format."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kermack.formats.cells import Cells
from kermack.inference.data.calendar import Calendar
from kermack.inference.data.observed import LeftOut, Observed, Series
from kermack.inference.priors.latent import with_plain_unknowns
from kermack.inference.uncertainty import GaussianCopula, Margin, Sample, Uncertainty
from kermack.language.reader import read_structure
from kermack.model.model import Model
from kermack.model.source import Source

Facts = Mapping[str, Any]
_NUMBER, _NONE = (int, float), type(None)
#: The attributes of a `Fit` that are kept as they are, with their types.
FINDINGS: dict[str, Any] = {
    "method": str,
    "level": _NUMBER,
    "log_likelihood": _NUMBER,
    "log_likelihood_error": (_NUMBER, _NONE),
    "converged": bool,
    "sampler": (str, _NONE),
    "divergences": int,
    "simulator": (str, _NONE),
    "fitted_count": (int, _NONE),
    "settings": dict,
    "warnings": list,
    "notes": list,
}
_TABLE = ("rows", "lines", "separator", "decimal", "notes", "remarks", "epoch")
_SERIES = ("name", "times", "values", "since", "interval", "months", "from_ends", "columns")
_LEFT_OUT = ("series", "row", "time", "value", "reason")
_CALENDAR = ("time", "date", "unit_days", "period", "decimal_years")
_MARGIN = ("scores", "points", "low", "high", "unit")


def _of(item: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {x: getattr(item, x) for x in names}


def _from(facts: Facts, names: tuple[str, ...]) -> dict[str, Any]:
    return {x: facts[x] for x in names}


def require_shape(what: str, shape: tuple[int, ...], *arrays: Any) -> None:
    if not all(isinstance(x, np.ndarray) and x.shape == shape and x.size for x in arrays):
        raise ValueError(f"the arrays of {what} do not go together")


def model_facts(model: Model, folder: str) -> dict[str, Any]:
    source = model.structure.source
    try:
        home = Path(os.path.relpath(source.folder, folder)).as_posix()
    except ValueError:  # it is on another drive
        home = "."
    tables = [{"file": key.split("\n"), **_of(x, _TABLE)} for key, x in source.tables.items()]
    own = {"name": source.name, "text": source.text, "folder": home}
    return own | {"values": model.overrides, "tables": tables}


def model_from(facts: Facts, path: Path) -> Model:
    """The model's folder serves only to name its tables if it is saved, and to find its own data."""
    tables = {"\n".join(x["file"]): Cells(**_from(x, _TABLE)) for x in facts["tables"]}
    home, path = Path(facts["folder"]), path.absolute()
    folder = path.parent if home.anchor else Path(os.path.normpath(path.parent / home))
    # No file lies within the fit's own, so a table that it lacks is never sought on the disk.
    source = Source(str(facts["name"]), facts["text"], folder, path, tables)
    return Model(read_structure(source, facts["values"]), facts["values"])


def draws_until(model: Model, plain: Model, observed: Observed) -> float:
    """The time up to which the random draws of events are unknowns. Rows that the fit found impossible may
    have put it after the last that is left."""
    later = sorted(x.time for x in observed.left_out if x.time is not None and x.time > observed.last)
    for end in [observed.last, *later[:-1]] if later else ():
        if with_plain_unknowns(model, end).structure.unknowns.keys() == plain.structure.unknowns.keys():
            return end
    return max([observed.last, *later])


def data_facts(observed: Observed) -> dict[str, Any]:
    def listed(series: tuple[Series, ...]) -> list[dict[str, Any]]:
        return [_of(x, _SERIES) | {"places": list(x.places)} for x in series]

    return {
        "series": listed(observed.series),
        "targets": listed(observed.targets),
        "table": {name: x.to_numpy() for name, x in observed.frame.items()},
        "reading": observed.frame.attrs,
        "calendar": observed.calendar and _of(observed.calendar, _CALENDAR),
        "left_out": [_of(x, _LEFT_OUT) for x in observed.left_out],
        "notes": list(observed.notes),
        "warnings": list(observed.warnings),
    }


def _series_from(facts: Facts, model: Model) -> Series:
    x = Series(**_from(facts, _SERIES), places=tuple(facts["places"]))
    require_shape(x.name, (len(x.places),), x.times, x.values, x.since, *x.columns.values())
    if x.name not in model.structure.measured:
        raise ValueError(f"its model does not observe {x.name}")
    return x


def data_from(facts: Facts, model: Model) -> Observed:
    import pandas as pd

    from kermack.formats.data.assembly import RowFacts

    frame = pd.DataFrame(dict(facts["table"]))
    frame.attrs = {x: RowFacts(y) if x in ("rows", "times") else y for x, y in facts["reading"].items()}
    return Observed(
        series=tuple(_series_from(x, model) for x in facts["series"]),
        targets=tuple(_series_from(x, model) for x in facts["targets"]),
        frame=frame,
        calendar=facts["calendar"] and Calendar(**_from(facts["calendar"], _CALENDAR)),
        left_out=tuple(LeftOut(**_from(x, _LEFT_OUT)) for x in facts["left_out"]),
        notes=tuple(facts["notes"]),
        warnings=tuple(facts["warnings"]),
    )


def uncertainty_facts(x: Uncertainty) -> dict[str, Any]:
    if isinstance(x, Sample):
        return {"kind": "sample", "values": x.values, "distinct": x.distinct, "chances": x.chances}
    return {"kind": "copula", "root": x.root, "margins": [_of(y, _MARGIN) for y in x.margins]}


def uncertainty_from(facts: Facts, size: int) -> Uncertainty:
    found: Uncertainty
    if facts["kind"] == "sample":
        found = Sample(facts["values"], facts["distinct"], facts["chances"])
        require_shape("its draws", (*found.values.shape[:2], size), found.values)
    else:
        found = GaussianCopula(facts["root"], tuple(Margin(**_from(x, _MARGIN)) for x in facts["margins"]))
    require_shape("its draws", (1, size), found.draw(1, 0))
    return found
