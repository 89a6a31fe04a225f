"""`simulate`: one verb for every method."""

import functools
import importlib
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, listing, unknown
from kermack.model.contacts import warn_of_transposed
from kermack.model.delays import with_lagged_symbols
from kermack.model.events import with_changing_parameters
from kermack.model.model import Model, require_model
from kermack.model.stays import with_stages, with_windows
from kermack.simulation.abilities import random_advice, require_ability
from kermack.simulation.dataset import labelled, provenance, time_coordinate
from kermack.simulation.outputs import Outputs, checked_names
from kermack.simulation.request import (
    Request,
    Solution,
    check_memory,
    checked_seed,
    checked_times,
    whole_number,
)
from kermack.simulation.system import System

if TYPE_CHECKING:
    import xarray as xr


#: The module and the function of each method, which are imported when it is first used.
METHODS = {
    "ode": ("ode", "solve_ode"),
    "ssa": ("ssa", "solve_ssa"),
    "tau": ("tau", "solve_tau"),
    "binomial": ("binomial", "solve_binomial"),
    "sde": ("sde", "solve_sde"),
    "langevin": ("sde", "solve_langevin"),
}


@functools.cache
def solver_of(method: str) -> tuple[Callable[..., Solution], list[str]]:
    """The function of a method, and the names of its options."""
    module, name = METHODS[method]
    solve = getattr(importlib.import_module(f"kermack.simulation.{module}"), name)
    return solve, list(inspect.signature(solve).parameters)[1:]


def prepared(model: Model, method: str) -> Model:
    """The model with stays and delays in the form that a method works on. Refuses one that it cannot
    honour."""
    staged = with_changing_parameters(with_stages(model))
    require_ability(with_lagged_symbols(staged), method)
    return with_lagged_symbols(with_windows(staged) if method == "ode" else staged)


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
        flows: Also report the cumulative count of each labelled flow.
        threads: By default, one for each core. Results depend neither on this nor on `width`.
        width: Vector lanes in a thread, a power of two. By default, what suits the processor.
        progress: Whether long work shows a bar. By default, only in a terminal or a notebook.
        **options: `rtol` and `max_step` (ode, tau); `atol` and `max_steps` (ode); `dt` (binomial, sde,
            langevin); `stop`, a condition such as "I == 0" at which a run holds still (ssa, tau,
            binomial); `max_events`, the limit for one run (ssa, tau).

    Returns:
        One variable for each output, over `run` (random methods), `time` and the model's indices.
    """
    require_model(model)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    warn_of_transposed(model)
    original, model = model, prepared(model, method)
    random = method != "ode" or bool(model.structure.switches)
    options = _checked_options(method, options)
    runs = whole_number("runs", runs)
    if runs > 1 and not random:
        advice = random_advice(with_lagged_symbols(with_stages(original)))
        raise KermackError(f"method '{method}' gives the same path every time. For {runs} runs, {advice}.")
    if width not in (None, 1, 2, 4, 8, 16, 32, 64):
        raise KermackError(f"width must be a power of two up to 64, not {width!r}")
    names = checked_names(outputs)
    wanted = model.structure.derived(
        ("outputs", names, bool(flows)), lambda: Outputs(model.structure, names, flows)
    )
    system = System.of(model, wanted.counted, continuous=method == "ode")
    recorded = [name for name in system.recordable if name in wanted.needs]
    request = Request(
        model,
        system,
        checked_times(model, times),
        np.flatnonzero([name in wanted.needs for name in system.recordable]),
        runs=runs,
        seed=checked_seed(seed),
        threads=None if threads is None else whole_number("threads", threads, most=1024),
        width=None if width is None else int(width),
        progress=progress,
    )
    columns = max(wanted.size, len(recorded))
    check_memory(runs * (len(request.times) * columns + 4), "Ask for fewer runs, times or outputs.")
    solution = solver_of(method)[0](request, **options)

    arrays = wanted.compute(model.values, request.times, recorded, solution.values)
    coordinates: dict[str, Any] = {"time": time_coordinate(model, request.times)}
    attributes = {**provenance(original), "method": method, **solution.attributes}
    if random:
        coordinates["run"], attributes["seed"] = np.arange(runs), request.seed
    if solution.stop_times is not None:
        coordinates["stop_time"] = ("run", solution.stop_times)
    dimensions = ("run", "time") if random else ("time",)
    result = labelled(wanted.variables, [x if random else x[:, 0] for x in arrays], dimensions, coordinates)
    result.attrs = attributes
    return result


def _checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given a value. One that the method would ignore is refused."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - set(solver_of(method)[1]):
        takers = [f"'{other}'" for other in METHODS if name in solver_of(other)[1]]
        if not takers:
            raise unknown(
                "option", name, [*solver_of(method)[1], *list(inspect.signature(simulate).parameters)[2:-1]]
            )
        raise KermackError(f"{name} is an option of method {listing(takers)}, not of '{method}'")
    return given
