"""The methods of simulation by name, and their options. The command line reads this without loading NumPy."""

import importlib
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, get_args

from kermack.errors import KermackError, listing, unknown
from kermack.simulation.method_record import Method

#: Each has a folder of its name. Where several would serve, the earlier is preferred.
MethodName = Literal["ode", "ssa", "tau", "binomial", "sde", "langevin"]

METHODS: Mapping[str, Method] = {
    name: importlib.import_module(f"kermack.simulation.{name}.method").METHOD for name in get_args(MethodName)
}


class SolverOptions(TypedDict, total=False):
    """For `**options: Unpack[SolverOptions]`. `kermack.simulate` describes them; None means the default."""

    rtol: float | None
    atol: float | None
    max_step: float | None
    max_steps: int | None
    dt: float | None
    stop: str | None
    max_events: int | None
    paired: bool | None


#: The other keywords of `simulate`, which a misspelt option may have meant.
_COMMON = (
    "method", "runs", "seed", "outputs", "flows", "threads", "width", "progress",
    "summary", "client", "checkpoint",
)  # fmt: skip


def method_named(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]


def methods_with(option: str) -> list[str]:
    return [name for name, method in METHODS.items() if option in method.options]


def checked_options(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given a value. One that the method would ignore is refused."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - set(method.options):
        if not (takers := [f"'{x}'" for x in methods_with(name)]):
            raise unknown("option", name, [*method.options, *_COMMON])
        raise KermackError(f"{name} is an option of method {listing(takers)}, not of '{method.name}'")
    return given
