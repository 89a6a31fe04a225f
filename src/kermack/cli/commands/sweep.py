"""The commands `sweep` and `sensitivity`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import kermack
from kermack.cli.commands.running import (
    FORMATS,
    Points,
    Summary,
    Until,
    announce_seed,
    even_times,
    listed_names,
    print_result,
)
from kermack.cli.option_groups import with_sharing_options, with_solving_options
from kermack.cli.options import (
    AsJson,
    ModelName,
    Settings,
    checked_outputs,
    load_model,
    output_option,
    print_json,
    write_all,
)
from kermack.errors import KermackError

if TYPE_CHECKING:
    from kermack.model.model import Model

Output = Annotated[list[Path] | None, output_option(", ".join(FORMATS))]
_RANGE = re.compile(r"(.+?)\.\.(.+?)(?::(\d{1,9}))?(:log)?")


def named_values(model: "Model", texts: list[str], *, sampled: bool, count: int = 21) -> dict[str, Any]:
    import numpy as np

    from kermack.language.formulas import read_value

    found: dict[str, Any] = {}
    for text in texts:
        name, sign, values = (x.strip() for x in text.partition("="))
        ends = _RANGE.fullmatch(values)
        if not sign or name in found or (sampled and (not ends or ends[3])):
            form = (
                "low..high, or low..high:log"
                if sampled
                else "low..high:count, low..high:count:log or a list such as 1,2,5"
            )
            raise KermackError(f"write each name once, as name={form}; not '{text}'")
        if ends is None:
            found[name] = read_value(model, f"[{values.strip('[]')}]", name)
            continue
        low, high = (read_value(model, x, name) for x in ends.groups()[:2])
        if ends[4] and min(low, high) <= 0:
            raise KermackError(f"a logarithmic range of {name} must be positive")
        found[name] = (
            ((low, high, "log") if ends[4] else (low, high))
            if sampled
            else (np.geomspace if ends[4] else np.linspace)(low, high, min(int(ends[3] or count), 10**8))
        )
    return found


def _times(model: "Model", until: float | None, points: int) -> Any:
    last = until if until is not None or model.run is None else model.run[1]
    return None if last is None else even_times(model.start_time, last, points)


@with_solving_options
@with_sharing_options
def sweep(
    model: ModelName,
    values: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME=VALUES...",
            help="For a grid: beta=0.1..0.5:21, beta=0.01..1:21:log or beta=1,2,5. "
            "For a sample: beta=0.1..0.5.",
        ),
    ] = None,
    samples: Annotated[int | None, typer.Option(help="Draw this many sets from the ranges.")] = None,
    design: Annotated[
        str | None, typer.Option(help="With --samples: latin or sobol.  [default: latin]")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table with one set in each row.")
    ] = None,
    outputs: Annotated[
        str | None,
        typer.Option(
            help="Names, thresholds, peak, peak_time, final_size, extinction_time. "
            "By default, R0, the growth rate and the whole run."
        ),
    ] = None,
    settings: Settings = None,
    *,
    solving: dict[str, Any],
    until: Until = None,
    points: Points = 101,
    summary: Summary = False,
    sharing: dict[str, Any],
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a model and derive its thresholds over a grid, a sample or a table of values."""
    loaded, paths = load_model(model, settings), checked_outputs(output, *FORMATS)
    if bool(values) == bool(table):
        raise KermackError("give values such as beta=0.1..0.5:21, or a --table, but not both")
    result = kermack.sweep(
        loaded,
        table or named_values(loaded, values or [], sampled=samples is not None),
        _times(loaded, until, points),
        design=cast("Any", design),
        samples=samples,
        thresholds=outputs is None,
        outputs=listed_names(outputs),
        summary=summary,
        **solving,
        **sharing,
    )
    announce_seed(result, solving["seed"])
    write_all(paths, result, lambda drawn: kermack.plot_sweep(drawn))
    if as_json:
        print_json(result)
    elif not paths:
        print_result(result)


@with_solving_options
@with_sharing_options
def sensitivity(
    model: ModelName,
    ranges: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=LOW..HIGH...", help="Two or more ranges; add :log for a logarithmic one."
        ),
    ],
    outputs: Annotated[
        str | None,
        typer.Option(
            help="Thresholds, peak, peak_time, final_size, or names at the last time.  "
            "[default: R0,peak,final_size]"
        ),
    ] = None,
    measure: Annotated[
        str, typer.Option(help="sobol (shares of the variance) or prcc (partial rank correlation).")
    ] = "sobol",
    samples: Annotated[int, typer.Option(help="A power of two, for sobol.")] = 1024,
    settings: Settings = None,
    *,
    solving: dict[str, Any],
    until: Until = None,
    sharing: dict[str, Any],
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Find which parameters, over whole ranges, decide an outcome."""
    from kermack.views.terminal.console import table

    loaded, paths = load_model(model, settings), checked_outputs(output, *FORMATS)
    result = kermack.sensitivity(
        loaded,
        named_values(loaded, ranges, sampled=True),
        listed_names(outputs),
        measure=cast("Any", measure),
        samples=samples,
        times=_times(loaded, until, 101),
        **solving,
        **sharing,
    )
    announce_seed(result, solving["seed"])
    write_all(paths, result, lambda drawn: kermack.plot_sensitivity(drawn))
    if as_json:
        print_json(result)
        return
    kinds = [str(x) for x in result.data_vars if not str(x).endswith(("_lower", "_upper"))]
    rows = (
        [
            *(str(row[x]) for x in result.dims),
            *(f"{row[x]:.3f} ({row[f'{x}_lower']:.3f} to {row[f'{x}_upper']:.3f})" for x in kinds),
        ]
        for row in result.to_dataframe().reset_index().to_dict("records")
    )
    table(["Output", "Parameter", *(f"{x.replace('_', ' ')} (95%)" for x in kinds)], rows)
