"""`Scores`: how quantile forecasts fared, one by one and in sum."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kermack.display import ShownInNotebook
from kermack.errors import unknown
from kermack.formats.data.words import counted

INTERVALS = (50, 80, 90, 95)
PARTS = ("dispersion", "overprediction", "underprediction")


@dataclass(frozen=True, eq=False, repr=False)
class Scores(ShownInNotebook):
    """The result of `score`. With several models, every summary is of the forecasts that all of them made.

    Attributes:
        table: A row for each forecast that was scored: `model`, what was forecast, `observed`, `median`,
            `wis` and its parts `dispersion`, `overprediction` and `underprediction`, the `absolute_error` of
            the median, `baseline_wis`, `covered_50` and the like (1 or 0), and whether it is `shared` by
            all the models.
        forecasts: Every quantile that was read, in the hubverse's columns, with `model_id`.
        truth: The last word of the data: `location`, `target`, `target_end_date` and `observed`.
        baseline: The name of the baseline; None if there is none.
        scale: "natural", or "log" if log(1 + x) was scored.
        unscored: The number of forecasts for which the data have no value.
        warnings: Every reason for doubt.
        notes: How the files were read, and what was left out.
    """

    table: pd.DataFrame
    forecasts: pd.DataFrame
    truth: pd.DataFrame
    baseline: str | None
    scale: str
    unscored: int
    warnings: list[str]
    notes: list[str]
    #: For each quantile of the shared forecasts: `model`, `level`, and whether the value was `below` it or
    #: `at_or_below`.
    _hits: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def models(self) -> tuple[str, ...]:
        """The names of the models that were scored."""
        return tuple(self.table["model"].unique())

    @property
    def tasks(self) -> tuple[str, ...]:
        """The columns that say what was forecast."""
        titles = list(self.table)
        return tuple(map(str, titles[1 : titles.index("observed")]))

    def by(self, columns: str | Sequence[str] = ()) -> pd.DataFrame:
        """Mean scores by "horizon", "location", "reference_date", "target" or a list of task columns.

        These are the index, after `model` if there are several models or no columns. `baseline_wis` and
        `relative_wis` are of the forecasts that have a baseline.
        """
        keys = [columns] if isinstance(columns, str) else list(columns)
        for key in (x for x in keys if x not in ("model", *self.tasks)):
            raise unknown("column", key, ("model", *self.tasks))
        keys = list(dict.fromkeys(["model", *keys] if len(self.models) > 1 or not keys else keys))
        rows = self.table[self.table["shared"]]
        groups = rows.assign(_paired=rows["wis"].where(rows["baseline_wis"].notna())).groupby(keys)
        covered = [x for x in rows if str(x).startswith("covered_")]
        means = groups[["wis", *PARTS, "absolute_error", "baseline_wis", *covered]].mean()
        relative = groups["_paired"].mean() / means["baseline_wis"].where(means["baseline_wis"] > 0)
        means.insert(6, "relative_wis", relative)
        means.insert(0, "forecasts", groups.size())
        return means.rename(columns=lambda x: x.replace("covered", "coverage"))

    def calibration(self) -> pd.DataFrame:
        """By level, the share of values that were `at_or_below` that quantile, and `below` it. In calibrated
        forecasts the level lies between the two, which differ only where counts tie."""
        groups = self._hits.groupby(["model", "level"] if len(self.models) > 1 else "level")
        return groups[["below", "at_or_below"]].mean().assign(forecasts=groups.size())

    def _each(self, values: dict[Any, Any]) -> Any:
        return values if len(values) > 1 else next(iter(values.values()))

    @property
    def wis(self) -> Any:
        """The mean weighted interval score; with several models, a dictionary by model. Lower is better."""
        return self._each(self.by()["wis"].to_dict())

    @property
    def relative_wis(self) -> Any:
        """The summed score over the baseline's on the same forecasts, or NaN without one; with several
        models, a dictionary by model. Below 1 is better than the baseline."""
        return self._each(self.by()["relative_wis"].to_dict())

    @property
    def coverage(self) -> Any:
        """For 50, 80, 90 and 95, where the levels allow, the share of values inside the central interval of
        that percentage; with several models, such a dictionary for each."""
        shares = self.by().filter(like="coverage_").rename(columns=lambda x: int(x[-2:]))
        return self._each({name: row.dropna().to_dict() for name, row in shares.iterrows()})

    def to_dict(self) -> dict[str, Any]:
        """The summaries, for JSON. The scores of single forecasts are in `table`."""
        return {
            "baseline": self.baseline,
            "scale": self.scale,
            "scored": len(self.table),
            "unscored": self.unscored,
            "wis": self.wis,
            "relative_wis": self.relative_wis,
            "coverage": self.coverage,
            "models": records(self.by()),
            **{f"by_{x}": records(self.by(x)) for x in ("horizon", "location", "reference_date", "target")},
            "calibration": records(self.calibration()),
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        summary, lines = self.by(), []
        for name, row in summary.iterrows():
            parts = [f"WIS {row['wis']:.4g}"]
            parts += [f"{row['relative_wis']:.3f} of the baseline's"] if row["relative_wis"] >= 0 else []
            held = ((x, row.get(f"coverage_{x}", np.nan)) for x in (50, 95))
            parts += [f"{x}% intervals hold {y:.0%}" for x, y in held if y >= 0]
            lines.append(f"{name}: " * (len(summary) > 1) + ", ".join(parts))
        head = counted(int(summary["forecasts"].iloc[0]), "shared forecast" if len(lines) > 1 else "forecast")
        head += " on the log scale" * (self.scale == "log")
        head += f" ({counted(len(self.warnings), 'warning')})" * bool(self.warnings)
        return f"<Scores of {head}:" + ("\n  " if len(lines) > 1 else " ") + "\n  ".join(lines) + ">"


def records(summary: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows of a summary, with dates as text."""
    rows = summary.reset_index()
    return rows.astype({x: str for x in rows if rows[x].dtype.kind == "M"}).to_dict("records")
