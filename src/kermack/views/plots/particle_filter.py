"""The figure of a particle filter: where the model fails to explain the data."""

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from kermack.errors import KermackError, unknown
from kermack.inference.result import Fit
from kermack.inference.smc.bootstrap_filter import FEWEST_EFFECTIVE
from kermack.views.plots.fit import finish_panel, say_left_out
from kermack.views.plots.fitted_course import draw_bands
from kermack.views.plots.style import COLOURS, canvas, new_figure, time_label

if TYPE_CHECKING:
    import xarray as xr

_MOST_SERIES = 4


def _clock(values: "xr.DataArray") -> Any:
    """Its dates if it has any, and otherwise its times."""
    axis = str(values.dims[-1])
    return values.coords.get(axis.replace("time", "date", 1), values[axis]).values


def plot_filter(result: "xr.Dataset | Fit", name: str | None = None) -> Figure:
    """Draw the data against predictions one row ahead, over each row's likelihood and effective particles.

    Args:
        result: The result of `particle_filter` or `fit.filter_diagnostics`, or a fit by particle filter.
        name: The one series to draw. By default, each of the first four has a panel.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> model = kermack.parse("compartments A = 40\\nA -> @ 0.3 * A\\nobserve y ~ poisson(A)")
        >>> data = pandas.DataFrame({"time": [1, 2, 3], "y": [31, 20, 17]})
        >>> figure = kermack.plot_filter(kermack.particle_filter(model, data, method="ssa", seed=1))
    """
    if isinstance(result, Fit):
        result = result.filter_diagnostics((), seed=0)
    if "effective_particles" not in getattr(result, "data_vars", ()):
        raise KermackError("plot_filter takes the result of particle_filter, or a fit by particle filter")
    known = [x.attrs["series"] for x in result.data_vars.values() if "series" in x.attrs]
    if name is not None and name not in known:
        raise unknown("name", name, known)
    shown = known[:_MOST_SERIES] if name is None else [name]
    figure = new_figure(8.5, 2.4 * len(shown) + 3.6)
    say_left_out(figure, known[_MOST_SERIES:] if name is None else ())
    grid = figure.subplots(len(shown) + 2, sharex=True, height_ratios=[*[3] * len(shown), 2, 2])
    *panels, likelihood, particles = (canvas(x)[1] for x in grid)
    dated, size = "date" in result.coords, 4 if result.sizes["time"] < 80 else 1.5
    for series, panel in zip(shown, panels, strict=True):
        data, predicted = result[f"observed_{series}"], result[f"predicted_{series}"]
        times = _clock(data)
        bands = predicted.drop_vars([x for x in predicted.coords if x != "quantile"])
        bands = bands.rename({x: "time" for x in data.dims if x != "time"}).assign_coords(time=times)
        entries = {
            x.replace("draws", "predictions"): y for x, y in draw_bands(bands, panel, COLOURS[0], "").items()
        }
        points = panel.plot(times, data.values, "o", color="black", markersize=size)[0]
        finish_panel(panel, series, {"data": points, **entries}, None if dated else "")
    terms, effective = (result[x].values for x in ("conditional_log_likelihood", "effective_particles"))
    times, few, count = (
        _clock(result["effective_particles"]),
        effective < FEWEST_EFFECTIVE,
        result.attrs["particles"],
    )
    entries = {}
    for panel, values in ((likelihood, terms), (particles, effective)):
        panel.plot(times, values, "o-", color=COLOURS[0], linewidth=0.7, markersize=0.8 * size)
        if (rough := few & (effective > 0)).any():
            marks = panel.plot(times[rough], values[rough], "o", color=COLOURS[2], markersize=5)
            entries[f"under {FEWEST_EFFECTIVE} effective"] = marks[0]
    for time in times[effective == 0]:
        entries["impossible row"] = [x.axvline(time, color=COLOURS[2], linestyle="--") for x in grid][-1]
    particles.set(yscale="log", ylim=(0.7, 1.5 * count))
    finish_panel(likelihood, "Conditional log-likelihood", {}, None if dated else "")
    likelihood.set_ylabel("Conditional\nlog-likelihood")
    unit = result["time"].attrs.get("time_unit", "")
    finish_panel(particles, "Effective particles", entries, None if dated else time_label(unit))
    particles.yaxis.set_major_formatter("{x:,.0f}")
    title = f"Log-likelihood {float(result['log_likelihood']):,.1f}, from {count:,} particles."
    doubts = " There are warnings." if result.attrs.get("warnings") else ""
    grid[0].set_title(title + doubts, loc="left", fontsize="small")
    return figure
