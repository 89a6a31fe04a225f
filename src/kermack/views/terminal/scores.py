"""Scores of forecasts in the terminal."""

from collections.abc import Sequence

from kermack.inference.forecasting.scores import Scores
from kermack.views.terminal.console import bullets, say, table
from kermack.views.text.scores import score_summary, score_table


def print_scores(scores: Scores, by: Sequence[str | Sequence[str]] = ("horizon",)) -> None:
    """A table for each item of `by`, after one of the models if there are several."""
    tables = [score_table(scores, x) for x in [*([()] if len(scores.models) > 1 else []), *by]]
    lead, *rest = score_summary(scores)
    say(lead, "bold")
    say(" ".join(rest))
    for headers, rows in tables:
        say()
        table(headers, rows)
    # How a file was read has been logged already.
    bullets("Notes", [x for x in scores.notes if not x.startswith("Read ")])
