"""`simulate`: one verb for every method, from one run to millions."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from kermack.experiments.execution.result_layout import RUN_STATISTICS
from kermack.model.model import Model, require_model
from kermack.simulation.methods import MethodName
from kermack.simulation.results.outputs import checked_names
from kermack.simulation.run_local import simulate as simulate_here

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    method: MethodName = "ode",
    runs: int = 1,
    seed: int | None = None,
    outputs: Iterable[str] | None = None,
    flows: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    dt: float | None = None,
    stop: str | None = None,
    max_events: int | None = None,
    paired: bool | None = None,
    threads: int | None = None,
    width: int | None = None,
    progress: bool | None = None,
    summary: bool | Sequence[float] = False,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Run a model from the start of its `run` statement (or 0), and report at `times`.

    An option that the method would ignore is refused, and the message names the methods that take it.

    Args:
        model: The model, with the values to run it at.
        times: Increasing times. By default, 521 even steps over the `run` statement.
        method: "ode" (deterministic, also with delays), "ssa" (exact), "tau" (adaptive leaps), "binomial"
            (fixed steps), "sde" (declared noise) or "langevin" (demographic noise as well).
        runs: How many runs a random method makes.
        seed: Run k depends on the seed and k alone. Without one, a fresh seed is drawn and recorded.
        outputs: Declared names to report; a flow's label gives its rate, and "total(label)" its count.
            By default, every compartment, variable and `let`, and each parameter that an event sets.
            "peak", "peak_time", "final_size" and "extinction_time" give one number for each run.
        flows: Also report the cumulative count of each labelled flow.
        rtol: Under "ode", the relative error of a step (1e-8). Under "tau", the share by which a compartment
            may change in a leap (0.02).
        atol: The absolute error of a step of "ode". By default errors are relative, however small the value.
        max_step: The longest step or leap. By default it is limited only if rates use `t`.
        max_steps: The limit on the steps of "ode" (10,000,000).
        dt: The step of a method with fixed steps. By default, one that suits the rates and the run.
        stop: For a method that counts individuals, a condition such as "I == 0" from which a run holds still.
        max_events: The limit on the events or leaps of one run (1,000,000,000).
        paired: Under "ssa", use the random numbers alike in every model, so that runs can be compared.
        threads: By default, one for each core. Results depend neither on this nor on `width`.
        width: Vector lanes in a thread, a power of two. By default, what suits the processor.
        progress: Whether long work shows a bar. By default, only in a terminal or a notebook.
        summary: Report statistics of the runs in place of the runs, which are then never held all at once.
            A list gives the quantiles.
        client: A Dask client, or its scheduler's address, to do the runs on.
        checkpoint: A folder for finished batches. The same call resumes from it.
        **options: Any other option of the method.

    Returns:
        One variable for each output, over `run` (random methods), `time` and the model's indices. The
        attributes record the model, its values, the method and the seed.

    Examples:
        >>> decay = kermack.parse("compartments I = 100\\nI -> @ 0.1 * I")
        >>> kermack.simulate(decay, [0, 10]).I.values.round(2).tolist()
        [100.0, 36.79]
        >>> kermack.simulate(decay, [0, 5, 10], method="ssa", runs=20, seed=1).I.shape
        (20, 3)
    """
    require_model(model)
    names = checked_names(outputs)
    solving = {
        "rtol": rtol,
        "atol": atol,
        "max_step": max_step,
        "max_steps": max_steps,
        "dt": dt,
        "stop": stop,
        "max_events": max_events,
        "paired": paired,
    }
    options |= {name: value for name, value in solving.items() if value is not None}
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
