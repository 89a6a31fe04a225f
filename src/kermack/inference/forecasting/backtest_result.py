"""What a backtest gives."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kermack.display import ShownInNotebook
from kermack.errors import time_text
from kermack.formats.data.words import counted
from kermack.inference.forecasting.scores import Scores
from kermack.model.model import Model


def moment_text(moment: Any) -> str:
    if isinstance(moment, float | np.floating):
        return time_text(float(moment))
    return str(pd.Timestamp(moment).isoformat()).removesuffix("T00:00:00")


@dataclass(frozen=True)
class Failure:
    """A forecast of a backtest that could not be made.

    Attributes:
        place: Empty if the data have no places.
        date: The date, or the time, on which it would have been made.
        reason: The error that stopped it.
    """

    place: str
    date: str
    reason: str

    def __str__(self) -> str:
        return f"{f'for {self.place} ' if self.place else ''}as of {self.date}: {self.reason}"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(ShownInNotebook):
    """Forecasts from past dates, as `backtest` returns them.

    Attributes:
        model: The model, as it was given.
        forecasts: Every quantile, in the hubverse's columns. Horizon 0 is the first period that ends after
            the date of the forecast, and `reference_date` is its last day.
        scores: Their scores against the last word of the data; None if that tells no outcome yet.
        failures: The forecasts that could not be made.
        estimates: For each `as_of` and `location`, the `value`, `lower` and `upper` of each unknown by
            `name`.
        doubts: Each `warning` of each forecast, with its `as_of` and `location`.
        settings: The options that repeat the backtest.
        warnings: Every kind of reason for doubt, with the number of forecasts that it bears on.
        notes: How the data were read, and what else a reader should know.
        made_on: For each `location`, `target` and `reference_date`, the date `as_of` of its forecasts.
        truth: The last word of the data: `location`, `target`, `target_end_date` and `observed`.
    """

    model: Model
    forecasts: pd.DataFrame
    scores: Scores | None
    failures: list[Failure]
    estimates: pd.DataFrame
    doubts: pd.DataFrame
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    made_on: pd.DataFrame = field(default_factory=pd.DataFrame)
    truth: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def count(self) -> int:
        """The number of forecasts: one for each date, place, target and horizon."""
        return len(self.forecasts) // self.forecasts["output_type_id"].nunique()

    def to_dict(self) -> dict[str, Any]:
        """The summaries, for JSON. The quantiles themselves are in `forecasts`."""
        return {
            "title": self.model.title,
            "forecasts": self.count,
            "scores": self.scores and self.scores.to_dict(),
            "failures": [asdict(x) for x in self.failures],
            "settings": self.settings,
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        parts = [counted(self.count, "forecast")]
        parts += [f"relative WIS {self.scores.relative_wis:.3f}"] if self.scores else []
        parts += [
            counted(len(x), y) for x, y in ((self.failures, "failure"), (self.warnings, "warning")) if x
        ]
        return f"<Backtest of {self.model.title!r}: {', '.join(parts)}>"
