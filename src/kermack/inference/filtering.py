"""`particle_filter`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from kermack.inference.data.reporting_intervals import Interval
from kermack.inference.fitting import separated
from kermack.inference.forecast import QUANTILES
from kermack.inference.smc.bootstrap_filter import filter_options
from kermack.inference.smc.particle_fit import usual_simulator
from kermack.inference.smc.smoothing import Smoother
from kermack.inference.uses.filter_diagnostics import filtered_rows
from kermack.model.model import Model, require_model
from kermack.simulation.methods import MethodName
from kermack.validation import checked_threads, whole_number

if TYPE_CHECKING:
    import xarray as xr


def particle_filter(
    model: Model,
    data: Any = None,
    *,
    method: MethodName | None = None,
    particles: int = 10_000,
    dt: float | None = None,
    names: Sequence[str] | str | None = None,
    quantiles: Sequence[float] = QUANTILES,
    interval: Interval = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Run a bootstrap particle filter at the model's present values, and keep what it finds at each row.

    Args:
        model: A model with `observe` statements.
        data: A path or a DataFrame. By default, the .csv file of the model's name beside it.
        method: The random method that moves the particles. By default, one that suits the model.
        particles: The size of the filter.
        dt: The step of a method that has one.
        names: The quantities to follow, as in `fit.trajectories`. By default, the states.
        quantiles: Those of the states and of the predictions.
        interval: As for `fit`.
        seed: Without one, a seed is drawn, and kept in `attrs["seed"]`.
        threads: By default, one for each core.
        progress: Whether to show a progress bar. By default, long work in a terminal shows one.
        **options: The other options of `simulate` for that method, and those of `read_data`.

    Returns:
        `log_likelihood`; and over the times of the data, its terms `conditional_log_likelihood` and the
        `effective_particles`. For each series, `observed_NAME` and the quantiles `predicted_NAME` of its
        reports given the rows before. For each state, its quantiles and `mean_NAME` given the rows so far.
        Means and quantiles are of `attrs["draws"]` particles. All is NaN after an impossible row.

    Examples:
        >>> model = kermack.parse("compartments A = 40\\nA -> @ 0.3 * A\\nobserve y ~ poisson(A)")
        >>> data = pandas.DataFrame({"time": [1, 2, 3], "y": [31, 20, 17]})
        >>> found = kermack.particle_filter(model, data, method="ssa", particles=2000, seed=1)
        >>> round(float(found["log_likelihood"])), round(float(found["mean_A"].sel(time=1)))
        (-8, 30)
    """
    require_model(model)
    simulator, count = method or usual_simulator(model), whole_number("particles", particles, most=10**9)
    matched, options = separated(model, data, interval, options | {"dt": dt}, filter_options(simulator))
    smoother = Smoother(matched.terms, simulator, options, count, checked_threads(threads))
    return filtered_rows(model, matched, smoother, names, quantiles, seed, progress, matched.warnings)
