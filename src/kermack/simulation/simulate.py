"""`simulate`: one verb for every method."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, listing, unknown
from kermack.model.model import Model, require_model
from kermack.simulation.dataset import labelled, provenance, time_coordinate
from kermack.simulation.ode import solve_ode
from kermack.simulation.outputs import Outputs, checked_names
from kermack.simulation.request import (
    Request,
    Solution,
    check_memory,
    checked_seed,
    checked_times,
    whole_number,
)
from kermack.simulation.ssa import solve_ssa
from kermack.simulation.system import System

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Method:
    solve: Callable[..., Solution]
    random: bool

    @cached_property
    def options(self) -> list[str]:
        return list(inspect.signature(self.solve).parameters)[1:]


METHODS = {"ode": Method(solve_ode, random=False), "ssa": Method(solve_ssa, random=True)}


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
        method: "ode" (deterministic) or "ssa" (exact stochastic).
        runs: How many runs a random method makes.
        seed: Run k depends on the seed and k alone. Without one, a fresh seed is drawn and recorded.
        outputs: Declared names to report; a flow's label gives its rate, and "total(label)" its count.
            By default, every compartment and `let`.
        flows: Also report the cumulative count of each labelled flow.
        threads: By default, one for each core. Results depend neither on this nor on `width`.
        width: Vector lanes in a thread, a power of two. By default, what suits the processor.
        progress: Whether long work shows a bar. By default, only in a terminal or a notebook.
        **options: For "ode": `rtol`, `atol`, `max_step`, `max_steps`. For "ssa": `stop`, a condition such
            as "I == 0" at which a run holds still, and `max_events`, the limit for one run.

    Returns:
        One variable for each output, over `run` (random methods), `time` and the model's indices.
    """
    require_model(model)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    chosen = METHODS[method]
    options = _checked_options(method, options)
    runs = whole_number("runs", runs)
    if runs > 1 and not chosen.random:
        raise KermackError(f"method '{method}' gives the same path every time. For {runs} runs, use 'ssa'.")
    if width not in (None, 1, 2, 4, 8, 16, 32, 64):
        raise KermackError(f"width must be a power of two up to 64, not {width!r}")
    names = checked_names(outputs)
    wanted = model.structure.derived(
        ("outputs", names, bool(flows)), lambda: Outputs(model.structure, names, flows)
    )
    system = System.of(model, wanted.counted)
    recorded = [name for name in system.states if name in wanted.needs]
    request = Request(
        model,
        system,
        checked_times(model, times),
        np.array([system.positions[name] for name in recorded], dtype=np.int64),
        runs=runs,
        seed=checked_seed(seed),
        threads=None if threads is None else whole_number("threads", threads, most=1024),
        width=None if width is None else int(width),
        progress=progress,
    )
    columns = max(wanted.size, len(recorded))
    check_memory(runs * (len(request.times) * columns + 4), "Ask for fewer runs, times or outputs.")
    solution = chosen.solve(request, **options)

    arrays = wanted.compute(model.values, request.times, recorded, solution.values)
    coordinates: dict[str, Any] = {"time": time_coordinate(model, request.times)}
    attributes = {**provenance(model), "method": method, **solution.attributes}
    if chosen.random:
        coordinates["run"], attributes["seed"] = np.arange(runs), request.seed
    if solution.stop_times is not None:
        coordinates["stop_time"] = ("run", solution.stop_times)
    dimensions = ("run", "time") if chosen.random else ("time",)
    result = labelled(
        wanted.variables, [x if chosen.random else x[:, 0] for x in arrays], dimensions, coordinates
    )
    result.attrs = attributes
    return result


def _checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given a value. One that the method would ignore is refused."""
    for name, value in options.items():
        takers = [f"'{other}'" for other, entry in METHODS.items() if name in entry.options]
        if not takers:
            common = list(inspect.signature(simulate).parameters)[2:-1]
            raise unknown("option", name, [*METHODS[method].options, *common])
        if value is not None and name not in METHODS[method].options:
            raise KermackError(f"{name} is an option of method {listing(takers)}, not of '{method}'")
    return {name: value for name, value in options.items() if value is not None}
