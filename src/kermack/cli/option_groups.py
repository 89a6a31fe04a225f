"""Groups of options that several commands take."""

import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from kermack.simulation.methods import METHODS, methods_with

Command = Callable[..., None]


def _help(option: str, text: str) -> str:
    return f"{', '.join(methods_with(option))}: {text}"


def fraction(text: str) -> float:
    """A number, or a quotient such as 1/7."""
    above, slash, below = str(text).partition("/")
    try:
        return float(above) / (float(below) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise typer.BadParameter(f"{text!r} is not a number, or a fraction such as 1/7") from None


Seed = Annotated[int | None, typer.Option(help="Makes random runs repeatable.")]
Step = Annotated[
    float | None,
    typer.Option("--dt", parser=fraction, metavar="FLOAT", help=_help("dt", "the step, such as 0.1 or 1/7.")),
]
Threads = Annotated[int | None, typer.Option(help="By default, one for each core.")]


def group(
    name: str, options: Command, convert: Callable[..., dict[str, Any]] = dict, without: Collection[str] = ()
) -> Callable[[Command], Command]:
    """A decorator that puts the parameters of `options` in the place of a command's parameter `name`.
    The command receives their values there, as `convert` makes them into keywords."""
    shared = {x: y for x, y in inspect.signature(options).parameters.items() if x not in without}

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        parameters = [x for old in own for x in (shared.values() if old.name == name else [old])]

        @functools.wraps(command)
        def extended(**given: Any) -> None:
            keywords = convert(**{x: given.pop(x) for x in shared})
            command(**given, **{name: keywords})

        extended.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        extended.__annotations__ = {x.name: x.annotation for x in parameters}
        return extended

    return decorate


def _solving(
    *,
    method: Annotated[
        str, typer.Option(help="; ".join(f"{x.name}: {x.summary}" for x in METHODS.values()) + ".")
    ] = "ode",
    runs: Annotated[int, typer.Option(help="How many runs a random method makes.")] = 1,
    seed: Seed = None,
    stop: Annotated[
        str | None,
        typer.Option(help=_help("stop", "a condition at which a run holds still, such as 'I == 0'.")),
    ] = None,
    max_events: Annotated[
        float | None,
        typer.Option(help=_help("max_events", "the limit on events in one run.  [default: 1e9]")),
    ] = None,
    dt: Step = None,
    rtol: Annotated[
        float | None,
        typer.Option(help=_help("rtol", "relative tolerance.  [default: 1e-8 for ode, 0.02 for tau]")),
    ] = None,
    atol: Annotated[
        float | None, typer.Option(help="ode: absolute tolerance. By default errors are relative.")
    ] = None,
    max_step: Annotated[float | None, typer.Option(help=_help("max_step", "the longest step."))] = None,
    max_steps: Annotated[float | None, typer.Option(help="ode: the limit on steps.  [default: 1e7]")] = None,
    threads: Threads = None,
) -> None:
    """Only its signature is used."""


def _sharing(
    *,
    client: Annotated[
        str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Do the work on this Dask cluster.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep finished batches here, and resume from them.")
    ] = None,
) -> None:
    """Only its signature is used."""


with_solving_options, with_sharing_options = group("solving", _solving), group("sharing", _sharing)
