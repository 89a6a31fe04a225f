"""Moments, transition probabilities and distributions as tables for the terminal."""

import numpy as np
import xarray as xr

from kermack.arrays import Array
from kermack.errors import time_text
from kermack.views.terminal.console import heading, say, table
from kermack.views.text.numbers import quantity

_MOST_COLUMNS = 6
_MOST_ROWS = 21


def _title(result: xr.Dataset, text: str) -> None:
    say(f"{result.attrs['title']}: {text}" if result.attrs["title"] else text.capitalize(), "bold")


def _cell(mean: float, variance: float) -> str:
    if np.isnan(mean):
        return "-"
    return f"{quantity(mean)} ± {'-' if np.isnan(variance) else quantity(np.sqrt(variance))}"


def _matrix(title: str, names: list[str], values: Array) -> None:
    heading(title)
    shown = names[: 2 * _MOST_COLUMNS]
    rows = ([name, *map(quantity, row[: len(shown)])] for name, row in zip(shown, values, strict=False))
    table([" ", *shown], rows)
    if len(shown) < len(names):
        say(f"The first {len(shown)} of {len(names)}. For all, add -o result.nc.")


def print_moments(result: xr.Dataset) -> None:
    names, times = result["compartment"].values.tolist(), result["time"].values
    exact = result.attrs["method"] == "exact"
    _title(result, "exact moments" if exact else "moments by the linear-noise approximation")
    say(result.attrs["method_note"])
    heading("Mean ± standard deviation")
    chosen = np.unique(np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int))
    rows = [(time_text(times[k]), result["mean"].values[k], result["variance"].values[k]) for k in chosen]
    rows.append(("long run", result["long_run_mean"].values, result["long_run_variance"].values))
    if len(names) <= _MOST_COLUMNS:
        table(["time", *names], ([label, *map(_cell, mean, variance)] for label, mean, variance in rows))
    else:
        rows = rows[-2:]
        cells = ([name, *(_cell(row[1][i], row[2][i]) for row in rows)] for i, name in enumerate(names))
        table(["compartment", f"t = {rows[0][0]}", "long run"], cells)
    say(result.attrs["long_run_note"])
    if len(rows) <= len(times):
        say(f"Part of {len(times):,} times. For all, add -o result.csv.")
    _matrix(f"Covariance at t = {time_text(times[-1])}", names, result["covariance"].values[-1])


def print_transitions(result: xr.Dataset) -> None:
    _title(result, "transition probabilities of one individual")
    title = f"From each row at the start to each column at t = {time_text(result['time'].values[-1])}"
    _matrix(title, result["origin"].values.tolist(), result["probability"].values[-1])


def print_distribution(result: xr.Dataset) -> None:
    _title(result, f"distribution at t = {time_text(result['time'].values[-1])}")
    counts, rows = result["count"].values, []
    for name, chances in zip(
        result["compartment"].values.tolist(), result["marginal"].values[-1], strict=True
    ):
        mean, places = chances @ counts, np.searchsorted(chances.cumsum(), [0.025, 0.5, 0.975])
        quantiles = (str(x) if x < len(counts) else "past the bound" for x in places)
        rows.append([name, _cell(mean, chances @ (counts - mean) ** 2), quantity(chances[0]), *quantiles])
    table(["compartment", "mean ± sd", "P(0)", "2.5%", "median", "97.5%"], rows)
    error = result["truncation_error"].values[-1]
    say(f"{result.attrs['states']:,} states; truncation error {error:.2g}.")
