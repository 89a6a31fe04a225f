"""The `moments` command: means and spread, transition probabilities, or the whole distribution."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.cli.commands.running import even_times
from kermack.cli.options import (
    AsJson,
    ModelName,
    Settings,
    checked_outputs,
    load_model,
    output_option,
    print_json,
    write,
)
from kermack.errors import KermackError

if TYPE_CHECKING:
    from kermack.model.model import Model

_FORMATS = (".csv", ".tsv", ".nc", ".json")


def _times(model: "Model", times: str | None, until: float | None, points: int) -> Any:
    from kermack.language.formulas import read_value

    if times is not None and until is not None:
        raise KermackError("give --times or --until, not both")
    if times is not None:
        return read_value(model, f"[{times.strip('[]')}]", "--times")
    last = model.run[1] if until is None and model.run else until
    if last is None:
        raise KermackError("the model has no 'run' statement, so give --until or --times")
    return even_times(model.start_time, last, points)


def _bounds(model: "Model", texts: list[str] | None) -> dict[str, Any]:
    from kermack.language.formulas import read_value

    found = {}
    for name, sign, text in (x.partition("=") for x in texts or ()):
        if not sign:
            raise KermackError(f"--bound takes name=count, not '{name}'")
        found[name.strip()] = read_value(model, text, f"--bound {name.strip()}")
    return found


def moments(
    model: ModelName,
    settings: Settings = None,
    until: Annotated[
        float | None, typer.Option(help="The last time. By default, the end of the model's run.")
    ] = None,
    points: Annotated[
        int, typer.Option(min=2, max=10**6, help="How many evenly spaced times to report.")
    ] = 11,
    times: Annotated[
        str | None, typer.Option(help="The times to report, such as 0,7,30, in place of an even grid.")
    ] = None,
    demographic: Annotated[
        bool, typer.Option(help="Whether flows move whole individuals at random, besides any declared noise.")
    ] = True,
    transitions: Annotated[
        bool, typer.Option("--transitions", help="Give the transition probabilities of one individual.")
    ] = False,
    distribution: Annotated[
        bool, typer.Option("--distribution", help="Give the whole distribution of a small population.")
    ] = False,
    bound: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=COUNT", help="--distribution: a compartment's largest count. Repeatable."),
    ] = None,
    max_states: Annotated[
        int | None, typer.Option(help="--distribution: the limit on states.  [default: 200000]")
    ] = None,
    output: Annotated[list[Path] | None, output_option(", ".join(_FORMATS))] = None,
    as_json: AsJson = False,
) -> None:
    """Means, variances and covariances over time and in the long run, without simulation."""
    from kermack.views.terminal.moments import print_distribution, print_moments, print_transitions

    loaded, paths = load_model(model, settings), checked_outputs(output, *_FORMATS)
    if transitions and distribution:
        raise KermackError("give --transitions or --distribution, not both")
    if not distribution and (bound or max_states is not None):
        raise KermackError("--bound and --max-states go with --distribution")
    if not demographic and (transitions or distribution):
        raise KermackError("--no-demographic is for moments, not for --transitions or --distribution")
    grid = _times(loaded, times, until, points)
    if transitions:
        result, show = kermack.transition_probabilities(loaded, grid), print_transitions
    elif distribution:
        options: dict[str, Any] = {} if max_states is None else {"max_states": max_states}
        result, show = (
            kermack.distribution(loaded, grid, bounds=_bounds(loaded, bound), **options),
            print_distribution,
        )
    else:
        result, show = kermack.moments(loaded, grid, demographic=demographic), print_moments
    if as_json:
        print_json(result)
    else:
        show(result)
    for path in paths:
        write(result, path)
