"""The `moments` command: means and spread, transition probabilities, or the whole distribution."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kermack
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

_FORMATS = (".csv", ".tsv", ".nc", ".json")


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
    import numpy as np

    from kermack.language.formulas import read_value
    from kermack.views.terminal import moments as views

    loaded, paths = load_model(model, settings), checked_outputs(output, *_FORMATS)
    if transitions and distribution:
        raise KermackError("give --transitions or --distribution, not both")
    if not distribution and (bound or max_states is not None):
        raise KermackError("--bound and --max-states go with --distribution")
    if not demographic and (transitions or distribution):
        raise KermackError("--no-demographic is for moments, not for --transitions or --distribution")
    if times is not None and until is not None:
        raise KermackError("give --times or --until, not both")
    last = loaded.run[1] if until is None and loaded.run else until
    grid: Any
    if times is not None:
        grid = read_value(loaded, f"[{times.strip('[]')}]", "--times")
    elif last is None:
        raise KermackError("the model has no 'run' statement, so give --until or --times")
    elif not loaded.start_time < last < np.inf:
        raise KermackError(f"--until must be a finite time after the start, {loaded.start_time:g}")
    else:
        grid = np.linspace(loaded.start_time, last, points)

    if transitions:
        result, show = kermack.transition_probabilities(loaded, grid), views.print_transitions
    elif distribution:
        options: dict[str, Any] = {"bounds": {}} | ({} if max_states is None else {"max_states": max_states})
        for name, sign, text in (x.partition("=") for x in bound or ()):
            if not sign:
                raise KermackError(f"--bound takes name=count, not '{name}'")
            options["bounds"][name.strip()] = read_value(loaded, text, f"--bound {name.strip()}")
        result, show = kermack.distribution(loaded, grid, **options), views.print_distribution
    else:
        result, show = kermack.moments(loaded, grid, demographic=demographic), views.print_moments
    if as_json:
        print_json(result)
    else:
        show(result)
    for path in paths:
        write(result, path)
