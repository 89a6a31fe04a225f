"""An analysis in plain words, and as rows for a table."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from kermack.errors import listing, time_text
from kermack.experiments.outcomes.peaks import Peak
from kermack.model.expressions.expression import Expr
from kermack.theory.analysis import Analysis
from kermack.theory.equilibria.stability import Equilibrium
from kermack.theory.finding import Unit
from kermack.theory.findings import HEADLINES, KEYS
from kermack.theory.proofs.statement import Statement
from kermack.theory.regimes import keeps_changing
from kermack.theory.symbolic.next_generation import NextGeneration
from kermack.theory.unavailable import Reason, UnavailableError, within_range
from kermack.views.text.numbers import duration, moment, percent, quantity, rate

_TITLES = {
    "R0": "R0",
    "R0_formula": "a formula for R0",
    "next_generation": "formulas for F and V",
    "equilibria": "the equilibria",
    "equilibria_complete": "the completeness of the list of equilibria",
    "endemic_formulas": "the endemic states in closed form",
    "threshold_bifurcation": "the direction of the bifurcation at the threshold",
    "global_stability": "global stability",
}


class Row(NamedTuple):
    key: str
    label: str
    value: str
    meaning: str


def _minor_outbreak(analysis: Analysis) -> float | None:
    """A probability that is too small for a real number is not shown as impossible."""
    chance = analysis.minor_outbreak_probability
    if (analysis.R_at_start or 0) > 1 > (analysis.R0 or 1):
        return None  # it is for the settled population, and would belie the run
    return 1e-300 if chance == 0 and all((analysis.extinction_probabilities or {}).values()) else chance


def threshold_rows(analysis: Analysis, keys: Iterable[str] = HEADLINES) -> Iterator[Row]:
    unit = analysis.model.time_unit
    for key in keys:
        value = _minor_outbreak(analysis) if key == "minor_outbreak_probability" else getattr(analysis, key)
        if value is None or (key == "population_growth_rate" and analysis.R1 is None):
            continue
        match (shown := HEADLINES[key]).unit:
            case Unit.RATE:
                text = rate(value, unit)
            case Unit.REPRODUCTION_NUMBER:
                text = quantity(value, 4 if abs(value - 1) > 1e-3 else 7)
            case Unit.DURATION:
                text = duration(value, unit)
            case Unit.SHARE:
                text = percent(value)
        yield Row(key, shown.label, text, shown.meaning)


def strain_rows(analysis: Analysis) -> list[list[str]]:
    """For each of several strains: its classes, its R0, and its invasion numbers."""
    strains = analysis.strains or []
    return [
        [
            listing(x["infected"], 6),
            quantity(x["R0"], 4),
            "; ".join(
                ("none" if y["value"] is None else quantity(y["value"], 4))
                + f" against {listing(y['resident'], 4)}"
                for y in analysis.invasion_numbers or ()
                if y["invader"] == x["infected"]
            ),
        ]
        for x in strains[:20]
        if len(strains) > 1
    ]


def routes_text(analysis: Analysis) -> str:
    routes = (analysis.next_generation and analysis.next_generation.routes) or []
    return ", ".join(f"{percent(x.share)} from {x.source}" for x in routes if len(routes) > 1)


def shown_matrices(analysis: Analysis) -> dict[str, list[list[Expr]]]:
    """F and V, if they are small enough for a page."""
    found = analysis.next_generation
    return {"F": found.F, "V": found.V} if found and len(found.infected) <= 8 else {}


def matrices_caption(found: NextGeneration) -> str:
    at = f" ({state_text(found.at)})" if found.at else ""
    names = ", ".join(found.infected)
    return f"New infections F and other changes V of ({names}), at the disease-free state{at}"


def peak_sentence(analysis: Analysis, peak: Peak) -> str:
    model = analysis.model
    who = f"{peak.description} ({peak.name})" if 0 < len(peak.description) <= 30 else f"in {peak.name}"
    if peak.interior:
        return (
            f"The peak is {quantity(peak.value)} {who}, "
            f"{moment(peak.time, model.start_time, model.time_unit)}."
        )
    if peak.time == model.start_time:
        return f"The number {who} never rises above its starting value, {quantity(peak.value)}."
    return f"The number {who} is highest at the end of the run, at {quantity(peak.value)}."


def _undecided(analysis: Analysis, lead: str) -> list[str]:
    """The opening for a model whose regime is not known."""
    reason = analysis.reasons["explanation"].rstrip(".")
    if analysis.R0 is not None and analysis.R0 > 1:
        return [f"{lead}The disease can invade.", f"Theory does not say how that ends: {reason}."]
    if analysis.reason_codes["explanation"] is Reason.IMPORTS:
        return [
            "Infection keeps arriving from outside, so it has no threshold to pass and cannot die out "
            "for good."
        ]
    return [
        f"{lead}Theory does not give the outcome of this model, so go by its simulation.",
        f"{reason[0].upper()}{reason[1:]}.",
    ]


def _unsettled(analysis: Analysis) -> str:
    """A sentence, if the run starts far from the state that the thresholds describe."""
    settled, start = analysis.R0, analysis.R_at_start
    if (
        settled is None
        or start is None
        or ((settled > 1) == (start > 1) and abs(start - settled) <= 0.05 * settled)
    ):
        return ""
    return f"R0 holds once the population has settled: at the start, each case causes {quantity(start)} more."


def _long_run(analysis: Analysis, equilibrium: Equilibrium) -> str:
    """People, vectors and germs in water are not added up."""
    levels = {name: equilibrium.state.get(name, 0.0) for name in analysis.infected or ()}
    derivation = analysis.derivation
    dynamics, infection = derivation.dynamics, derivation.infection
    germs = infection.reservoir
    kinds = {
        frozenset(x.partition("[")[0] for x in dynamics.named(part) if x in levels)
        for population in dynamics.populations
        for part in (population & germs, population & ~germs)
    }
    if len(kinds - {frozenset()}) > 1:
        return f"In the long run, in {equilibrium.scale}: {state_text(levels)}."
    level = sum(levels.values())
    amount = f"{percent(level)} of the population" if equilibrium.scale == "fractions" else quantity(level)
    return f"In the long run, {amount} are infected at any time."


def opening(analysis: Analysis) -> list[str]:
    """Does it invade and where does it end; and for which moment and population that holds."""
    lead = f"R0 = {quantity(analysis.R0)}. " if analysis.R0 is not None else ""
    sentences = [lead + analysis.explanation] if analysis.explanation else _undecided(analysis, lead)
    if analysis.thresholds_at is not None:
        sentences.append(
            f"That is the model as it stands at t = {time_text(analysis.thresholds_at)}; it changes later."
        )
    return [*sentences, *filter(None, [_unsettled(analysis)])]


def summary(analysis: Analysis, peaks: Sequence[Peak] = ()) -> list[str]:
    """Does it invade, how likely, how fast, how high, where does it end, and what of the population?"""
    unit, sentences, unsettled = analysis.model.time_unit, opening(analysis), _unsettled(analysis)
    if (
        analysis.minor_outbreak_probability is None
        and analysis.reason_codes["minor_outbreak_probability"] is Reason.START_TOO_LARGE
    ):
        sentences.append(
            "There are no outbreak odds, since the start is too large for the branching approximation."
        )
    if analysis.doubling_time is not None:
        if (minor := _minor_outbreak(analysis)) is not None and minor < 1:
            chance = percent(min(1 - minor, 1 - 1e-9) if minor else 1.0)
            where = " in the settled population" if unsettled else ""
            sentences.append(f"From the starting cases, the chance of a major outbreak{where} is {chance}.")
        every = duration(analysis.doubling_time, unit)
        if analysis.period is not None:
            sentences.append(
                f"In a population that has settled without the disease, cases would double every {every}, "
                "on average over the seasons."
            )
        elif analysis.model.structure.at_equilibrium:
            sentences.append(f"In a population without the disease, cases would double every {every}.")
        elif unsettled:
            sentences.append(f"In the settled population, cases would double every {every}.")
        else:
            sentences.append(f"At first, cases double every {every}.")
    sentences += [peak_sentence(analysis, peak) for peak in peaks]
    if analysis.final_size is not None and analysis.regime == "outbreak":
        ending = (
            "By the end, infections number"
            if analysis.thresholds_at is None
            else "If nothing changed, infections would number"
        )
        sentences.append(f"{ending} {percent(analysis.final_size)} of those at risk.")
    stable = [x for x in analysis.equilibria or () if x.kind == "endemic" and x.stable]
    if (
        len(stable) == 1
        and analysis.infected
        and analysis.thresholds_at is None
        and analysis.regime not in ("dies-out", "outgrown", "critical", "bistable")
        and (analysis.regime != "collapse" or stable[0].scale == "fractions")
        and not (analysis.regime == "endemic" and keeps_changing(analysis.derivation))
    ):
        sentences.append(_long_run(analysis, stable[0]))
    if analysis.R1 is not None and analysis.population_growth_rate is not None and analysis.disease_free:
        with_it, without = analysis.population_growth_rate, analysis.disease_free["growth_rate"]
        if with_it != without:
            sentences.append(
                f"The population's growth rate goes from {quantity(without)} "
                f"to {rate(round(with_it, 12), unit)}."
            )
    return sentences


def completeness(analysis: Analysis) -> str:
    words = {True: "proved complete", False: "proved to hold a continuum", None: "not proved complete"}
    return words[analysis.equilibria_complete]


def proof_rows(analysis: Analysis) -> list[tuple[str, str]]:
    """A short line each on the list of equilibria, the bifurcation at the threshold and global stability."""
    rows = [("List of equilibria", completeness(analysis))] if analysis.equilibria else []
    if found := analysis.threshold_bifurcation:
        rows.append((f"Bifurcation at {found['threshold']} = 1", f"{found['direction']} (numerical)"))
    if proof := analysis.global_stability:
        rows.append(("Global stability", f"proved of the {proof['equilibrium']} state, for {proof['scope']}"))
    elif analysis.equilibria:
        rows.append(("Global stability", "not proved"))
    return rows


def unestablished(analysis: Analysis) -> list[tuple[str, str]]:
    """The parts of a paper's analysis that are missing, with the reason that they share."""
    from kermack.theory.proofs.stability_statements import invariant_region

    reasons = {}
    try:
        if not any(map(is_region, analysis.statements)):
            within_range(invariant_region, analysis)
    except UnavailableError as error:
        reasons["an invariant region"] = str(error)
    endemic = any(x.kind == "endemic" for x in analysis.equilibria or ())
    for key, title in _TITLES.items():
        if getattr(analysis, key) is None and (endemic or key != "endemic_formulas"):
            reasons[title] = analysis.reasons[key]
    missing: dict[str, list[str]] = {}
    for title, reason in reasons.items():
        missing.setdefault(reason.removeprefix("not proved: ").rstrip("."), []).append(title)
    return [(_capital(listing(titles, len(titles))), reason) for reason, titles in missing.items()]


def is_region(statement: Statement) -> bool:
    return statement.title.startswith("Invariant region")


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def remark_text(remark: str) -> str:
    """A remark for a reader who does not know the keys of the findings."""
    key, colon, rest = remark.partition(": ")
    return f"{_capital(key.replace('_', ' '))}: {rest}" if colon and key in KEYS else remark


def stability(equilibrium: Equilibrium) -> str:
    return {True: "stable", False: "unstable", None: "undecided"}[equilibrium.stable]


def condensed(state: dict[str, float], most: int) -> dict[str, float]:
    """Indexed compartments are added up, if there are too many to list."""
    if len(state) <= most:
        return state
    totals: dict[str, float] = {}
    for name, value in state.items():
        family = f"sum({name.partition('[')[0]})" if "[" in name else name
        totals[family] = totals.get(family, 0.0) + value
    return totals


def state_text(state: dict[str, float], most: int = 8) -> str:
    shown = [f"{name} = {quantity(value)}" for name, value in condensed(state, most).items()]
    return ", ".join(shown[: 2 * most]) + (", ..." if len(shown) > 2 * most else "")


def roots_text(roots: Sequence[complex], most: int = 4) -> str:
    shown = [
        f"{root.real:.4g}" + (f" ± {root.imag:.4g}i" if root.imag else "") for root in roots if root.imag >= 0
    ]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
