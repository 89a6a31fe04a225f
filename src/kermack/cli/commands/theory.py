"""Commands that derive: `analyze`, `critical`, `bifurcate`, `curves` and `regimes`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import kermack
from kermack.cli.options import (
    AsJson,
    ModelName,
    Prove,
    Settings,
    checked_outputs,
    load_model,
    output_option,
    print_json,
    write,
    write_all,
)
from kermack.errors import KermackError

if TYPE_CHECKING:
    from kermack.model.model import Model

Across = Annotated[str, typer.Argument(metavar="NAME=LOW..HIGH", help="The first parameter and its range.")]
Up = Annotated[str, typer.Argument(metavar="NAME=LOW..HIGH", help="The second.")]
Parameter = Annotated[str, typer.Argument(help="The parameter to vary.")]
JsonOutput = Annotated[list[Path] | None, output_option(".json")]


def analyze(
    model: ModelName,
    settings: Settings = None,
    symbolic: Annotated[
        bool, typer.Option("--symbolic", help="Add the Jacobian and Routh-Hurwitz conditions in symbols.")
    ] = False,
    prove: Prove = False,
    output: Annotated[list[Path] | None, output_option(".json, .tex")] = None,
    as_json: AsJson = False,
) -> None:
    """Derive R0, outbreak odds, equilibria and the regime."""
    from kermack.views.terminal.results import print_analysis, print_symbolic

    paths = checked_outputs(output, ".json", ".tex")
    analysis = kermack.analyze(load_model(model, settings), prove=prove)
    results = analysis.to_dict()
    if symbolic:
        results["symbolic"] = analysis.symbolic
        results["notes"] += (
            [f"symbolic: {analysis.reasons['symbolic']}."] if analysis.symbolic is None else []
        )
    if as_json:
        print_json(results)
    else:
        print_analysis(analysis)
        if symbolic:
            print_symbolic(analysis)
    for path in paths:
        write(analysis if path.suffix.lower() == ".tex" else results, path)


def critical(
    model: ModelName,
    parameter: Parameter,
    quantity: Annotated[
        str, typer.Option(help="A number that analyze reports, or a compartment for its endemic value.")
    ] = "R0",
    target: Annotated[
        float | None, typer.Option(help="By default 1 for reproduction numbers, and 0 for growth rates.")
    ] = None,
    between: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Where to look.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Find the value of a parameter at which a quantity meets a target."""
    value = kermack.critical(
        load_model(model, settings), parameter, quantity=quantity, target=target, between=between
    )
    if as_json:
        print_json({"parameter": parameter, "quantity": quantity, "value": value})
    else:
        print(f"{parameter} = {value:.10g}")


def bifurcate(
    model: ModelName,
    parameter: Parameter,
    low: Annotated[
        float, typer.Argument(help="Its lowest value. Put -- before the arguments if it is negative.")
    ],
    high: Annotated[float, typer.Argument(help="Its highest value.")],
    settings: Settings = None,
    output: Annotated[list[Path] | None, output_option(".png, .svg, .pdf, .json")] = None,
    as_json: AsJson = False,
) -> None:
    """Follow the equilibria or seasonal orbits along a parameter, and find where stability changes."""
    from kermack.views.terminal.results import print_bifurcation

    paths = checked_outputs(output, ".png", ".svg", ".pdf", ".json")
    result = kermack.bifurcate(load_model(model, settings), parameter, (low, high))
    (print_json if as_json else print_bifurcation)(result)
    write_all(paths, result, lambda drawn: kermack.plot_bifurcation(drawn))


def _ranges(model: "Model", *texts: str) -> dict[str, tuple[float, float]]:
    from kermack.language.formulas import read_value
    from kermack.theory.continuation.critical_value import interval

    ranges = {}
    for text in texts:
        name, _, ends = text.partition("=")
        if ends.count("..") != 1:
            raise KermackError(f"a range is written name=low..high, not '{text}'")
        ranges[name.strip()] = interval([read_value(model, end, name) for end in ends.split("..")], name)
    return ranges


def curves(
    model: ModelName,
    across: Across,
    up: Up,
    settings: Settings = None,
    output: Annotated[list[Path] | None, output_option(".png, .svg, .pdf, .json")] = None,
    as_json: AsJson = False,
) -> None:
    """Follow thresholds, folds and Hopf points over two parameters."""
    from kermack.views.terminal.bifurcation_curves import print_curves

    paths = checked_outputs(output, ".png", ".svg", ".pdf", ".json")
    loaded = load_model(model, settings)
    result = kermack.bifurcation_curves(loaded, _ranges(loaded, across, up))
    (print_json if as_json else print_curves)(result)
    write_all(paths, result, lambda drawn: kermack.plot_bifurcation(drawn))


def regimes(
    model: ModelName,
    across: Across,
    up: Up,
    points: Annotated[int, typer.Option(min=2, max=500, help="Values of each parameter.")] = 25,
    settings: Settings = None,
    output: Annotated[list[Path] | None, output_option(".png, .svg, .pdf, .csv, .nc, .json")] = None,
    as_json: AsJson = False,
) -> None:
    """Map the regime over two parameters."""
    import numpy as np

    from kermack.cli.commands.running import print_result

    paths = checked_outputs(output, ".png", ".svg", ".pdf", ".csv", ".tsv", ".nc", ".json")
    loaded = load_model(model, settings)
    grids = {name: np.linspace(*ends, points) for name, ends in _ranges(loaded, across, up).items()}
    result = kermack.regime_map(loaded, grids)
    write_all(paths, result, lambda drawn: kermack.plot_regimes(drawn))
    if as_json:
        print_json(result)
    elif not paths:
        print_result(result)
