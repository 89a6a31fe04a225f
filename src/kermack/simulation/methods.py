"""The methods of simulation by name, their options, and the form of a model that each works on."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, Literal

from kermack.errors import KermackError, listing, unknown
from kermack.model.model import Model
from kermack.model.transforms.delayed_switches import with_switch_clocks
from kermack.model.transforms.delays import with_lagged_symbols
from kermack.model.transforms.events import with_changing_parameters
from kermack.model.transforms.instants import with_instants
from kermack.model.transforms.repeating_events import with_repeating_events
from kermack.model.transforms.stays import with_stages, with_windows
from kermack.simulation.abilities import require_ability
from kermack.simulation.request import (
    Solution,
)

#: Each has a folder of its name.
MethodName = Literal["ode", "ssa", "tau", "binomial", "sde", "langevin"]
#: The methods whose states are whole numbers.
COUNTING = ("ssa", "tau", "binomial")
_COMMON = (
    "method",
    "runs",
    "seed",
    "outputs",
    "flows",
    "threads",
    "width",
    "progress",
    "summary",
    "client",
    "checkpoint",
)
#: The module and the function of each method, which are imported when it is first used.
METHODS = {
    "ode": ("ode.solve", "solve_ode"),
    "ssa": ("ssa.solve", "solve_ssa"),
    "tau": ("tau.solve", "solve_tau"),
    "binomial": ("binomial.solve", "solve_binomial"),
    "sde": ("sde.solve", "solve_sde"),
    "langevin": ("sde.solve", "solve_langevin"),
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
    staged = with_changing_parameters(with_stages(with_repeating_events(model)))
    require_ability(with_lagged_symbols(staged), method)
    staged = with_instants(staged, stepwise=method in COUNTING)
    if method == "ode":
        return with_switch_clocks(with_lagged_symbols(with_windows(staged)))
    return with_lagged_symbols(staged)


def checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given a value. One that the method would ignore is refused."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - set(solver_of(method)[1]):
        takers = [f"'{other}'" for other in METHODS if name in solver_of(other)[1]]
        if not takers:
            raise unknown("option", name, [*solver_of(method)[1], *_COMMON])
        raise KermackError(f"{name} is an option of method {listing(takers)}, not of '{method}'")
    return given
