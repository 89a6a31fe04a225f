"""Past forecasts over what then happened, their calibration, and their scores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from kermack.errors import KermackError, unknown, warn
from kermack.formats.data.reading import texts
from kermack.formats.hubverse import HUB_COLUMNS
from kermack.inference.forecasting.scores import PARTS, Scores
from kermack.validation import whole_number
from kermack.views.plots.style import COLOURS, canvas, line_style, literal, new_figure, readable_ticks
from kermack.views.text.scores import scores_of

PANELS = 12
MOST_MODELS = 8
_MOST_PLACES = 60
_BLUE, _GREY = COLOURS[0], COLOURS[7]
_PART_COLOURS = (COLOURS[5], COLOURS[2], COLOURS[1])


def _time_axis(ax: Axes, times: Any, most: int) -> None:
    if np.asarray(times).dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=most)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))


def ranked_models(scores: Scores) -> list[str]:
    return scores.by()["wis"].sort_values().index.tolist()


def _shown_models(scores: Scores) -> list[str]:
    if len(models := ranked_models(scores)) > MOST_MODELS:
        warn(f"figures show only the best {MOST_MODELS} of the {len(models)} models")
    return models[:MOST_MODELS]


def panels(subject: Any, model: str | None = None) -> list[tuple[str, ...]]:
    """The location, target and further labels of each series that was scored, the largest first. Without a
    `model`, those of a backtest that has no scores."""
    own = subject.table[subject.table["model"] == model] if model else subject.forecasts
    sizes = own.groupby(_panel_columns(subject))["observed" if model else "value"].mean()
    return list(sizes.sort_values(ascending=False, kind="stable").index)


def _panel_columns(subject: Any) -> list[str]:
    return ["location", "target", *(x for x in getattr(subject, "tasks", ()) if x not in HUB_COLUMNS)]


def _truth(subject: Any, key: tuple[str, ...]) -> pd.Series:
    own: pd.DataFrame = subject.truth[subject.truth["location"] == key[0]]
    names = [*(f"{key[1] or 'value'}[{x}]" for x in key[2:]), key[1] or "value"]
    return own[own["target"].isin(names)].set_index("target_end_date")["observed"]


def _fans(
    ax: Axes, rows: pd.DataFrame, truth: pd.Series, bands: list[float], every: int, small: bool
) -> None:
    wide: Any = rows.set_index(["reference_date", "target_end_date", "output_type_id"])["value"]
    wide = wide[~wide.index.duplicated()].unstack()
    made, ends = (wide.index.get_level_values(k).to_numpy() for k in (0, 1))
    times = truth.index.to_numpy()
    step = np.median(np.diff(times)) if len(times) > 1 else ends[0] - ends[0]
    new = len(times) > 0 and ends.min() > times.max()
    begin = times.max() - 20 * step if new else ends.min() - max((ends.max() - ends.min()) / 6, 8 * step)
    truth = truth[(times >= begin) & (times <= ends.max() + 2 * step)]
    top = float(truth.max())
    for k, date in enumerate(np.unique(made)):
        own, x = wide[made == date], ends[made == date]
        if len(x) == 1:  # a fan needs some width
            own, x = own.iloc[[0, 0]], np.array([x[0] - step / 3, x[0] + step / 3])
        fanned = k % every == 0
        for low in (y for y in bands if fanned and {y, round(1 - y, 6)} <= set(own)):
            shade = 0.38 if low == bands[-1] else 0.18
            ax.fill_between(x, own[low], own[round(1 - low, 6)], color=_BLUE, alpha=shade, linewidth=0)
            top = max(top, own[round(1 - low, 6)].max())
        if 0.5 in own:
            ax.plot(
                x,
                own[0.5],
                color=_BLUE if fanned else _GREY,
                linewidth=1.4 if fanned else 0.7,
                zorder=2 + fanned,
            )
    marks = "o" if len(truth) < (20 if small else 150) else ""
    ax.plot(
        truth.index,
        truth,
        color="black",
        linewidth=0.9,
        marker=marks,
        markersize=1.8 if small else 3,
        zorder=4,
    )
    # A far tail would flatten all else.
    if top > 2 * truth.max() > 0 and not new:
        ax.set_ylim(top=2.1 * truth.max())
    if min(truth.min(), rows["value"].min()) >= 0:
        ax.set_ylim(bottom=0)
    _time_axis(ax, ends, 5 if small else 9)
    readable_ticks(ax)


def plot_past_forecasts(
    scores: Any,
    places: str | Sequence[str] | None = None,
    *,
    model: str | None = None,
    every: int | None = None,
    page: int = 1,
) -> Figure:
    """Past forecasts as fans over what then happened, with a panel for each place and target.

    A panel's axis stops at about twice its highest value, and cuts off any fan that goes further. The
    forecasts of a backtest with no scores yet are drawn whole, beyond the data.

    Args:
        scores: The result of `score` or `backtest`.
        places: The places to show. By default all, the largest first.
        model: The model to show. By default, that with the best score.
        every: One date in this many gets a fan, and the others only their median. By default, as many
            fans as do not overlap.
        page: A figure has at most 12 panels. Its title says how many pages there are.

    Returns:
        The figure.

    Examples:
        >>> data = pandas.DataFrame({"day": [1, 2, 3, 4], "cases": [10, 12, 16, 22]})
        >>> said = pandas.DataFrame({"output_type_id": [0.25, 0.5, 0.75], "value": [18, 21, 24]})
        >>> scores = kermack.score(said.assign(reference_date=4, horizon=0), data)
        >>> kermack.save(kermack.plot_past_forecasts(scores), "past.png")
    """
    if getattr(scores, "scores", True) is None:
        models = []
    else:
        scores = scores_of(scores)
        models = ranked_models(scores)
    if model is not None and model not in models:
        raise unknown("model", model, models)
    model = model or next(iter(models), None)
    every_key = panels(scores, model)
    for place in set(texts(places)) - {x[0] for x in every_key}:
        raise unknown("place", place, sorted({x[0] for x in every_key}))
    keys = [x for place in texts(places) for x in every_key if x[0] == place] or every_key
    pages = math.ceil(len(keys) / PANELS)
    if whole_number("page", page, 1) > pages:
        raise KermackError(f"the last page is {pages}, not {page}")
    shown = keys[(page - 1) * PANELS : page * PANELS]
    rows = scores.forecasts[scores.forecasts["model_id"] == model] if model else scores.forecasts
    if every is None:
        dates = np.unique(rows["reference_date"])
        reach = rows.groupby("reference_date")["target_end_date"].agg(["min", "max"])
        every = int(
            np.median(
                np.searchsorted(reach["min"].to_numpy(), reach["max"].to_numpy(), "right")
                - np.arange(len(dates))
            ).clip(1)
        )
    every = whole_number("every", every, 1)
    levels = set(rows["output_type_id"])
    paired = sorted(x for x in levels if 0 < x < 0.5 and round(1 - x, 6) in levels)
    bands = sorted({min(paired, key=lambda x: abs(x - aim)) for aim in (0.025, 0.25)}) if paired else []
    across = 1 if len(keys) < 3 else 2 if len(keys) < 7 else 3
    down = math.ceil(len(shown) / across)
    figure = new_figure(8.2, 0.8 + down * (3.0, 2.3, 1.9)[across - 1])
    groups = rows.groupby(_panel_columns(scores))
    varied = [k for k in range(len(keys[0])) if len({x[k] for x in every_key}) > 1]
    for k, key in enumerate(shown):
        ax = canvas(figure.add_subplot(down, across, k + 1))[1]
        _fans(ax, groups.get_group(key), _truth(scores, key), bands, every, across > 1)
        ax.set_title(literal(", ".join(key[j] for j in varied or [0])), fontsize=10, loc="left")
        ax.tick_params(labelsize=8 if across > 1 else 9)
    legend: dict[str, Any] = {"Reported": Line2D([], [], color="black", linewidth=0.9)}
    legend |= {"Median": Line2D([], [], color=_BLUE)} if 0.5 in levels else {}
    for low in reversed(bands):
        shade = 0.5 if low == bands[-1] else 0.18
        legend[f"{100 - 200 * low:.3g}% interval"] = Patch(color=_BLUE, alpha=shade, linewidth=0)
    if every > 1 and 0.5 in levels:
        legend["Medians of other dates"] = Line2D([], [], color=_GREY, linewidth=0.7)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    title = [keys[0][1]] * (1 not in varied) + [str(model)] * (len(models) > 1)
    title += [f"page {page} of {pages}"] * (pages > 1)
    figure.suptitle(literal(", ".join(x for x in title if x)), fontsize=11)
    return figure


def plot_calibration(scores: Any) -> Figure:
    """How often values fell at or below each quantile, and inside each interval by horizon.

    Args:
        scores: The result of `score` or `backtest`.

    Returns:
        The figure. Calibrated forecasts lie on its dashed lines.

    Examples:
        >>> data = pandas.DataFrame({"day": [1, 2, 3, 4], "cases": [10, 12, 16, 22]})
        >>> said = pandas.DataFrame({"output_type_id": [0.25, 0.5, 0.75], "value": [18, 21, 24]})
        >>> scores = kermack.score(said.assign(reference_date=4, horizon=0), data)
        >>> kermack.save(kermack.plot_calibration(scores), "calibration.png")
    """
    scores = scores_of(scores)
    models, figure = _shown_models(scores), new_figure(8.2, 4.0)
    left, right = (canvas(x)[1] for x in figure.subplots(1, 2))
    shares, held = scores.calibration(), scores.by(["model", "horizon"])
    widths = [int(x[-2:]) for x in held.filter(like="coverage_")]
    widths = widths if len(models) == 1 else sorted({*widths[:1], *widths[-1:]})
    left.plot([0, 1], [0, 1], "--", color=_GREY, linewidth=1)
    for k, model in enumerate(models):
        own: Any = shares.loc[model] if len(scores.models) > 1 else shares
        left.fill_between(
            own.index, own["below"], own["at_or_below"], color=COLOURS[k], alpha=0.2, linewidth=0
        )
        left.plot(
            own.index, own["at_or_below"], marker="o", markersize=3, label=literal(model), **line_style(k)
        )
        for j, width in enumerate(widths):
            colour = COLOURS[k if len(models) > 1 else j]
            right.plot(held.loc[model][f"coverage_{width}"], marker="o", markersize=3, color=colour)
    for j, width in enumerate(widths):
        colour = _GREY if len(models) > 1 else COLOURS[j]
        right.axhline(width / 100, linestyle="--", linewidth=1, color=colour)
        right.text(
            1.01,
            width / 100,
            f"{width}%",
            transform=right.get_yaxis_transform(),
            va="center",
            fontsize=9,
            color=colour,
        )
    left.set(xlabel="Level of the quantile", ylabel="Values at or below it", xlim=(0, 1))
    right.set(xlabel="Horizon", ylabel="Values inside the central interval")
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for ax in (left, right):
        ax.set_ylim(-0.02, 1.02)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    if len(models) > 1:
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _parts(ax: Axes, scores: Scores, models: list[str]) -> None:
    """By horizon for one model, and by model for several."""
    one = len(models) == 1
    means = scores.by("horizon") if one else scores.by().loc[models]
    x = means.index.to_numpy(float) if one else np.arange(len(means), dtype=float)
    compared = bool(means["baseline_wis"].notna().any())
    width = (0.38 if compared else 0.7) * (np.diff(x).min() if len(x) > 1 else 1)
    own, below = x - width / 2 * compared, np.zeros(len(x))
    whole = means[list(PARTS)].isna().any(axis=None)
    for part, colour in [("wis", _BLUE)] if whole else zip(PARTS, _PART_COLOURS, strict=True):
        ax.bar(
            own, means[part], width, bottom=below, color=colour, label="WIS" if whole else part.capitalize()
        )
        below = below + means[part].to_numpy()
    if compared:
        ax.bar(x + width / 2, means["baseline_wis"], width, color=_GREY, label="Baseline")
    if one:
        ax.set_xlabel("Horizon")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        ax.set_xticks(x, list(map(literal, models)), rotation=30, ha="right", fontsize=8)
    ax.set_ylabel("Mean WIS" + " of log(1 + x)" * (scores.scale == "log"))
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="upper left", columnspacing=1)
    readable_ticks(ax)


def _relative_axis(ax: Axes) -> None:
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.6), max(high, 1.3))
    steps = (1, 1.25, 1.5, 2, 3, 4, 5, 6, 8) if high < 4 * low else (1, 2, 5) if high < 200 * low else (1,)
    ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_ylabel("WIS relative to the baseline")


def plot_scores(scores: Any) -> Figure:
    """The weighted interval score in its parts beside the baseline's, and their ratio by date and place.

    Args:
        scores: The result of `score` or `backtest`.

    Returns:
        The figure. Lower is better throughout.

    Examples:
        >>> data = pandas.DataFrame({"day": [1, 2, 3, 4], "cases": [10, 12, 16, 22]})
        >>> said = pandas.DataFrame({"output_type_id": [0.25, 0.5, 0.75], "value": [18, 21, 24]})
        >>> scores = kermack.score(said.assign(reference_date=4, horizon=0), data)
        >>> kermack.save(kermack.plot_scores(scores), "scores.png")
    """
    scores = scores_of(scores)
    models = _shown_models(scores)
    measure = "relative_wis" if (scores.by()["relative_wis"] > 0).any() else "wis"
    dates, places = (
        scores.by(["model", x])[measure].unstack(0)[models] for x in ("reference_date", "location")
    )
    layout: Any = [["parts", "dates" if len(dates) > 1 else "parts"], *[["places"] * 2] * (len(places) > 1)]
    figure = new_figure(8.2, 0.4 + 3.2 * len(layout))
    axes = {name: canvas(ax)[1] for name, ax in figure.subplot_mosaic(layout).items()}
    _parts(axes.pop("parts"), scores, models)
    places = places.sort_values(models[0])
    cut = len(places) > _MOST_PLACES
    title = f"Place: the best and the worst {_MOST_PLACES // 2} of {len(places)}" if cut else "Place"
    places = places.iloc[np.r_[: _MOST_PLACES // 2, -_MOST_PLACES // 2 : 0]] if cut else places
    for name, ax in axes.items():
        for k, model in enumerate(models):
            if name == "dates":
                ax.plot(dates[model], marker="o", markersize=2.5, linewidth=1.2, **line_style(k))
            else:
                ax.plot(places[model].to_numpy(), "o", markersize=4, color=COLOURS[k])
        ax.set_ylabel("Mean WIS")
        if measure == "relative_wis":
            _relative_axis(ax)
        if name == "dates":
            ax.set_xlabel("Reference date")
            _time_axis(ax, dates.index, 7)
        else:
            many = sum(len(x) + 2 for x in places.index) > 90
            ax.set_xticks(
                range(len(places)), list(map(literal, places.index)), rotation=90 * many, fontsize=8
            )
            ax.set(xlabel=title, xlim=(-0.8, len(places) - 0.2))
    if len(models) > 1 and axes:
        handles = [Line2D([], [], marker="o", markersize=4, color=x) for x in COLOURS[: len(models)]]
        figure.legend(
            handles, map(literal, models), loc="outside lower center", ncols=4, frameon=False, fontsize=9
        )
    return figure
