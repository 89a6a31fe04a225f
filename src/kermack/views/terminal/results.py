"""What the commands print for people."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from kermack.errors import listing
from kermack.model.expressions.expression import ZERO
from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.views.terminal.console import bullets, heading, say, table
from kermack.views.text.model_clauses import clause_lines
from kermack.views.text.numbers import quantity

if TYPE_CHECKING:
    from kermack.experiments.outcomes.peaks import Peak
    from kermack.experiments.scenarios.compare import Comparison
    from kermack.experiments.scenarios.run import Scenarios
    from kermack.inference.result import Fit
    from kermack.theory.analysis import Analysis
    from kermack.theory.continuation.bifurcation import Bifurcation

_MOST_LINES = 200
#: The terminal lists this many parameters.
_MOST_PARAMETERS = 12


def equation_lines(model: Model) -> list[str]:
    structure = model.structure
    lets = [f"{name} = {to_text(structure.definitions[name])}" for name in structure.lets]
    equations = (f"{name}' = {to_text(formula)}" for name, formula in structure.equations.items())
    return [*equations, *lets, *clause_lines(structure)]


def print_model(model: Model) -> None:
    structure = model.structure
    say(model.title, "bold")
    heading("Equations")
    lines = equation_lines(model)
    for line in lines[:_MOST_LINES]:
        say(f"  {line}")
    if len(lines) > _MOST_LINES:
        say(f"  ... and {len(lines) - _MOST_LINES:,} more; --json lists all")
    for title, kinds in (("Starting values", ("compartment", "variable")), ("Parameters", ("parameter",))):
        rows = [
            [
                name,
                listing([quantity(model.values[x], 7) for x in structure.elements(name)]).replace(
                    " and", ","
                ),
                family.description,
            ]
            for name, family in structure.families.items()
            if family.kind in kinds
        ]
        if rows:
            heading(title)
            table(["", "", ""], rows)


def print_analysis(analysis: "Analysis", peaks: Sequence["Peak"] = (), *, full: bool = True) -> None:
    from kermack.views.text.analysis import (
        matrices_caption,
        proof_rows,
        roots_text,
        routes_text,
        shown_matrices,
        stability,
        state_text,
        strain_rows,
        summary,
        threshold_rows,
    )

    say(analysis.model.title, "bold")
    say()
    for sentence in summary(analysis, peaks):
        say(sentence)
    if rows := list(threshold_rows(analysis)):
        heading(f"Regime: {analysis.regime}" if analysis.regime else "Thresholds")
        table(["", "", ""], (row[1:] for row in rows))
    if strains := strain_rows(analysis):
        heading("Strains")
        table(["Infected", "R0", "Invasion numbers"], strains)
    if analysis.short_formulas:
        heading("Formulas")
        say("\n".join(f"  {name} = {formula}" for name, formula in analysis.short_formulas.items()))
    if analysis.infected:
        heading("Infection")
        rows_ = [
            ["Infected", listing(analysis.infected, 12)],
            ["New infections", listing(analysis.new_infections or [], 6)],
        ]
        table(["", ""], rows_ + [["Shares of R0", text] for text in [routes_text(analysis)] if text])
    if full and analysis.next_generation and (matrices := shown_matrices(analysis)):
        heading(matrices_caption(analysis.next_generation))
        names = analysis.next_generation.infected
        entries = (
            [f"{letter}[{target}, {source}]", to_text(entry)]
            for letter, matrix in matrices.items()
            for target, row in zip(names, matrix, strict=True)
            for source, entry in zip(names, row, strict=True)
            if entry is not ZERO
        )
        table(["", ""], entries)
    if full and analysis.elasticities:
        heading("Elasticity of R0 (% change for a 1% change in the parameter)")
        ranked = sorted(
            ((x, e) for x, e in analysis.elasticities.items() if e), key=lambda pair: -abs(pair[1])
        )
        table(["", ""], ([name, f"{value:+.4g}"] for name, value in ranked[:_MOST_PARAMETERS]))
    if analysis.equilibria:
        heading(f"Equilibria, in {analysis.equilibria[0].scale}")
        table(
            ["Kind", "Stability", "State", "Rightmost eigenvalues"],
            (
                [
                    x.kind,
                    stability(x),
                    state_text(x.state),
                    roots_text(x.eigenvalues),
                ]
                for x in analysis.equilibria
            ),
        )
    if proofs := proof_rows(analysis):
        heading("What is established")
        table(["", ""], proofs)
    missing_r0 = [f"R0: {analysis.reasons['R0']}."] if analysis.R0 is None else []
    bullets("Notes", analysis.notes if full else [*missing_r0, *analysis.remarks])


def print_symbolic(analysis: "Analysis") -> None:
    if analysis.symbolic is None:
        heading(f"No symbolic form: {analysis.reasons['symbolic']}.")
        return
    system = analysis.symbolic.to_dict()
    states = list(system["equations"])
    sections = {
        f"Reduced equations, in {system['scale']}": [
            *(f"{name}' = {text}" for name, text in system["equations"].items()),
            *(f"{name} = {text}" for name, text in system["eliminated"].items()),
        ],
        f"Jacobian over ({', '.join(states)})": [f"[{', '.join(row)}]" for row in system["jacobian"]],
        f"Characteristic polynomial x^{len(states)} + a1 x^{len(states) - 1} + ...": [
            f"{a} = {x}" for a, x in system["coefficients"].items()
        ],
        "Stable where (Routh-Hurwitz)": system["conditions"],
        "Equilibria in closed form": [
            ", ".join(f"{x} = {text}" for x, text in state.items()) for state in system["equilibria"]
        ],
    }
    for title, lines in sections.items():
        if lines:
            heading(title)
            say("\n".join(f"  {line}" for line in lines))


def print_comparison(comparison: "Comparison") -> None:
    from kermack.experiments.scenarios.compare import FORCES
    from kermack.views.text.analysis import threshold_rows

    sides = comparison.baseline, comparison.alternative
    cells = [
        {row.label: row.value for row in threshold_rows(side)} | {"Regime": side.regime or "-"}
        for side in sides
    ]
    before, after = (side.model for side in sides)
    changed = [x for x, value in before.values.items() if after.values.get(x, value) != value]
    rows = [
        [x, quantity(before.values[x], 6), quantity(after.values[x], 6)] for x in changed[:_MOST_PARAMETERS]
    ]
    rows += [[label, *(side.get(label, "-") for side in cells)] for label in cells[0] | cells[1]]
    table(["", f"Baseline: {before.title}", f"Alternative: {after.title}"], rows)
    forces = [
        [name.replace("_", " ").capitalize(), quantity(value)]
        for name in FORCES
        if (value := getattr(comparison, name)) is not None
    ]
    if forces:
        heading("Forces (the share by which R0, or R1, falls; and the share that brings it to 1)")
        table(["", ""], forces)
    bullets("Notes", comparison.notes)


def _run_rows(result: "Bifurcation") -> list[list[str]]:
    """The stroboscopic diagram, with a row for each stretch of values that repeat alike."""
    rows = []
    for multiple, group in itertools.groupby(result.stroboscopic, lambda x: x.multiple):
        runs = list(group)
        infected = [y for x in runs for y in sum(x.states[name] for name in result.infected).tolist()]  # type: ignore[union-attr]
        rows.append(
            [
                " to ".join(dict.fromkeys(f"{x.value:.4g}" for x in (runs[0], runs[-1]))),
                f"{multiple} period{'s' * (multiple > 1)}" if multiple else "no repeat seen",
                f"{quantity(min(infected))} to {quantity(max(infected))}" if infected else "the runs failed",
            ]
        )
    return rows


def print_bifurcation(result: "Bifurcation") -> None:
    from kermack.views.text.analysis import state_text

    say(
        f"{result.model.title}: {result.parameter} from {result.between[0]:g} to {result.between[1]:g}",
        "bold",
    )
    say()
    if result.points:
        headers = ["Kind", result.parameter, "R0", "Period", f"State ({result.scale})"]
        rows = (
            [
                f"{x.kind}, {x.criticality}" if x.criticality else x.kind,
                f"{x.value:.8g}",
                "" if x.R0 is None else quantity(x.R0),
                quantity(x.period) if x.period else "",
                state_text(x.state),
                *([str(x.multiple)] if result.periodic else []),
            ]
            for x in result.points
        )
        table([*headers, *(["Repeats after"] if result.periodic else [])], rows)
    else:
        say(f"No {'orbit' if result.periodic else 'equilibrium'} changes its stability in this range.")
    if result.periodic:
        heading("What runs settle on")
        table([result.parameter, "Repeats after", "Infected, once a period"], _run_rows(result))
    if result.cycles:
        heading("Stable cycles")
        cycles = result.cycles[:: 1 + len(result.cycles) // 9]
        rows = ([f"{x.value:.6g}", quantity(x.period), *map(quantity, x.infected)] for x in cycles)
        table([result.parameter, "Period", "Fewest infected", "Most infected"], rows)
    bullets("Notes", result.notes)


def print_scenarios(result: "Scenarios") -> None:
    from kermack.views.plots.scenarios import basis, outcome_rows

    heading(basis(result))
    table(["", *result.analyses], outcome_rows(result))
    bullets("Notes", result.notes)


def print_fit(fit: "Fit") -> None:
    from kermack.inference.uses.targets import matched_targets
    from kermack.views.text.fit import estimate_table, fit_summary, mode_table, sampler_health, target_table

    say(fit.model.title, "bold")
    say()
    say(" ".join(fit_summary(fit)))
    say()
    table(*estimate_table(fit))
    sections = {
        "Targets": target_table(fit, matched_targets(fit, fit.level)),
        "Sampler": (["", ""], [list(x) for x in sampler_health(fit)]),
        "Modes": mode_table(fit),
    }
    for title, (headers, rows) in sections.items():
        if rows:
            heading(title)
            table(headers, rows)
    bullets("Notes", fit.notes)
