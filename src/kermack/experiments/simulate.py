"""`simulate`: one verb for every method, from one run to millions."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from kermack.experiments.execution.result_layout import RUN_STATISTICS
from kermack.model.model import Model, require_model
from kermack.simulation.results.outputs import checked_names
from kermack.simulation.run_local import simulate as simulate_here

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    method: str = "ode",
    runs: int = 1,
    seed: int | None = None,
    outputs: Iterable[str] | None = None,
    flows: bool = False,
    threads: int | None = None,
    width: int | None = None,
    progress: bool | None = None,
    summary: bool | Sequence[float] = False,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Run a model from the start of its `run` statement (or 0), and report at `times`.

    Args:
        times: Increasing times. By default, 521 even steps over the `run` statement.
        method: "ode" (deterministic, also with delays), "ssa" (exact), "tau" (adaptive leaps), "binomial"
            (fixed steps), "sde" (declared noise) or "langevin" (demographic noise as well).
        runs: How many runs a random method makes.
        seed: Run k depends on the seed and k alone. Without one, a fresh seed is drawn and recorded.
        outputs: Declared names to report; a flow's label gives its rate, and "total(label)" its count.
            By default, every compartment, variable and `let`, and each parameter that an event sets.
            "peak", "peak_time", "final_size" and "extinction_time" give one number for each run.
        flows: Also report the cumulative count of each labelled flow.
        threads: By default, one for each core. Results depend neither on this nor on `width`.
        width: Vector lanes in a thread, a power of two. By default, what suits the processor.
        progress: Whether long work shows a bar. By default, only in a terminal or a notebook.
        summary: Report statistics of the runs in place of the runs, which are then never held all at once.
            A list gives the quantiles.
        client: A Dask client, or its scheduler's address, to do the runs on.
        checkpoint: A folder for finished batches. The same call resumes from it.
        **options: `rtol` and `max_step` (ode, tau); `atol` and `max_steps` (ode); `dt` (binomial, sde,
            langevin); `stop`, a condition such as "I == 0" at which a run holds still (ssa, tau,
            binomial); `max_events`, the limit for one run (ssa, tau).

    Returns:
        One variable for each output, over `run` (random methods), `time` and the model's indices.
    """
    require_model(model)
    names = checked_names(outputs)
    options |= {
        "method": method,
        "runs": runs,
        "seed": seed,
        "outputs": names,
        "flows": flows,
        "threads": threads,
        "width": width,
    }
    run_statistics = set(RUN_STATISTICS).intersection(names or ()) - model.structure.families.keys()
    if summary is False and client is None and checkpoint is None and not run_statistics:
        return simulate_here(model, times, progress=progress, **options)
    from kermack.experiments.execution.run import run_experiment

    return run_experiment(model, times, None, summary, client, checkpoint, progress, options)
