"""What a reader should know about the results of an analysis."""

from kermack.errors import listing
from kermack.model.draws import has_draws
from kermack.theory.findings import Findings
from kermack.theory.unavailable import value_or_none


def remarks_on(analysis: Findings) -> list[str]:
    derivation, remarks = analysis.derivation, []
    structure = analysis.model.structure
    if analysis.period is not None:
        remarks.append(
            f"Thresholds are those of the periodic system, with period {analysis.period:.6g}, and not "
            "those of average rates"
        )
    if analysis.thresholds_at is not None:
        remarks.append(
            "The model changes with time. Results describe it as it stands at t = "
            f"{analysis.thresholds_at:g}, before any event, as if "
            f"{'only the seasons' if analysis.period else 'nothing'} changed; the effective reproduction "
            "number follows a run"
        )
    if structure.at_equilibrium:
        remarks.append(
            "Runs start at the equilibrium that the declared starting values lead to. The disease-free "
            "state, R0 and the regime are those of the declared values"
        )
    if has_draws(structure):
        remarks.append(
            "Events that make random draws are left out, and no draw is replaced by its mean. To see their "
            "effect, simulate many runs"
        )
    if structure.noises:
        remarks.append("Apart from mean_square_growth_rate, results describe the model without its noise")
    if (dynamics := value_or_none(lambda: derivation.dynamics)) is not None:
        if dynamics.delay_noise.switching and analysis.growth_rate is not None:
            remarks.append(
                "R0 and the growth rate are those of the switching system: the number infected grows "
                "in the long run exactly if R0 is above 1. Its mean over many runs may grow faster"
            )
        if dynamics.implied_stays:
            remarks.append(
                f"{listing(dynamics.implied_stays, 3)} is read as the end of a fixed stay. The "
                "equilibria hold if the stay starts with exactly those whom the history put there, as it "
                "does with 'after fixed'"
            )
        if dynamics.delay_noise.delayed and analysis.equilibria:
            remarks.append(
                "equilibria: the eigenvalues are the rightmost of infinitely many characteristic roots"
            )
    if (infection := value_or_none(lambda: derivation.infection)) is not None:
        remarks += infection.notes
        if (shedding := infection.shedding & ~derivation.new).any():
            names = listing(derivation.dynamics.flow_names(shedding), 3)
            remarks.append(
                f"R0: {names} feeds a reservoir and is not a new infection, so R0 counts from case to case"
            )
    if analysis.disease_free and analysis.disease_free["form"] == "family":
        remarks.append(
            "disease_free: one of a family; this is where the start settles, "
            "with the infected counted as susceptible"
        )
    if (
        analysis.R0 is not None
        and analysis.infected
        and not any(analysis.model.values[name] for name in analysis.infected)
    ):
        remarks.append(
            "Nobody is infected at the start, so no outbreak can begin; "
            "extinction_probabilities is for one case"
        )
    if (
        analysis.R0 is not None
        and analysis.R_at_start is not None
        and abs(analysis.R_at_start - analysis.R0) > 0.05 * analysis.R0
    ):
        remarks.append(
            "R0, the growth rate and the outbreak odds describe the "
            "population once it has settled without "
            f"the disease. In the starting population, the reproduction number is {analysis.R_at_start:.4g}"
        )
    if analysis.equilibria and analysis.infected is None:
        remarks.append("equilibria: as the infected are not known, all but an empty state are called endemic")
    remarks += [
        f"{name}_formula: it holds near these values; far from them, the disease-free state or a rate takes "
        "another form"
        for name in analysis.local_formulas
    ]
    if any(x["value"] is None for x in analysis.invasion_numbers or ()):
        remarks.append("invasion_numbers: there is none against residents that have no stable equilibrium")
    if analysis.minor_outbreak_probability is not None and analysis.period is None:
        change = value_or_none(lambda: derivation.crowded[1]) or 0.0
        if change > 0.1 or analysis.regime == "bistable":
            remarks.append(
                "minor_outbreak_probability: the branching approximation assumes a few cases in a large "
                + (
                    f"population, and this start is too large for that: a rate per case is {change:.0%} off"
                    if change > 0.1
                    else "population. It leaves out the chance of drifting up to where the disease stays"
                )
            )
    if analysis.regime == "dies-out" and derivation.is_large and not derivation.exhaustible:
        remarks.append("regime: in a model this large, only the run from the start was tried for bistability")
    if analysis.elasticities and None in analysis.elasticities.values():
        names = listing([name for name, value in analysis.elasticities.items() if value is None])
        remarks.append(f"elasticities: R0 has no derivative with respect to {names}")
    if analysis.equilibria is not None:
        remarks += [f"equilibria: for the {x.kind} one, {x.remark}" for x in analysis.equilibria if x.remark]
        if derivation.equilibria.caveat:
            remarks.append(f"equilibria: {derivation.equilibria.caveat}")
        if analysis.equilibria and not derivation.equations.core.all():
            names = listing(derivation.dynamics.named(~derivation.equations.core))
            remarks.append(f"equilibria: stability leaves out what only accumulates ({names})")
    if analysis.global_stability and analysis.stability_proof.unmet:
        remarks.append("global_stability: the model's own start is outside the region that the proof covers")
    if analysis.regime == "endemic-stable":
        remarks.append("equilibria: every multiple of the endemic fractions is a constant solution in counts")
    return [f"{remark}." for remark in dict.fromkeys(remarks)]
