"""Figures of a plan, and of a trade-off."""

import contextlib
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kermack.control.outcomes import course
from kermack.control.plan import Plan
from kermack.errors import KermackError, held_warnings
from kermack.model.expressions.expression import Expr, names_in, symbol, total
from kermack.model.transforms.stays import visible
from kermack.theory.derivation import Derivation
from kermack.theory.unavailable import UnavailableError
from kermack.views.plots.style import (
    COLOURS,
    canvas,
    line_style,
    literal,
    new_figure,
    readable_ticks,
    side_legend,
    time_label,
)
from kermack.views.text.numbers import quantity
from kermack.views.text.plan import by_family, problem_of, steps, tradeoff_axis

if TYPE_CHECKING:
    import xarray as xr

#: The most panels of one kind, lines in a panel, and labelled rows.
_MOST_PANELS, _MOST_LINES, _MOST_LABELS = 4, 4, 24
_PLAN: dict[str, Any] = {"color": COLOURS[0], "linewidth": 1.9}
_BASELINE: dict[str, Any] = {"color": "#777777", "linewidth": 1.3, "linestyle": "--"}


def _title(ax: Axes, text: str, width: int = 80) -> None:
    ax.set_title(literal(textwrap.shorten(text, width, placeholder=" …")), loc="left", fontsize=10)


def _described(plan: Plan, family: str) -> str:
    description = plan.baseline_model.structure.families[family].description
    return f"{family}: {description}" if description else family


def _rows(ax: Axes, names: list[str], offset: float = 0.0) -> None:
    every = -(-len(names) // _MOST_LABELS)
    ax.set_yticks(np.arange(len(names))[::every] + offset, [literal(x[:30]) for x in names[::every]], size=8)
    ax.set_ylim(len(names) + offset - 0.5, offset - 0.5)


def watched(plan: Plan) -> dict[str, tuple[Expr, Expr | None]]:
    """What to draw over time, each with any limit: what is required, the infected, and what is measured."""
    problem, structure = problem_of(plan), plan.baseline_model.structure
    paths = [x.text for x in sorted(plan.requirements, key=lambda x: not x.binds) if x.time is not None]
    stated = {x.text: x for x in problem.constraints}
    found: dict[str, tuple[Expr, Expr | None]] = {}
    for each in [stated[x] for x in paths if x in stated][: _MOST_PANELS - 1]:
        found[each.text] = (each.larger, each.smaller) if each.rising else (each.smaller, each.larger)
    infected: list[str] = []
    with held_warnings(), contextlib.suppress(UnavailableError, KermackError):
        derived = Derivation(plan.baseline_model)
        infected = [*dict.fromkeys(map(visible, derived.dynamics.named(derived.infection.infected)))]
    infected = [x for x in infected if x in structure.states]
    others = (
        {f"Infected ({', '.join(by_family(infected))})": total(map(symbol, infected))} if infected else {}
    )
    for name, measure in problem.measures.items():
        states = [x for x in names_in(*structure.inline([measure.formula])) if x in structure.states]
        if measure.kind != "integral" and states:
            others[name.partition("(")[2][:-1]] = measure.formula
    if not others:
        others = {x: total(map(symbol, y)) for x, y in by_family([*structure.states]).items()}
    for name, formula in others.items():
        if len(found) < _MOST_PANELS and all(formula is not x for x, _ in found.values()):
            found[name] = (formula, None)
    return found


def plot_plan(plan: Plan) -> Figure:
    """Draw a plan above the epidemic that it leads to, beside the baseline and any limits.

    Args:
        plan: The result of `optimize`. That of a fit is drawn at the fit's estimates.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> text = "variables x = 1\\nparameters u = 0\\nx' = -u\\nrun 0 to 1\\n"
        >>> plan = kermack.optimize(kermack.parse(text + "control u in 0..1\\nminimize integral(x^2 + u^2)"))
        >>> figure = kermack.plot_plan(plan)
    """
    if not isinstance(plan, Plan):
        raise KermackError("plot_plan takes the result of optimize")
    problem, curves = problem_of(plan), watched(plan)
    chosen, controls = by_family(problem.choices), by_family(problem.controls)
    heights = [min(0.75 + 0.25 * len(x), 4.0) for x in chosen.values()]
    heights += [1.5 if len(x) <= _MOST_LINES else min(1 + 0.13 * len(x), 4.0) for x in controls.values()]
    heights += [1.8] * len(curves)
    figure = new_figure(8.0, sum(heights) + 0.6)
    ratios = [x - 0.55 for x in heights]
    axes = [canvas(x)[1] for x in figure.subplots(len(heights), squeeze=False, height_ratios=ratios)[:, 0]]
    for (family, names), ax in zip(chosen.items(), axes, strict=False):
        _bars(plan, names, ax)
        _title(ax, f"Chosen {_described(plan, family)}")
    timed = axes[len(chosen) :]
    for (family, names), ax in zip(controls.items(), timed, strict=False):
        (_lines if len(names) <= _MOST_LINES else _heat_map)(plan, names, ax)
        _title(ax, f"Control {_described(plan, family)}")
    _epidemic(plan, curves, timed[len(controls) :])
    for ax in timed:
        ax.set_xlim(plan.model.run)
        ax.tick_params(labelbottom=ax is timed[-1])
    timed[-1].set_xlabel(time_label(plan.model.time_unit))
    remarks = ["The curves are at the fit's estimates."] * ("draws" in plan.settings)
    if remarks := remarks + ["There are warnings: see the report."] * bool(plan.warnings):
        figure.suptitle(" ".join(remarks), fontsize="small")
    return figure


def _bars(plan: Plan, names: list[str], ax: Axes) -> None:
    places, values = np.arange(len(names)), [plan.values[x] for x in names]
    bars = ax.barh(places, values, 0.65, color=COLOURS[0])
    before = [plan.baseline_model.values[x] for x in names]
    marks = ax.plot(before, places, "D", color=_BASELINE["color"], markersize=4, clip_on=False)
    if len(names) <= _MOST_LABELS:
        ax.bar_label(bars, [quantity(x) for x in values], padding=6, fontsize=8)
    _rows(ax, names)
    ax.margins(x=0.15)
    ax.xaxis.set_major_formatter(lambda x, _: quantity(float(f"{x:.10g}"), 7))
    ax.locator_params(axis="x", nbins=6)
    ax.grid(visible=False, axis="y")
    side_legend(ax, [bars, *marks], ["Plan", "Baseline"])


def _lines(plan: Plan, names: list[str], ax: Axes) -> None:
    handles: list[Any] = []
    for k, name in enumerate(names):
        edges, values = steps(plan, name)
        style = _PLAN | line_style(k)
        handles += ax.step(edges, [*values, values[-1]], where="post", **style)
        if len(names) == 1:
            handles.append(ax.axhline(before := plan.baseline_model.values[name], **_BASELINE))
            ax.fill_between(
                edges, [*values, values[-1]], before, step="post", color=COLOURS[0], alpha=0.12, lw=0
            )
    readable_ticks(ax)
    side_legend(ax, handles, ["Plan", "Baseline"] if len(names) == 1 else [literal(x[:24]) for x in names])


def _heat_map(plan: Plan, names: list[str], ax: Axes) -> None:
    each = [steps(plan, x) for x in names]
    edges = np.unique(np.concatenate([x for x, _ in each]))
    levels = [values[np.searchsorted(own, edges[:-1], "right") - 1] for own, values in each]
    mesh = ax.pcolormesh(edges, np.arange(len(names) + 1), levels, cmap="Blues", rasterized=True)
    _rows(ax, names, 0.5)
    ax.grid(visible=False)
    readable_ticks(ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.025, 1))).ax)


def _epidemic(plan: Plan, curves: dict[str, tuple[Expr, Expr | None]], axes: list[Axes]) -> None:
    changes = [y for x in plan._changes.values() for y in x["time"]]
    first, last = plan.model.run or (0.0, 0.0)
    times = np.union1d(np.linspace(first, last, 801), changes)
    with held_warnings():  # `optimize` has made both runs, and given their warnings
        planned, baseline = (course(x, times, ()) for x in (plan.model, plan.baseline_model))
    for (title, (formula, limit)), ax in zip(curves.items(), axes, strict=True):
        before = ax.plot(times, baseline([formula])[0], **_BASELINE)
        handles = [*ax.plot(times, planned([formula])[0], **_PLAN), *before]
        if limit is not None:
            handles += ax.plot(times, planned([limit])[0], color=COLOURS[2], linewidth=1.3, linestyle=":")
        _title(ax, title)
        readable_ticks(ax)
        side_legend(ax, handles, ["Plan", "Baseline", "Limit"][: len(handles)])


def plot_tradeoff(curve: "xr.Dataset") -> Figure:
    """Draw the best objective against the parameter of a trade-off, and how the plan changes with it.

    Args:
        curve: The result of `tradeoff`.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> text = "variables x = 1\\nparameters u = 0, budget = 1\\nx' = -u * x\\nrun 0 to 1\\n"
        >>> text += "choose u in 0..5\\nminimize final(x)\\nrequire u <= budget"
        >>> figure = kermack.plot_tradeoff(kermack.tradeoff(kermack.parse(text), {"budget": [1, 2]}))
    """
    axis = tradeoff_axis(curve)
    points, name, aim = curve[axis].values, curve.attrs["parameter"], curve.attrs["aim"].partition(" ")[2]
    panels = {f"Best {aim}": {"": curve["objective"].values}}
    for variable in ("outcome", "chosen", "worth"):
        if variable in curve:
            own = dict(
                zip(curve[curve[variable].dims[1]].values.tolist(), curve[variable].values.T, strict=True)
            )
            if variable == "chosen":
                groups = {f"Chosen {x}": {z: own[z] for z in y} for x, y in by_family([*own]).items()}
            else:
                prefix = "Worth of easing " * (variable == "worth")
                groups = {prefix + x: {"": y} for x, y in own.items() if x != aim and np.nan_to_num(y).any()}
            panels |= list(groups.items())[:_MOST_PANELS]
    controls = [x for x in curve.data_vars.values() if "time" in x.dims][:_MOST_PANELS]
    count = len(panels) + len(controls)
    rows = -(-count // 2)
    figure = new_figure(9.0 if count > 1 else 5.5, 2.8 * rows)
    axes = [canvas(figure.add_subplot(rows, min(count, 2), k + 1))[1] for k in range(count)]
    absent = np.isnan(curve["objective"].values)
    for (title, lines), ax in zip(panels.items(), axes, strict=False):
        handles = [
            ax.plot(points, x, marker="o", ms=4, **line_style(k))[0] for k, x in enumerate(lines.values())
        ]
        if len(lines) > 1:
            side_legend(ax, handles[:30], [literal(x[:24]) for x in lines][:30])
        marks = {"No plan": (absent, "x"), "Not converged": (~absent & ~curve["converged"].values, "^")}
        for label, (where, marker) in marks.items():
            if where.any():
                style: dict[str, Any] = {"color": COLOURS[2], "transform": ax.get_xaxis_transform()}
                ax.plot(points[where], np.zeros(where.sum()), marker, label=label, clip_on=False, **style)
                axes[0].legend(frameon=False, fontsize=9)
        _title(ax, title, 48)
        ax.set_xlabel(literal(name))
        ax.locator_params(axis="x", nbins=5)
        ax.xaxis.set_major_formatter(lambda x, _: quantity(float(f"{x:.10g}"), 7))
        readable_ticks(ax)
    for control, ax in zip(controls, axes[len(panels) :], strict=True):
        _control_by_value(control.isel({axis: ~absent}), axis, name, ax)
    if curve.attrs.get("warnings"):
        figure.suptitle("There are warnings: see the report.", fontsize="small")
    return figure


def _control_by_value(control: "xr.DataArray", axis: str, name: str, ax: Axes) -> None:
    from matplotlib import colormaps

    summed = [x for x in control.dims if x not in (axis, "time")]
    shown = np.unique(np.linspace(0, control.sizes[axis] - 1, 7).round().astype(int))
    levels, times = control.sum(summed, min_count=1).isel({axis: shown}), control["time"]
    handles = [
        ax.step(times, x, where="post", color=colormaps["viridis"](0.9 * k / len(shown)), linewidth=1.4)[0]
        for k, x in enumerate(levels.transpose(axis, "time").values)
    ]
    _title(ax, f"Control {control.name}{', summed' * bool(summed)}", 48)
    ax.set_xlabel(time_label(times.attrs.get("time_unit", "")))
    readable_ticks(ax)
    side_legend(ax, handles, [quantity(x) for x in levels[axis].values], literal(name))
