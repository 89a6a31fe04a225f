"""One page on how past forecasts fared."""

import math
from collections.abc import Mapping
from typing import Any

from kermack.formats.data.words import counted
from kermack.inference.forecasting.scores import Scores
from kermack.views.html.page import Page, collecting, page, picture
from kermack.views.plots.scores import (
    PANELS,
    panels,
    plot_calibration,
    plot_past_forecasts,
    plot_scores,
    ranked_models,
)
from kermack.views.text.scores import baseline_name, label, score_summary, score_table, scores_of

_MOST_PAGES = 2
_MOST_FAILURES = 200


def _failure(record: Any) -> list[str]:
    cells = (
        record[x] if isinstance(record, Mapping) else getattr(record, x) for x in ("place", "date", "reason")
    )
    return ["all" if x is None else label(x) for x in cells]


def scores_report(subject: Any) -> Page:
    """`subject` is the scores, or a backtest with its model, failures, warnings and notes."""
    scores = None if getattr(subject, "scores", subject) is None else scores_of(subject)
    warnings, notes = (
        list(dict.fromkeys([*getattr(subject, x, ()), *getattr(scores, x, ())]))
        for x in ("warnings", "notes")
    )
    with collecting(warnings):
        sections = _sections(scores) if scores else _new_forecasts(subject)
    title = getattr(getattr(subject, "model", None), "title", "")
    failures = list(getattr(subject, "failures", ()))
    return page(
        "scores.html",
        f"{'Past forecasts' if scores else 'Forecasts'}: {title}" if title else "Scores of forecasts",
        warnings=warnings,
        notes=notes,
        settings=_settings(subject.settings) if hasattr(subject, "settings") else "",
        failures=list(map(_failure, failures[:_MOST_FAILURES])),
        failed=len(failures),
        persistence=scores and scores.baseline == "persistence",
        **sections,
    )


def _settings(settings: Mapping[str, Any]) -> str:
    rows = f"the latest {settings['window']:,} rows" if settings["window"] else "all rows"
    return (
        f"Each forecast was made by the method {settings['method']}, from a window of {rows}, "
        f"{'with a' if settings['nowcast'] else 'with no'} nowcast of late reports. It has "
        f"{settings['paths']:,} paths, and the seed is {settings['seed']}."
    )


def _fans(subject: Any, model: str | None, caption: str) -> dict[str, Any]:
    count = len(panels(subject, model))
    pages = min(math.ceil(count / PANELS), _MOST_PAGES)
    figures = (plot_past_forecasts(subject, page=k + 1) for k in range(pages))
    return {
        "past": [picture(x, caption, outlined=False) for x in figures],
        "panels": count,
        "drawn": min(count, pages * PANELS),
    }


def _new_forecasts(record: Any) -> dict[str, Any]:
    if not hasattr(record, "made_on"):
        return {"findings": ["No forecast could be scored."]}
    made, last = record.made_on["as_of"].max(), record.forecasts["target_end_date"].max()
    lead = f"{counted(record.count, 'forecast')} as of {label(made)}, up to {label(last)}."
    return {
        "findings": [lead, "No forecast can be scored yet."],
        **_fans(
            record, None, "The forecasts as fans beyond the data, which are drawn as they were reported."
        ),
    }


def _sections(scores: Scores) -> dict[str, Any]:
    best, several = ranked_models(scores)[0], len(scores.models) > 1
    fans = "Past forecasts over the values as last revised. A fan that goes far above them is cut off."
    return {
        "findings": score_summary(scores),
        "summary": score_table(scores, () if several else "horizon"),
        "tables": {
            x.replace("_", " "): score_table(scores, x)
            for x in scores.tasks
            if x != "target_end_date" and scores.table[x].nunique() > 1 and (several or x != "horizon")
        },
        **_fans(scores, best, fans),
        "best": best if several else None,
        "calibration": picture(
            plot_calibration(scores),
            "Calibrated forecasts lie on the dashed lines. Left: a curve above the line means that forecasts "
            "ran high, and one flatter than it that they were too sure; shading shows values that equalled "
            "the quantile. Right: the share of values that each interval held.",
        ),
        "skill": picture(
            plot_scores(scores),
            "The score adds the width of the intervals (dispersion) to penalties for being too high and too "
            "low." + (f" A ratio below 1 is better than {baseline_name(scores)}." if scores.baseline else ""),
        ),
    }
