"""Certificates below the threshold: their claims against SciPy, and the checker against forgeries."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import model

import kermack
from kermack.language.formulas import read_formula
from kermack.model.expressions.evaluation import evaluate
from kermack.theory.proofs.certificate import Decay, Descent, Split, Term
from kermack.theory.proofs.checker import check_free, check_steps, inside
from kermack.theory.proofs.facts import Facts, RejectedError
from kermack.theory.proofs.stability_statements import global_stability, invariant_region

ALL = "all positive values with R0 <= 1"


def at_start(subject, formula):
    """Kermack's own reader has to understand the formula."""
    return evaluate([read_formula(subject, formula, "the function")], subject.values)[0]


def seirs(incidence, beta):
    return model(
        "compartments S = 60, E = 15, I = 15, R = 5",
        f"parameters b = 2, mu = 0.02, beta = {beta}, nu = 0.3, gamma = 0.2, d = 0.1, w = 0.01",
        "let N = S + E + I + R",
        "-> S @ b",
        f"S -> E @ {incidence}",
        "E -> I @ nu * E",
        "I -> R @ gamma * I",
        "R -> S @ w * R",
        "I -> @ d * I",
        "X -> @ mu * X for X in S, E, I, R",
    )


def sir(beta):
    return model(
        "compartments S = 90, I = 1, R = 0",
        f"parameters b = 2, mu = 0.02, beta = {beta}, gamma = 0.2",
        "-> S @ b",
        "S -> I @ beta * S * I",
        "I -> R @ gamma * I",
        "X -> @ mu * X for X in S, I, R",
    )


def equations(start, parameters, **rates):
    return model(f"variables {start}", f"parameters {parameters}", *(f"{x}' = {y}" for x, y in rates.items()))


#: The start, the parameters at which R0 is 1, the equations, and the disease-free state.
CRITICAL = {
    "water": (
        "S = 8, I = 1, B = 3",
        "H = 10, n = 0.5, a = 0.4, K = 4, r = 2, nb = 1, mb = 3, e = 4",
        {"S": "n*(H - S) - a*S*B/(K + B)", "I": "a*S*B/(K + B) - r*I", "B": "e*I + (nb - mb)*B"},
        [10, 0, 0],
    ),
    "two sexes": (
        "F = 0.9, M = 0.2",
        "a = 3, b = 2, c = 1, d = 6",
        {"F": "a*(1 - F)*M - c*F", "M": "b*(1 - M)*F - d*M"},
        [0, 0],
    ),
    "vertical": (
        "S = 0.3, E = 0.3, I = 0.3, R = 0",
        "b = 1, c = 2.5, p = 0.5, q = 0.5, e = 1, g = 1",
        {
            "S": "b - c*I*S - p*b*E - q*b*I - b*S",
            "E": "c*I*S + p*b*E + q*b*I - (e + b)*E",
            "I": "e*E - (g + b)*I",
            "R": "g*I - b*R",
        },
        [1, 0, 0, 0],
    ),
    "vector": (
        "S = 5, I = 5, U = 1, V = 9",
        "a = 2, c = 1, g = 2, m = 1, k = 10",
        {
            "S": "g*I - a*S*V/(S + I)",
            "I": "a*S*V/(S + I) - g*I",
            "U": "k - c*U*I/(S + I) - m*U",
            "V": "c*U*I/(S + I) - m*V",
        },
        [10, 0, 10, 0],
    ),
    "immune cells": (
        "x = 0.5, y = 0.3, z = 0.2",
        "s = 1, d = 1, k = 2, a = 2, p = 3, c = 0.5, b = 1",
        {"x": "s - d*x - k*x*y", "y": "k*x*y - a*y - p*y*z", "z": "c*y*z - b*z"},
        [1, 0, 0],
    ),
    "groups": (
        "S = 0.5, I = 0.2, U = 0.1, V = 0.8",
        "a = 1, b = 2, c = 0.5, d = 1, m = 1, g = 1",
        {
            "S": "m - S*(a*I + b*V) - m*S",
            "I": "S*(a*I + b*V) - (m + g)*I",
            "U": "m - U*(c*I + d*V) - m*U",
            "V": "U*(c*I + d*V) - (m + g)*V",
        },
        [1, 0, 1, 0],
    ),
}


@pytest.mark.parametrize("name", CRITICAL)
def test_at_the_threshold_the_function_falls_and_the_run_ends_without_infection(name):
    start, parameters, rates, free = CRITICAL[name]
    analysis = kermack.analyze(subject := equations(start, parameters, **rates))
    proof = analysis.global_stability
    assert pytest.approx(1) == analysis.R0
    assert (proof["equilibrium"], proof["scope"][: len(ALL)]) == ("disease-free", ALL)

    def evaluated(text, state):
        return eval(text.replace("^", "**"), dict(subject.parameters), dict(zip(rates, state, strict=True)))

    run = solve_ivp(
        lambda _, x: [evaluated(rate, x) for rate in rates.values()],
        (0, 1e5),
        [subject.start[x] for x in rates],
        "LSODA",
        np.geomspace(1e-3, 1e5, 60),
        rtol=1e-9,
        atol=1e-13,
    )
    assert (np.diff(evaluated(proof["function"], run.y)) < 0).all()
    assert run.y[:, -1] == pytest.approx(free, abs=2e-3)
    assert at_start(subject, proof["function"]) > 0
    assert [x.proved for x in (*invariant_region(analysis), *global_stability(analysis))] == [True, True]


@pytest.mark.parametrize(
    ("incidence", "beta", "floor"),
    [
        ("beta * S * I", 0.001, False),
        ("beta * S * I / N", 0.1, True),
        ("beta * S * I / (1 + I^2)", 0.001, False),
    ],
)
def test_the_textbook_function_and_region_are_found(incidence, beta, floor):
    proof = kermack.analyze(subject := seirs(incidence, beta)).global_stability
    assert at_start(subject, proof["function"]) == pytest.approx(15 * 0.3 / 0.32 + 15)
    assert "S + E + I + R <= b / mu" in proof["region"]
    assert ("S + E + I + R >= b / (mu + d)" in proof["region"]) == floor
    assert proof["scope"] == ALL


@pytest.mark.parametrize(("births", "bound"), [("b", "b * (mu + w) / mu"), ("b * (S + I + R)", "b + w")])
def test_vaccination_bounds_the_susceptible(births, bound):
    growing = "S" in births
    subject = model(
        "compartments S = 60, I = 15, R = 5",
        "parameters b = 2, mu = 1, beta = 2, gamma = 3, v = 4, w = 0.5",
        f"-> S @ {births}",
        f"S -> I @ beta * S * I{' / (S + I + R)' if growing else ''}",
        "S -> R @ v * S",
        "R -> S @ w * R",
        "I -> R @ gamma * I",
        "X -> @ mu * X for X in S, I, R",
    )
    region = kermack.analyze(subject).global_stability["region"]
    expected = f"({bound}) / (v + w + {'b' if growing else 'mu'})"
    assert at_start(subject, region.rpartition("S <= ")[2]) == pytest.approx(at_start(subject, expected))


def test_the_threshold_is_judged_exactly():
    assert kermack.analyze(sir(0.0022)).global_stability["equilibrium"] == "disease-free"
    above = kermack.analyze(sir("0.0022000000001")).global_stability
    assert above is None or above["equilibrium"] == "endemic"


def test_the_conditions_on_parameters_are_stated():
    scopes = {
        name: kermack.analyze(equations(*CRITICAL[name][:2], **CRITICAL[name][2])).global_stability["scope"]
        for name in ("water", "vertical")
    }
    assert scopes == {"water": f"{ALL}, mb - nb > 0", "vertical": f"{ALL}, p < 1, q < 1"}


@pytest.mark.parametrize(
    ("start", "parameters", "rates", "reason"),
    [
        # R0 = 0.5, yet there are endemic states, since (1 - I)(1 + 10 I) = 2 has roots in (0, 1).
        ("I = 0.1", "b = 1, g = 2, v = 10", {"I": "b*I*(1 + v*I)*(1 - I) - g*I"}, "another equil"),
        ("S = 1, I = 0.1", "b = 1, g = 2", {"S": "-b*S*I", "I": "b*S*I - g*I"}, "continuum"),
        # The empty population is another equilibrium.
        ("S = 1, I = 0.1", "b = 1, g = 2", {"S": "S*(1 - S) - b*S*I", "I": "b*S*I - g*I"}, "not linear"),
        ("S = 1, I = 0.1", "b = 1, g = 2", {"S": "1 - S - b*S*I", "I": "b*S*I*exp(-I) - g*I"}, "polynomials"),
    ],
)
def test_what_is_not_proved_says_so(start, parameters, rates, reason):
    analysis = kermack.analyze(equations(start, parameters, **rates))
    assert analysis.global_stability is None
    assert analysis.reasons["global_stability"].startswith("not proved: ")
    assert reason in analysis.reasons["global_stability"]


def test_a_budget_limits_the_scope_and_prove_lifts_it():
    subject = kermack.load("senis").with_values(n=4, cbeta=5)
    assert "--prove" in kermack.analyze(subject).global_stability["scope"]
    assert (
        kermack.analyze(subject, prove=True)
        .global_stability["scope"]
        .startswith("all positive values with R1")
    )


def forgeries(good):
    region, descent, (block,) = good.region, good.descent, good.blocks
    first, *rest = descent.sign
    yield replace(good, equilibrium=tuple(x * 2 for x in good.equilibrium))
    yield replace(good, blocks=(replace(block, slack=block.slack * 2),))
    yield replace(good, blocks=())
    for changes in (
        {"function": descent.function * 2},
        {"sign": tuple(rest)},
        {"sign": (*descent.sign, first, replace(first, coefficient=-first.coefficient))},
        {"sign": (Term(first.coefficient * first.factors[0], first.factors[1:], first.divisors), *rest)},
        {"sign": (*descent.sign, first, replace(first, factors=(-first.factors[0], *first.factors[1:])))},
        {
            "sign": (
                *descent.sign,
                first,
                replace(first, divisors=(*first.divisors, first.coefficient * 0 - 1)),
            )
        },
        {"then": None},
        {"then": replace(descent.then, cases=())},
        {"then": Split((), ())},
    ):
        yield replace(good, descent=replace(descent, **changes))
    for changes in (
        {"bounds": tuple(x - 1 for x in region.bounds)},
        {"bounds": (), "matrix": (), "pulls": ()},
        {"matrix": tuple(tuple(-x for x in row) for row in region.matrix)},
        {"inward": ((),) * len(region.walls)},
        {"walls": region.walls[1:], "inward": region.inward[1:]},
        {"laws": (region.walls[0] - good.equilibrium[0],)},
    ):
        yield replace(good, region=replace(region, **changes))


@pytest.mark.parametrize("subject", [("beta * S * I", 0.001), ("beta * S * I / N", 0.1)])
def test_the_checker_rejects_each_forgery(subject):
    analysis = kermack.analyze(seirs(*subject))
    rational, good = analysis.derivation.rational, analysis.stability_proof.certificate
    check_free(rational.symbolic, rational.infected, good)
    for forged in forgeries(good):
        with pytest.raises(RejectedError):
            check_free(rational.symbolic, rational.infected, forged)
    above = kermack.analyze(seirs(subject[0], 10 * subject[1])).derivation.rational
    with pytest.raises(RejectedError, match="above the threshold"):
        check_free(above.symbolic, above.infected, good)


def test_no_step_may_claim_a_decay_that_is_not_there():
    analysis = kermack.analyze(sir(0.001))
    good = analysis.stability_proof.certificate
    facts = inside(Facts(analysis.derivation.rational.symbolic), good.region)
    zero, infected = facts.system.zero, facts.states[1]
    for step in (Decay((infected,), ((zero - 1,),), None), Descent(zero, (), None)):
        with pytest.raises(RejectedError):
            check_steps(facts, step, good.equilibrium)
