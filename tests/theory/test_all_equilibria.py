"""The complete list of equilibria, against closed forms and SciPy."""

import itertools
import json
import math
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import root
from support import SIR, analysis, close, model

import kermack
from kermack.papers.checks import value_of
from kermack.theory.algebra import all_equilibria
from kermack.theory.derivation import Derivation

PUBLISHED = Path(__file__).parent / "inputs" / "published"
EXPECTED = json.loads((PUBLISHED / "expected.json").read_text())
# Endemic fractions solve beta (1 + c i)(1 - i) = 1.
BACKWARD = "compartments S = 0.9, I = 0.1; parameters beta = 0.8, c = 4; S -> I @ beta * (1 + c * I) * S * I; I -> S @ I"


def listed(subject):
    """The states of the exact list alone, without any search."""
    exact = Derivation(subject).all_equilibria
    assert not exact.continua
    return sorted(exact.vector(x).tolist() for found in exact.faces.values() for x in found.points)


@pytest.mark.parametrize("name", sorted(set(EXPECTED) - {"hiv_granich", "pulse", "seasonal"}))
def test_published_models_are_complete_or_have_a_continuum(name):
    found = kermack.analyze(kermack.load(PUBLISHED / f"{name}.epi"))
    assert found.equilibria_complete is (name not in ("legrand", "sidarthe", "wonham"))
    assert not any("missed" in note for note in found.notes)
    states = EXPECTED[name].get("endemic_states", [])
    assert sum(len(x["roots"]) for x in found.endemic_polynomial or ()) == len(states)
    for branch in found.endemic_polynomial or ():
        for value in branch["roots"]:
            assert any(value == close(x[branch["variable"]]) for x in states)
            assert min(abs(np.roots(branch["coefficients"]) / value - 1)) < 1e-9
            for text in filter(None, (branch["polynomial"], branch["symbolic"])):
                moved = (
                    found.model.with_values({branch["variable"]: value * x}) for x in (1 - 1e-7, 1 + 1e-7)
                )
                below, above = (value_of(x, text.replace("R0", repr(found.R0))) for x in moved)
                assert below * above < 0
    for formulas in found.endemic_formulas or ():
        values = {x: value_of(found.model, y.replace("R0", repr(found.R0))) for x, y in formulas.items()}
        assert any(values == close(x) for x in states)
    (statement,) = (x for x in found.statements if "quilibria" in x.title)
    assert statement.proved


def test_closed_forms_use_r0():
    found = analysis(
        "compartments S = 99, I = 1; parameters A = 2, beta = 0.01, mu = 0.02, gamma = 0.3",
        "-> S @ A; S -> I @ beta * S * I; S -> @ mu * S; I -> @ (mu + gamma) * I",
    )
    assert found.endemic_formulas[0]["I"] == "mu * (R0 - 1) / beta"


@pytest.mark.parametrize("c", ["0.5", "1", "4", "9"])
@pytest.mark.parametrize("offset", ["-1e-14", "0", "1e-14", "0.1"])
def test_the_count_is_exact_at_a_fold_and_at_the_threshold(c, offset):
    c = Fraction(c)
    for special in (1, 4 * c / (1 + c) ** 2) if c > 1 else (1,):
        beta = special + Fraction(offset)
        discriminant = (c - 1) ** 2 + 4 * c * (1 - 1 / beta)
        roots = [] if discriminant < 0 else {(c - 1 + x * math.sqrt(discriminant)) / (2 * c) for x in (-1, 1)}
        states = listed(model(BACKWARD).with_values(beta=float(beta), c=float(c)))
        expected = [0, *sorted(x for x in roots if x > 0)]
        assert sorted(x[1] for x in states) == pytest.approx(expected, rel=1e-12, abs=1e-15)


def two_groups(random):
    """With reinfection, standard incidence, deaths from the disease and treatment that saturates."""
    contacts, (push, kill, treat) = (
        random.uniform(0, 1, (2, 2)).round(2),
        random.uniform(0, 9, (3, 2)).round(1),
    )
    contacts = (contacts * [[2, random.choice([0, 0.02])], [random.choice([0, 0.02]), 2]]).round(4)

    def field(x):
        s, i = x[:2], x[2:]
        cases = s * (contacts @ (i / (s + i))) * (1 + push * i)
        return np.append(
            1 - s - cases + treat * i / (1 + 9 * i), cases - (1 + kill / 20) * i - treat * i / (1 + 9 * i)
        )

    lines = ["compartments S0 = 1, S1 = 1, I0 = 0.1, I1 = 0.1"]
    for k in range(2):
        force = " + ".join(f"{contacts[k, j]} * I{j} / (S{j} + I{j})" for j in range(2))
        lines += [
            f"-> S{k} @ 1; S{k} -> @ S{k}; I{k} -> @ (1 + {kill[k]} / 20) * I{k}",
            f"S{k} -> I{k} @ S{k} * ({force}) * (1 + {push[k]} * I{k})",
            f"I{k} -> S{k} @ {treat[k]} * I{k} / (1 + 9 * I{k})",
        ]
    return model("; ".join(lines)), field


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 200), marks=pytest.mark.long)])
def test_many_starts_of_scipy_find_nothing_else(seeds):
    for seed in seeds:
        subject, field = two_groups(np.random.default_rng(seed))
        derivation = Derivation(subject)
        derivation.prove = True
        exact = derivation.all_equilibria
        states = np.array([exact.vector(x) for found in exact.faces.values() for x in found.points])
        assert states.min() >= 0
        assert max(abs(field(x)).max() for x in states) < 1e-12
        assert len(np.unique(states, axis=0)) == len(states)
        for start in itertools.product([0, 0.01, 0.05, 0.2, 0.4, 0.7], repeat=2):
            end = root(field, np.append(1 - np.array(start), start), tol=1e-13).x
            if end.min() > -1e-12 and abs(field(end)).max() < 1e-12:
                assert abs(states - end).max(axis=1).min() < 1e-7


def test_states_that_no_one_compartment_tells_apart():
    text = "compartments S{0} = 0.9, I{0} = 0.1; S{0} -> I{0} @ 0.8 * (1 + 4 * I{0}) * S{0} * I{0}; I{0} -> S{0} @ I{0}"
    levels = [0, *np.roots([-4, 3, -0.25])]
    expected = sorted([1 - x, x, 1 - y, y] for x in levels for y in levels)
    assert np.array(listed(model(f"{text.format(1)}; {text.format(2)}"))) == close(np.array(expected))


def test_variables_may_be_negative():
    states = listed(model("variables x = 1, y = 1; x' = 2 - x^2 - y^2 / 2; y' = x * y - 1"))
    xs = sorted(sign * math.sqrt(1 + side * math.sqrt(0.5)) for sign in (-1, 1) for side in (-1, 1))
    assert np.array(states) == close(np.array([[x, 1 / x] for x in xs]))


def test_an_empty_population_rests_as_it_does_in_a_run():
    assert listed(kermack.load(PUBLISHED / "hwang_kuang.epi")) == [[0, 0], [75, 0]]


def test_a_continuum_is_proved():
    found = analysis(SIR)
    assert found.equilibria_complete is False
    assert any("continuum" in note and "none is endemic" in note for note in found.notes)
    twins = "compartments S = 8, I = 1, J = 1; S -> I @ 0.3 * S * I; I -> S @ I; S -> J @ {} * S * J; J -> S @ 3 * J"
    assert analysis(twins.format(0.9)).equilibria_complete is False
    assert len(listed(model(twins.format(0.9000000000001)))) == 3


def test_the_search_is_corrected_and_never_contradicted():
    derivation = Derivation(model(BACKWARD))
    search, exact = derivation.equilibria, derivation.all_equilibria
    mended = exact.corrected(replace(search, found=search.found[:1]), derivation.equations)
    assert sorted((x.state["I"], x.stable) for x in mended.found) == [
        (0, True),
        (close((3 - 5**0.5) / 8), False),
        (close((3 + 5**0.5) / 8), True),
    ]
    stray = replace(search.found[1], vector=np.array([0.5, 0.5]))
    doubted = exact.corrected(replace(search, found=(stray,)), derivation.equations)
    assert doubted.complete is None
    assert "not an equilibrium in exact" in doubted.caveat


def test_at_the_threshold_rounding_errors_are_no_endemic_states():
    found = analysis(
        "compartments S = 4, I = 1, J = 1; -> S @ 1; S -> @ S; I -> @ I; J -> @ J",
        "S -> I @ 4 * S * I / (S + I + J); I -> S @ 3 * I + 2 * I^2",
        "S -> J @ 0.1 * S * J * (1 + J) + S * I; J -> S @ J / (1 + J)",
    )
    assert (found.equilibria_complete, [x.kind for x in found.equilibria]) == (True, ["disease-free"])


def test_other_rates_keep_the_search_and_its_caveat():
    found = analysis("compartments S = 9, I = 1; S -> I @ S * I * exp(-I); I -> S @ I")
    assert found.equilibria_complete is None
    assert "not a quotient of polynomials" in found.reasons["equilibria_complete"]
    assert any("may have missed" in note for note in found.notes)


def test_prove_lifts_the_budget(monkeypatch):
    monkeypatch.setattr(all_equilibria, "MOST_WORK", (10, 10**6))
    found = analysis(BACKWARD)
    assert found.equilibria_complete is None
    assert "--prove" in found.reasons["equilibria_complete"]
    assert kermack.analyze(model(BACKWARD), prove=True).equilibria_complete
