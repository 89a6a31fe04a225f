"""The analysis section of a paper."""

import itertools
from collections.abc import Iterator, Sequence

from kermack.errors import held_warnings, listing
from kermack.model.expressions.expression import Expr, substitute, symbol
from kermack.model.lint import check
from kermack.theory.analysis import Analysis, warn_of_doubts
from kermack.views.tex.diagram import flow_diagram
from kermack.views.tex.document import document, items, lines, references, section, table, theorem
from kermack.views.tex.escaping import clipped, escape, number, prose
from kermack.views.tex.formulas import equations, formula, matrix, name
from kermack.views.tex.model_section import model_equations, model_values
from kermack.views.text.analysis import (
    completeness,
    condensed,
    is_region,
    opening,
    proof_rows,
    remark_text,
    roots_text,
    stability,
    strain_rows,
    threshold_rows,
    unestablished,
)
from kermack.views.text.numbers import percent, quantity

_NEXT_GENERATION = (
    'van den Driessche and Watmough (2002), "Reproduction numbers and sub-threshold endemic equilibria for '
    'compartmental models of disease transmission"'
)
_PERIODIC = (
    'Wang and Zhao (2008), "Threshold dynamics for compartmental epidemic models in periodic environments"'
)
_MOST_STATES, _MOST_EQUILIBRIA = 24, 32


def _names(names: Sequence[str]) -> str:
    if len(names) > _MOST_STATES and any("[" in x for x in names):
        arrays = list(dict.fromkeys(x.partition("[")[0] for x in names))
        return f"{len(names):,} compartments, in {_names(arrays)}"
    return listing([f"${name(x)}$" for x in names], _MOST_STATES)


def _state(state: dict[str, float]) -> str:
    def left(key: str) -> str:
        return rf"\sum {name(key[4:-1], 10)}" if key.startswith("sum(") else name(key, 10)

    shown = [f"${left(key)} = {number(quantity(x))}$" for key, x in condensed(state, _MOST_STATES).items()]
    more = [f"and {len(shown) - _MOST_STATES:,} more"] if len(shown) > _MOST_STATES else []
    return ", ".join([*shown[:_MOST_STATES], *more])


def _roots(roots: Sequence[complex]) -> str:
    def root(text: str) -> str:
        parts = text.removesuffix("i").split(" ± ")
        return r" \pm ".join(map(number, parts)) + (r"\,\mathrm{i}" if parts[1:] else "")

    return ", ".join(r"\dots" if x == "..." else f"${root(x)}$" for x in roots_text(roots).split(", ") if x)


def _summary(analysis: Analysis) -> Iterator[str]:
    yield prose(" ".join(opening(analysis)))
    yield items(prose(f"{label}: {text}.") for label, text in proof_rows(analysis))
    yield (
        r"Only what is called a \emph{theorem} is proved, and each says for which values it holds. "
        "Other results that are given as numbers are numerical, for the values in the tables."
    )
    with held_warnings() as warnings:
        warn_of_doubts(analysis)
    for warning in dict.fromkeys([*map(str, check(analysis.model)), *warnings]):
        # The marks under a quoted line would point at nothing.
        said = [escape(x) for x in clipped(warning, 2000).splitlines() if x.strip(" ^")]
        yield r"\textbf{Warning.} " + r"\newline ".join(said)


def _next_generation(analysis: Analysis) -> Iterator[str]:
    if (found := analysis.next_generation) is None:
        return
    order = ", ".join(f"${name(x)}$" for x in found.infected[:_MOST_STATES])
    order += r", \dots" if len(found.infected) > _MOST_STATES else ""
    at = (
        f" Here the states have their disease-free values, numerically {_state(found.at)}."
        if found.at
        else ""
    )
    delayed = analysis.derivation.dynamics.delay_noise.delayed
    yield lines(
        rf"Let $\mathbf{{x}}$ = ({order}) hold the infected who can lead to a new infection. "
        + "Near the disease-free state"
        + (", in a system without delays that has the same $R_0$," if delayed else "")
        + r" $\mathbf{x}' = (\mathbf{F} - \mathbf{V})\, \mathbf{x}$, "
        + r"where $\mathbf{F}$ holds the new infections and "
        + rf"$\mathbf{{V}}$ all other changes.{at}",
        *matrix("F", found.F),
        *matrix("V", found.V),
    )


def _places(new: Sequence[str]) -> str:
    """Where new infections arise. A model written as equations has terms in place of flows."""
    flows = [x for x in new if "the equation of " not in x]
    named = [f"the flow{'s' * (len(flows) > 1)} {listing(flows, 8)}"] if flows else []
    return listing([*named, *(x for x in new if x not in flows)], 8)


def _reproduction(analysis: Analysis) -> Iterator[str]:
    yield section("The basic reproduction number")
    if analysis.infected:
        new = prose(clipped(_places(analysis.new_infections or []), 1000))
        yield f"The infected are {_names(analysis.infected)}." + (
            f" New infections arise in {new}." if new else ""
        )
    if analysis.R0 is None:
        yield prose(f"There is no R0: {analysis.reasons['R0'].rstrip('.')}.")
    elif (free := analysis.disease_free) and free["state"]:
        which = {
            "ray": ", as fractions of a population that changes in size,",
            "periodic": ", at the start of a period,",
        }
        yield f"Numerically, the disease-free state{which.get(free['form'], '')} is {_state(free['state'])}."
    yield from _next_generation(analysis)
    if analysis.R0 is not None and analysis.period is not None:
        yield (
            f"The model has the period ${number(quantity(analysis.period, 6))}$, so $R_0$ is the spectral "
            f"radius of the next-infection operator of Wang and Zhao (2008). It is found numerically."
        )
    elif analysis.R0 is not None:
        symbols = r" $\mathbf{F} \mathbf{V}^{-1}$" if analysis.next_generation else ""
        mean = ", with rates averaged over the environments" if analysis.model.structure.environments else ""
        yield (
            f"$R_0$ is the spectral radius of the next-generation matrix{symbols} of van den Driessche and "
            f"Watmough (2002){mean}."
        )
    if analysis.R0 is not None and "R0" in analysis.model.structure.families:
        yield "The model also uses the name $R_0$ itself, for a quantity that need not be the same."
    named: dict[Expr, Expr] = {}
    if analysis.short_formulas:
        rows = [(name(key), formula(x)) for key, x in analysis.short_expressions.items()]
        count = sum(key in ("R0", "R1") for key in analysis.short_expressions)
        parts = equations(rows[count:])
        for key, part in list(analysis.short_expressions.items())[count:]:
            named[substitute([part], {y: x for x, y in named.items()})[0]] = symbol(key)
        yield lines("In closed form,", equations(rows[:count]), parts and "where", parts)
    if len(routes := (analysis.next_generation and analysis.next_generation.routes) or []) > 1:
        rows = [
            (
                rf"R_0^{{({name(x.source)})}}",
                rf"{formula(substitute([x.formula], named)[0])} \approx {number(quantity(x.value))} "
                rf"\quad \text{{({escape(percent(x.share))})}}",
            )
            for x in routes
        ]
        yield lines("$R_0$ is the sum of the cases that each infectious class causes:", equations(rows))
    if numbers := [[prose(x) for x in row[1:]] for row in threshold_rows(analysis)]:
        yield table({"Quantity": 2.2, "Numerical value": 2.4, "Meaning": 5.4}, numbers)
    if strains := [[prose(clipped(x, 400)) for x in row] for row in strain_rows(analysis)]:
        yield table({"Strain": 3, "$R_0$": 2, "Invasion numbers (numerical)": 5}, strains)


def _equilibria(analysis: Analysis) -> Iterator[str]:
    yield section("Equilibria and their local stability")
    if not (found := analysis.equilibria):
        reason = analysis.reasons["equilibria"].rstrip(".") if found is None else "none was found"
        yield prose(f"There is no list of equilibria: {reason}.")
        return
    yield (
        f"The list is {completeness(analysis)}. The states, in {found[0].scale}, and the eigenvalues that "
        f"decide their stability are numerical."
    )
    rows = [
        [
            x.kind + (", one of a continuum" if x.family else ""),
            stability(x),
            _state(x.state),
            _roots(x.eigenvalues),
        ]
        for x in found[:_MOST_EQUILIBRIA]
    ]
    columns = {"Kind": 1.5, "Stability": 1.4, "State": 4.1, "Rightmost eigenvalues": 3}
    yield table(columns, ([*row[:-1], row[-1] + r"\smallskip"] for row in rows))
    if len(found) > len(rows):
        yield f"The table leaves out {len(found) - len(rows):,} more."


def _blocks(analysis: Analysis) -> Iterator[str]:
    model, statements = analysis.model, analysis.statements
    regions = list(itertools.takewhile(is_region, statements))
    yield from _summary(analysis)
    yield section("The model")
    yield from model_equations(model)
    yield flow_diagram(model, analysis.infected or (), analysis.new_infections or ())
    yield from model_values(model)
    if regions:
        yield section("The invariant region")
        yield from map(theorem, regions)
    threshold = list(_reproduction(analysis))
    yield from threshold
    if any("(0)" in x for x in threshold):
        yield "A name followed by $(0)$ stands for its starting value."
    yield from _equilibria(analysis)
    if others := statements[len(regions) :]:
        yield section("Results and proofs")
        yield from map(theorem, others)
    for title, notes in (
        ("What is not established", [f"{what}: {reason}." for what, reason in unestablished(analysis)]),
        ("Remarks", [remark_text(x) for x in analysis.remarks]),
    ):
        if notes:
            yield lines(section(title), items(prose(clipped(x, 2000)) for x in notes))
    sources = [x for statement in statements for x in statement.sources]
    if analysis.R0 is not None:
        sources.append(_NEXT_GENERATION if analysis.period is None else _PERIODIC)
    yield from references(sources)


def analysis_document(analysis: Analysis) -> str:
    return document(analysis.model.title, "Mathematical analysis", _blocks(analysis))
