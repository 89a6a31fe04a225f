"""One particle filter, row by row: where the model fails, and the states given the data so far."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, recorded_warnings, warn
from kermack.inference.data.observed import Observed, Series
from kermack.inference.forecast import QUANTILES, checked_quantiles
from kermack.inference.likelihood.measurement import distinct_times, places_in
from kermack.inference.uses.alternatives import Drawable, smoother_of
from kermack.inference.uses.quantities import Quantities, Readout, counting_times
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.simulation.results.dataset import labelled, provenance, time_coordinate
from kermack.simulation.results.outputs import checked_names
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.thread_pool import thread_pool
from kermack.validation import checked_seed, whole_number

if TYPE_CHECKING:
    import xarray as xr

    from kermack.inference.smc.smoothing import Smoother

#: Means and quantiles are of all particles, unless that takes more numbers than this.
_MOST_VALUES, _FEWEST_DRAWS = 10_000_000, 500


def _predicted(model: Model, series: Series, arguments: Array, shares: Array, seed: int) -> Array:
    """Over (quantile, row): the reports that the particles would give."""
    law = OBSERVATION_LAWS[model.structure.observations[series.name].law.name]
    random, found = np.random.default_rng([seed, 4]), np.full((len(shares), len(series.times)), np.nan)
    for row in range(len(series.times)):
        if (sound := law.defined(*arguments[:, :, row]) & ~np.isnan(arguments[:, :, row]).any(axis=0)).any():
            found[:, row] = np.quantile(law.sample(random, *arguments[:, sound, row]), shares)
    return found


def filtered_rows(
    model: Model,
    observed: Observed,
    smoother: "Smoother",
    names: Sequence[str] | str | None,
    quantiles: Sequence[float],
    seed: int | None,
    progress: bool | None,
    doubts: Sequence[str],
) -> "xr.Dataset":
    """The result of `particle_filter`. The `doubts` were issued before, and are only kept."""
    from kermack.inference.smc.bootstrap_filter import ParticleFilter, degeneracy_warnings
    from kermack.inference.smc.smoothing import Ancestry, counted_in

    shares, seed, count = checked_quantiles(quantiles), checked_seed(seed), smoother.particles
    states = [x for x, y in model.structure.families.items() if y.kind in ("compartment", "variable")]
    asked = Quantities(model, states if names is None else list(dict.fromkeys(checked_names(names) or ())))
    times = distinct_times(np.concatenate([x.times for x in observed.terms]).clip(model.start_time))
    with recorded_warnings() as messages:
        readout = Readout(asked, asked.model, smoother.simulator)
        grid = counting_times(times, readout.needs, model.start_time)
        particle_filter = ParticleFilter(
            asked.model,
            observed.terms,
            smoother.simulator,
            smoother.options,
            observed.series,
            halts=grid.tolist(),
            counted=counted_in(model, readout.needs),
        )
        size = len(times) * (readout.size + 2 * len(observed.series) + 1)
        draws = min(count, max(_FEWEST_DRAWS, _MOST_VALUES // size))
        watcher = Ancestry(grid, readout.needs, draws, 0, seed)
        with thread_pool(smoother.threads) as pool, ProgressBar("Filtering", progress) as bar:
            result = particle_filter(
                asked.model,
                count,
                seed,
                pool,
                shared=True,
                traced=True,
                paths=draws,
                report=lambda x: bar.update(x) if bar.due else None,
                watcher=watcher,
            )
        watcher.read()
        particle_filter.warn_of_model(model, result)
        for doubt in degeneracy_warnings(result, count):
            warn(doubt)
        reached, terms, effective = np.transpose(watcher.rows)
        rows, places = np.full((2, len(times)), np.nan), places_in(times, reached + 1e-12 * abs(times).max())
        rows[:, places] = terms, effective
        # No particle is left after an impossible row.
        alive = places[-1] if terms[-1] == -np.inf else len(times)
        values = dict(zip(watcher.names, watcher.values[..., -len(times) :][..., :alive], strict=True))
        outputs, arrays = readout({**asked.model.values, **values}, draws, times[:alive])
    arrays = [np.pad(x, [(0, 0), (0, 0), (0, len(times) - alive)], constant_values=np.nan) for x in arrays]
    coordinates: dict[str, Any] = {"time": time_coordinate(model, times), "quantile": shares}
    if observed.calendar:
        coordinates["date"] = "time", observed.calendar.labels(times)
    own: dict[str, Any] = {
        "log_likelihood": result.log_likelihood,
        "conditional_log_likelihood": ("time", rows[0]),
        "effective_particles": ("time", rows[1]),
    }
    for series, arguments in zip(observed.series, result.predictions, strict=True):
        axis = "time" if np.array_equal(series.times, times) else f"time_{series.name}"
        if axis != "time":
            coordinates[axis] = series.times
            if observed.calendar:
                coordinates[f"date_{series.name}"] = axis, observed.calendar.labels(series.times)
        own[f"observed_{series.name}"] = axis, series.values, {"series": series.name}
        own[f"predicted_{series.name}"] = (
            ("quantile", axis),
            _predicted(model, series, arguments, shares, seed),
        )
    # A name of the model gives way to those of the result.
    outputs = [replace(x, name=f"{x.name}_") if x.name in own else x for x in outputs]
    means = [replace(x, name=f"mean_{x.name}") for x in outputs]
    means = [replace(x, name=f"{x.name}_") if x.name in asked.names else x for x in means]
    with np.errstate(invalid="ignore"):
        bands = [np.quantile(x, shares, axis=1).swapaxes(0, 1) for x in arrays]
    found = labelled([], [], (), coordinates).assign(own)
    found.update(labelled(outputs, bands, ("quantile", "time"), coordinates))
    found.update(labelled(means, [x.mean(axis=1) for x in arrays], ("time",), coordinates))
    found.attrs = {
        **provenance(model),
        "method": smoother.simulator,
        **particle_filter.options,
        "particles": count,
        "draws": draws,
        "seed": seed,
        "warnings": "\n".join([*doubts, *messages]),
    }
    return found


def filter_diagnostics(
    fit: Drawable,
    names: Sequence[str] | str | None = None,
    *,
    particles: int | None = None,
    quantiles: Sequence[float] = QUANTILES,
    seed: int | None = None,
) -> "xr.Dataset":
    """One particle filter at the estimates, row by row, to show where the model fails.

    Args:
        names: The quantities to follow, as in `trajectories`. By default, the states.
        particles: By default as many as the fit had, and at least 512.
        quantiles: Those of the states and of the predictions.
        seed: Without one, a seed is drawn, and kept in `attrs["seed"]`.

    Returns:
        What `particle_filter` gives for the fitted model. It leaves out the uncertainty of the estimates.

    Examples:
        >>> text = "compartments A = 40\\nparameters k = 0.3\\nA -> @ k * A\\nobserve y ~ poisson(A)"
        >>> model = kermack.parse(text + "\\nestimate k in 0.1..1")
        >>> data = pandas.DataFrame({"time": [1, 2, 3], "y": [31, 20, 17]})
        >>> fit = kermack.fit(model, data, method="binomial", dt=1, draws=50, warmup=20, seed=1)
        >>> fit.filter_diagnostics(seed=1)["effective_particles"].sizes["time"]
        3
    """
    if not fit.simulator:
        raise KermackError(
            f"a fit by '{fit.method}' has no particle filter. Use plot_residuals, or run one with "
            "particle_filter(fit.model, data)."
        )
    smoother = smoother_of(fit)
    if particles is not None:
        smoother = replace(smoother, particles=whole_number("particles", particles, most=10**9))
    for message in fit.warnings:
        warn(message)
    return filtered_rows(fit.model, fit.observed, smoother, names, quantiles, seed, None, fit.warnings)
