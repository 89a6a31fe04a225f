"""Scores of forecasts in sentences and tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from kermack.errors import KermackError
from kermack.formats.data.words import counted
from kermack.inference.forecasting.scores import PARTS, Scores
from kermack.inference.forecasting.truth import moment_text
from kermack.views.text.numbers import quantity

_HEADERS = {"wis": "WIS", "baseline_wis": "Baseline", "relative_wis": "Relative WIS"}
_HEADERS |= dict(zip(PARTS, ("Spread", "Too high", "Too low"), strict=True))


def scores_of(subject: Any) -> Scores:
    """Scores themselves, or those of a backtest."""
    scores = getattr(subject, "scores", subject)
    if scores is None and subject is not None:
        raise KermackError("there are no scores: no forecast could be compared with a later value")
    if not isinstance(scores, Scores):
        raise KermackError(f"the result of score or backtest is needed, not {subject!r:.60}")
    return scores


def baseline_name(scores: Scores) -> str:
    return {"persistence": "the persistence baseline", "baseline": "the baseline"}.get(
        str(scores.baseline), str(scores.baseline)
    )


def score_summary(scores: Scores) -> list[str]:
    """The finding first."""
    summary = scores.by()
    name, several = summary["wis"].idxmin(), len(summary) > 1
    best = summary.loc[[name]].iloc[0]
    count = counted(int(best["forecasts"]), "shared forecast" if several else "forecast")
    what = "weighted interval score (WIS)" + " on the log scale" * (scores.scale == "log")
    size, ratio = quantity(best["wis"], 3), best["relative_wis"]
    if several:
        lead = f"Of {len(summary)} models, {name} has the lowest mean {what} over {count}: {size}"
    else:
        lead = f"The mean {what} of {count} is {size}"
    lines = [f"{lead}, or {ratio:.3f} times that of {baseline_name(scores)}." if ratio >= 0 else f"{lead}."]
    held = [(x, best[f"coverage_{x}"]) for x in (50, 95) if best.get(f"coverage_{x}", -1) >= 0]
    lines += [f"{'Its' if several else 'The'} {x}% intervals held {y:.1%} of the values." for x, y in held]
    if scores.unscored:
        lines.append(f"{counted(scores.unscored, 'forecast')} had no value to be scored against.")
    return [*lines, "A lower score is better."]


def label(value: Any) -> str:
    return value if isinstance(value, str) else moment_text(value)


def _cell(title: str, value: Any) -> str:
    if pd.isna(value):
        return "-"
    if title.startswith("coverage"):
        return f"{value:.0%}"
    return f"{value:.3f}" if title == "relative_wis" else quantity(value, 9 if title == "forecasts" else 3)


def score_table(scores: Scores, by: str | Sequence[str] = ()) -> tuple[list[str], list[list[str]]]:
    summary = scores.by(by)
    keys = [str(x) for x in summary.index.names]
    summary = summary if keys != ["model"] else summary.sort_values("wis")
    shown = ["forecasts", "wis", *PARTS, "baseline_wis", "relative_wis"]
    shown += [x for x in ("coverage_50", "coverage_95") if x in summary] or list(
        summary.filter(like="coverage").columns
    )
    shown = [x for x in shown if summary[x].notna().any()]
    headers = [
        f"In {x[-2:]}%" if x.startswith("coverage_") else _HEADERS.get(x, x.replace("_", " ").capitalize())
        for x in (*keys, *shown)
    ]
    return headers, [
        [*(label(row[x]) for x in keys), *(_cell(x, row[x]) for x in shown)]
        for row in summary.reset_index().to_dict("records")
    ]
