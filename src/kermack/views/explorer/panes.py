"""What the explorer shows and offers, worked out in a worker process."""

import functools
import io
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullLocator

from kermack.errors import KermackError, held_warnings, time_text, warn
from kermack.experiments.outcomes.peaks import suitable_span
from kermack.formats.results import write_table
from kermack.language.rewriting import text_with_values
from kermack.model.model import Model
from kermack.simulation.choose_method import sample_runs
from kermack.simulation.request import DEFAULT_POINTS
from kermack.simulation.run_local import simulate
from kermack.theory.analysis import Analysis
from kermack.views.explorer.request import Draft, Scene
from kermack.views.explorer.sliders import controls
from kermack.views.html.page import fragment, picture
from kermack.views.plots.style import line_style, new_figure
from kermack.views.plots.trajectories import MOST_PATHS, compartments_of, plot, totals
from kermack.views.text.analysis import opening, threshold_rows

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_THRESHOLDS = ("R0", "R1", "R2", "doubling_time", "minor_outbreak_probability")
_SEED = 1


def _end(scene: Scene) -> float:
    """Without a `run`, the span is that of the text, so that it holds still while sliders move."""
    if scene.until is not None:
        return scene.until
    run = scene.draft.model().run
    return run[1] if run else _suitable_end(scene.draft.written())


@functools.lru_cache(maxsize=2)
def _suitable_end(model: Model) -> float:
    return suitable_span(Analysis(model))[1]


def _course(draft: Draft, end: float) -> "xr.Dataset":
    model = draft.model()
    if not end > model.start_time:
        raise KermackError(f"the run must end after it starts, at {time_text(model.start_time)}")
    return simulate(model, np.linspace(model.start_time, end, DEFAULT_POINTS), seed=_SEED, progress=False)


def _underlay(ax: "Axes", run: "xr.Dataset", colours: dict[str, Any], scene: Scene, **style: Any) -> None:
    whole = sum(totals(run, name) for name in compartments_of(run)) if scene.fractions else 1.0
    for name in (x for x in colours if x in run.data_vars):
        with np.errstate(all="ignore"):
            ax.plot(run["time"].values, (totals(run, name) / whole).T, color=colours[name], **style)


def _layers(ax: "Axes", scene: Scene, course: "xr.Dataset", colours: dict[str, Any]) -> list[str]:
    """Add the baseline and the random runs, and return a sentence for each."""
    notes = ["One run, in one random sequence of events."] if "run" in course.dims else []
    if scene.baseline is not None:
        try:
            with held_warnings():
                if scene.baseline.written().time_unit != scene.draft.written().time_unit:
                    raise KermackError("it has another unit of time")
                baseline = _course(scene.baseline, float(course["time"][-1]))
            _underlay(ax, baseline, colours, scene, linestyle=(0, (4, 2)), linewidth=1.3)
            notes.append("Dashed: the baseline.")
        except KermackError as error:
            warn(f"The baseline cannot be drawn: {error}")
    if scene.random:
        try:
            outputs = list(dict.fromkeys([*compartments_of(course), *colours]))
            runs = sample_runs(scene.draft.model(), course, outputs, _SEED, most=MOST_PATHS)
            _underlay(ax, runs, colours, scene, linewidth=0.6, alpha=0.5)
            notes.append(f"Thin: {runs.sizes['run']} random runs (method {runs.attrs['method']}).")
        except KermackError as error:
            warn(f"There are no random runs: {error}")
    return notes


def curves(scene: Scene) -> dict[str, Any]:
    course = _course(scene.draft, _end(scene))
    known = list(map(str, course.data_vars))
    names = compartments_of(course) or known
    shown = [name for name in names if name not in scene.hidden] or names
    width, height = scene.width / 100, min(max(0.5 * scene.width, 260), 400) / 100
    # Matplotlib's own layout would double the time of a redraw.
    figure = new_figure(width, height, arranged=False)
    ax = figure.add_subplot()
    plot(course, shown, fractions=scene.fractions, log=scene.log, legend=False, ax=ax)
    colours = {name: line_style(known.index(name))["color"] for name in names}
    notes = _layers(ax, scene, course, {name: colours[name] for name in shown})
    ax.autoscale(axis="y")
    low, high = ax.get_ylim()
    if scene.log:
        ax.set_ylim(
            max(low, 1e-12 * ax.dataLim.y1), min(high, 3 * ax.dataLim.y1) if ax.dataLim.y1 > 0 else high
        )
        ax.yaxis.set(
            major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_locator=NullLocator()
        )
    elif ax.dataLim.y0 >= 0:
        ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=max(3, int(width)))
    left = 0.45 + 0.09 * max(map(len, ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))))
    figure.subplots_adjust(
        left=left / width, right=1 - 0.2 / width, bottom=0.5 / height, top=1 - 0.1 / height
    )
    legend = [(x, course[x].attrs.get("long_name", ""), colours[x], x in shown) for x in names]
    chart = picture(figure, f"{', '.join(shown)} over time.", outlined=False)
    return {"html": fragment("explorer_curves.html", chart=chart, legend=legend, notes=notes)}


@functools.lru_cache(maxsize=2)
def _findings_of(draft: Draft) -> tuple[list[str], dict[str, str], list[str]]:
    with held_warnings() as warnings:
        analysis = Analysis(draft.model())
        cards = {row.label: row.value for row in threshold_rows(analysis, _THRESHOLDS)}
        return opening(analysis), cards | {"Regime": analysis.regime or "not known"}, warnings


def findings(scene: Scene) -> dict[str, Any]:
    before: dict[str, str] | None = None
    if scene.baseline is not None:
        try:
            before = _findings_of(scene.baseline)[1]
        except KermackError:
            before = {}
    sentences, cards, warnings = _findings_of(scene.draft)
    for warning in warnings:
        warn(warning)
    title = scene.draft.written().title
    return {
        "html": fragment(
            "explorer_findings.html", title=title, sentences=sentences, cards=cards, before=before
        )
    }


def sliders(scene: Scene) -> dict[str, Any]:
    return controls(scene.draft)


def model_file(scene: Scene) -> dict[str, Any]:
    return {"text": text_with_values(scene.draft.model(), folder=scene.draft.folder)}


def data_file(scene: Scene) -> dict[str, Any]:
    file = io.StringIO()
    write_table(_course(scene.draft, _end(scene)), file)
    return {"text": file.getvalue()}


def report_file(scene: Scene) -> dict[str, Any]:
    from kermack.views.html.model_report import Study

    return {"text": Study(scene.draft.model(), until=_end(scene), seed=_SEED).page().html}
