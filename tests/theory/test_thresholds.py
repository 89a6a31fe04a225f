"""Models that are in none of the papers, against their textbook results."""

import json
import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from support import SIR, TWO_GROUPS, analysis, close, model

import kermack

VECTOR_HOST = """
compartments Sh = 999, Ih = 1, Rh, Sv = 5000, Iv; parameters a = 0.3, b = 0.4, c = 0.5, gamma = 0.1, muv = 0.08, w = 0.01
let H = Sh + Ih + Rh
Sh -> Ih @ a * b * Sh * Iv / H; Ih -> Rh @ gamma * Ih; Rh -> Sh @ w * Rh
-> Sv @ muv * (Sv + Iv); Sv -> Iv @ a * c * Sv * Ih / H; X -> @ muv * X for X in Sv, Iv
"""
RELAPSE = SIR + "relapse: R -> I @ 0.02 * R; -> S @ 0.01 * N; X -> @ 0.01 * X for X in S, I, R"
VACCINATION = """
compartments S = 999, V, I = 1; parameters beta = 0.5, gamma = 0.1, phi = 0.02, w = 0.01, leak = 0.2; let N = S + V + I
S -> V @ phi * S; V -> S @ w * V; S -> I @ beta * S * I / N; V -> I @ leak * beta * V * I / N; I -> S @ gamma * I
"""
RESERVOIR = """
compartments S = 1e4, I = 1, R, W; parameters beta = 0.5, K = 1e6, xi = 10, decay = 0.33, gamma = 0.02
S -> I @ beta * S * W / (K + W); I -> R @ gamma * I; shedding: -> W @ xi * I; W -> @ decay * W
"""
SEIR = """
compartments S = 999, E, I = 1, R; parameters beta = 0.5, mu = 0.01; let N = S + E + I + R; let foi = beta * I / N
-> S @ mu * N; S -> E @ foi * S; E -> I @ 0.2 * E; I -> R @ 0.1 * I; X -> @ mu * X for X in S, E, I, R
"""

TEXTBOOK = {
    "closed": (SIR, 3, "I"),
    "named force": (SEIR, 0.5 * 0.2 / 0.21 / 0.11, "E I"),
    "inlined force": (SEIR.replace("foi * S", "beta * I / N * S"), 0.5 * 0.2 / 0.21 / 0.11, "E I"),
    "mass action": (SIR.replace(" / N", " / 2000"), 1.5, "I"),
    "partly immune": (SIR.replace("R = 0", "R = 1000"), 1.5, "I"),
    "two groups": (TWO_GROUPS, 1.6, "I[child] I[adult]"),
    "vector and host": (VECTOR_HOST, math.sqrt(0.3**2 * 0.4 * 0.5 * 5 / (0.1 * 0.08)), "Ih Iv"),
    "relapse": (RELAPSE, 0.3 / (0.11 - 0.1 * 0.02 / 0.03), "I R"),
    "leaky vaccine": (VACCINATION, 5 * (1 + 0.2 * 2) / 3, "I"),
    "reservoir": (RESERVOIR, 0.5 * 10001 * 10 / (1e6 * 0.33 * 0.02), "I W"),
    "vertical": (SIR + "-> S @ 0.02 * (N - 0.4 * I); -> I @ 0.02 * 0.4 * I; X -> @ 0.02 * X for X in S, I, R", 0.308 / 0.12, "I"),
    "staged": (SIR + "compartments J, K; I -> J @ 0.1 * I; J -> K @ 0.5 * J; K -> R @ K; S -> I @ S * (J + 2 * K) / N", 1.5 + 1 + 1, "I J K"),
    "two strains": (SIR + "compartments J = 0; S -> J @ 0.8 * S * J / N; J -> R @ 0.2 * J", 4, "I J"),
    "logistic": ("compartments S = 10, I = 1; parameters K = 500; -> S @ S * (1 - (S + I) / K); S -> I @ 0.01 * S * I; I -> @ 2 * I", 2.5, "I"),
    "recruitment": ("compartments S = 1, I = 1; parameters A = 8, mu = 0.1; -> S @ A; S -> I @ 0.01 * S * I; S -> @ mu * S; I -> @ 0.4 * I", 2, "I"),
    "limited beds": (SIR + "I -> R @ 0.2 * min(I, 10)", 1, "I"),
    "as equations": ("compartments S = 99, I = 1; S -> @ 0.01 * S * I; -> I @ 0.01 * S * I; I -> @ 0.5 * I", 2, "I"),
    "as chemistry": ("compartments S = 99, I = 1, R; S + I -> 2 I @ 0.01 * S * I; I -> R @ 0.5 * I", 2, "I"),
    "deaths replaced": (SIR + "X -> @ 0.01 * X for X in S, I, R; -> S @ 0.01 * X for X in S, I, R", 0.3 / 0.11, "I"),
    "death counter": (SIR + "compartments D; I -> @ 0.05 * I; -> D @ 0.05 * I", 2, "I"),
    "net rates": ("compartments S = 99, E, I = 1; parameters b = 0.01, nu = 2, mu = 0.5; -> S @ 50 - b * S * I - mu * S; -> E @ I * S * b - (nu + mu) * E; -> I @ nu * E - mu * I", 1.6, "E I"),
    "net shedding": (SIR + "compartments W; -> W @ 0.05 * (I - W); S -> I @ 2e-4 * S * W", 5, "I W"),
    "implicit susceptibles": ("compartments x = 0.01, y; -> x @ 1.5 * y * (1 - x); x -> @ 0.1 * x; -> y @ 0.03 * x * (1 - y); y -> @ 0.1 * y", 4.5**0.5, "x y"),
    "virions": ("compartments T = 1, I, V = 5; -> T @ 100; T -> @ T; T + V -> I @ 0.01 * T * V; I -> 50 V @ I; V -> @ 9 * V", 5, "I V"),
    "silent cases": (SIR + "compartments A; S -> A @ 0.2 * S * I / N; A -> R @ A", 3, "I A"),
    "no transmission": (SIR.replace("0.3", "0"), 0, "I"),
}  # fmt: skip


@pytest.mark.parametrize(("text", "reproduction", "infected"), TEXTBOOK.values(), ids=TEXTBOOK)
def test_r0_its_formula_and_the_infected_come_from_the_flows(text, reproduction, infected):
    found = analysis(text).to_dict()
    json.dumps(found, allow_nan=False)
    assert (found["R0"], found["infected"]) == (close(reproduction, 1e-9), infected.split())
    assert np.sign(found["growth_rate"]) == np.sign(round(reproduction - 1, 9))
    assert model(text, f"parameters answer = {found['R0_formula']}").values["answer"] == close(
        reproduction, 1e-9
    )
    assert any("not declared" in note for note in found["notes"])
    for key, value in found.items():
        assert value is not None or any(key in note.partition(":")[0] for note in found["notes"])


def test_closed_sir():
    found = analysis(SIR)
    assert (found.growth_rate, found.doubling_time, found.minor_outbreak_probability) == close(
        (0.2, math.log(2) / 0.2, 1 / 3)
    )
    assert (found.R0_formula, found.regime, found.herd_immunity_threshold) == (
        "beta / gamma",
        "outbreak",
        close(2 / 3),
    )
    assert found.final_size == close(brentq(lambda z: 1 - z - 0.999 * math.exp(-3 * z), 0.5, 1))
    assert found.disease_free["state"] == {"S": 1000, "I": 0, "R": 0}


def test_attack_rates_tell_a_contact_matrix_from_its_transpose():
    expected = fsolve(lambda z: z + np.expm1(-0.2 * np.array([[4, 6], [2, 5]]) @ z), [1, 1], xtol=1e-12)
    assert list(analysis(TWO_GROUPS).attack_rates.values()) == close(list(expected))
    assert list(expected) == pytest.approx([0.7198, 0.5803], abs=5e-5)


def test_outbreak_odds_between_hosts_and_vectors_follow_bartlett():
    host, vector = 0.3 * 0.5 * 5 / 0.1, 0.3 * 0.4 / 0.08
    expected = {"Ih": (vector + 1) / (vector * (host + 1)), "Iv": (host + 1) / (host * (vector + 1))}
    found = kermack.analyze(model(VECTOR_HOST).with_values(Sh=998, Ih=2, Sv=4997, Iv=3))
    assert found.extinction_probabilities == close(expected)
    assert found.minor_outbreak_probability == close(expected["Ih"] ** 2 * expected["Iv"] ** 3)
    assert found.herd_immunity_threshold is None


def test_elasticities_follow_the_disease_free_state():
    assert analysis(TEXTBOOK["recruitment"][0]).elasticities == close({"A": 1, "mu": -1})
    assert analysis(VECTOR_HOST).elasticities == close(
        {"a": 1, "b": 0.5, "c": 0.5, "gamma": -0.5, "muv": -0.5, "w": 0}
    )


@pytest.mark.parametrize(
    ("text", "form"),
    [(TEXTBOOK["recruitment"][0], "isolated"), (SEIR, "conserved"), (SIR, "family"), (SIR + "-> S @ 0.01 * N", "ray"),
     (SIR + "-> S @ 0.01 * N; X -> @ 0.02 * X for X in S, I, R", "ray")],
)  # fmt: skip
def test_the_form_of_the_disease_free_state(text, form):
    assert analysis(text).disease_free["form"] == form


def test_a_growing_population_with_vaccination_settles_to_its_ray():
    found = analysis(
        SIR,
        "parameters b = 0.03, mu = 0.01, phi = 0.06; -> S @ b * N; S -> R @ phi * S; X -> @ mu * X for X in S, I, R",
    )
    assert close((0.3 / 0.11 / 3, 0.3 / 0.13 / 3)) == (found.R0, found.R1)
    assert found.R0_formula == "b * beta / ((b + phi) * (gamma + mu))"


@pytest.mark.parametrize(
    ("text", "reason"),
    [(SIR + "-> I @ 0.1", "imports"), (SIR + "S -> I @ 1e-3 * S; R -> S @ R", "imports"), (SIR.replace("S * I", "S * (I + 1)"), "imports"),
     (SIR + "-> S @ 1", "without bound"), (SIR + "I -> R @ if(I > 0, 1, 0)", "jumps"), (SIR.replace("S * I", "S * I^0.9"), "infinitely steep"),
     (SIR.replace(" / N", "") + "-> S @ 0.1 * N", "depends on its size"), (SIR.replace("gamma = 0.1", "gamma = 0"), "infinite"),
     ("compartments A = 1, B; A -> B @ A", "cannot be inferred"), (SIR.replace("999, I = 1", "0, I = 0"), "empty")],
)  # fmt: skip
def test_a_missing_r0_has_a_reason(text, reason):
    found = analysis(text).to_dict()
    assert found["R0"] is None
    assert any(re.search(rf"\bR0\b.*{reason}", note) for note in found["notes"])


@pytest.mark.parametrize(("text", "missing"), [(RELAPSE, "R"), (SEIR, "E"), (RESERVOIR, "W")])
def test_an_inconsistent_infected_statement_is_reported_and_mended(text, missing):
    with pytest.warns(kermack.KermackWarning, match=f"leaves out {missing},"):
        found = analysis(text, "infected I")
    assert close(analysis(text).R0) == found.R0


def test_a_dead_end_among_the_infected_changes_nothing():
    found = analysis(SIR.replace("0.3", "0.05"), "infected I, R")
    assert (found.R0, found.growth_rate) == close((0.5, -0.05))


@pytest.mark.parametrize("rate", ["S * I / N", "S * I / 1000"])
def test_an_unsettled_start_is_told_apart_from_the_settled_state(rate):
    found = analysis(SIR.replace("S * I / N", rate), "S -> R @ 0.001 * S")
    assert (found.R0, found.R_at_start) == close((0, 3))
    assert any("reproduction number is 3" in note for note in found.notes)


def test_odds_are_not_guessed_from_net_rates():
    assert analysis(TEXTBOOK["net rates"][0]).minor_outbreak_probability is None


def test_counters_do_not_dilute_the_final_size():
    assert analysis(SIR.replace("S -> I", "S -> I + C"), "compartments C = 500").final_size == close(
        analysis(SIR).final_size
    )


def test_odds_need_whole_individuals():
    assert kermack.analyze(kermack.parse(SIR).with_values(S=0.99, I=0.01)).minor_outbreak_probability is None


def test_rates_that_change_with_time_are_flagged():
    assert any("t = 0" in note for note in analysis(SIR.replace("beta * S", "beta * exp(-t) * S")).notes)


def test_the_number_does_not_need_the_formula(monkeypatch):
    from kermack.theory.symbolic import r0_formula as closed_forms

    monkeypatch.setattr(closed_forms, "SECONDS", 0.0)
    found = kermack.analyze(kermack.load("senits").with_values(n=12))
    assert (found.R0 > 1, found.R0_formula) == (True, None)
    assert "budget" in found.reasons["R0_formula"]


def facts(found, time=1.0):
    states = [sorted(np.array(list(x.state.values())) / sum(x.state.values())) for x in found.equilibria]
    roots = [[abs(root) / time for root in x.eigenvalues] for x in found.equilibria]
    return [
        found.R0,
        found.growth_rate / time,
        found.minor_outbreak_probability,
        *np.hstack(states + roots),
    ], found.regime


@pytest.mark.parametrize(
    "text", [SEIR, VECTOR_HOST, RELAPSE, VACCINATION, SIR, SIR + "-> S @ 0.03 * N; I -> @ 0.05 * I"]
)
def test_results_survive_renaming_reordering_and_rescaling(text):
    original = model(text)
    numbers, regime = facts(kermack.analyze(original))
    lines = [line.strip() for line in re.split("[;\n]", text)]
    shuffled = [
        f"compartments {', '.join(x[13:].split(', ')[::-1])}" if x.startswith("compartments") else x
        for x in lines[::-1]
    ]
    swap = dict(zip(original.compartments, original.compartments[::-1], strict=True))
    renamed = re.sub(r"\w+", lambda word: swap.get(word[0], word[0]), "\n".join(shuffled))
    assert facts(analysis(renamed)) == (close(numbers), regime)
    for factor in (86400.0, 1e-5):
        assert facts(analysis(text.replace("@", f"@ {factor} *")), factor) == (close(numbers), regime)
    huge, regime_then = facts(
        kermack.analyze(original.with_values({x: 1e9 * y for x, y in original.start.items()}))
    )
    assert ([*huge[:2], *huge[3:]], regime_then) == (close([*numbers[:2], *numbers[3:]]), regime)


def test_an_elasticity_is_one_sided_where_a_start_would_turn_negative():
    """R0 is (100 + 50 - doses) / 50."""
    text = """compartments S = 100, Z = 50 - doses, I = 0
parameters doses = 50
S -> I @ S * I / 50
Z -> I @ Z * I / 50
I -> @ I"""
    assert kermack.analyze(kermack.parse(text)).elasticities["doses"] == pytest.approx(-0.5, rel=1e-4)
