"""Models as papers print them, against results that were computed apart from Kermack."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import close, value_of

import kermack

INPUTS = Path(__file__).parent / "inputs"
EXPECTED = json.loads((INPUTS / "published" / "expected.json").read_text())


def published(name):
    return kermack.load(INPUTS / "published" / f"{name}.epi")


def fault(name):
    return kermack.analyze(kermack.load(INPUTS / "faults" / f"{name}.epi"))


@pytest.mark.parametrize("name", EXPECTED)
def test_thresholds_and_equilibria(name):
    expected, found = EXPECTED[name], kermack.analyze(published(name)).to_dict()
    json.dumps(found, allow_nan=False)
    assert found["R0"] == close(expected["R0"])
    assert found["infected"] == expected["infected"]
    if "final_size" in expected:
        assert found["final_size"] == close(expected["final_size"], rel=1e-5)
    if "endemic_states" in expected:
        endemic = [x for x in found["equilibria"] if x["kind"] == "endemic"]
        assert len(endemic) == expected["n_endemic"]
        for state, stable in zip(expected["endemic_states"], expected["stable"], strict=True):
            (same,) = (x for x in endemic if {name: x["state"][name] for name in state} == close(state))
            assert same["stable"] is stable
        assert (found["regime"] == "bistable") == (expected["R0"] < 1 and any(expected["stable"]))


@pytest.mark.parametrize("name", [x for x in EXPECTED if "bifurcation" in EXPECTED[x]])
def test_bifurcation_points(name):
    expected = EXPECTED[name]["bifurcation"]
    found = kermack.bifurcate(published(name), expected["parameter"], expected["range"])
    assert [[x.kind, x.value] for x in found.points] == [
        [x, close(y, rel=1e-4)] for x, y in expected["points"]
    ]


@pytest.mark.parametrize("name", [x for x in EXPECTED if x not in ("pulse", "seasonal")])
def test_formulas_hold_at_other_values(name):
    subject, random = published(name), np.random.default_rng(1)
    formula = kermack.analyze(subject).R0_formula
    free = [x for x in subject.parameters if x not in subject.structure.defined_parameters]
    for _ in range(3):
        other = subject.with_values({x: subject.parameters[x] * random.uniform(0.8, 1) for x in free})
        assert value_of(other, formula) == close(kermack.analyze(other).R0)


@pytest.mark.parametrize(
    ("name", "reproduction", "infected"),
    [("lost_disease", 2.508361, "L I H C"), ("progression_in_bracket", 1.350257, "E I"), ("refused_bracket", 3.246753, "E I"),
     ("seasonal_cos", 2.941176, "I"), ("seasonal_sin", 2.941176, "I"), ("total_and_infected", 1.824818, "I"),
     ("unmatched_bracket", 3.308668, "I C"), ("weak_class", 4.615385, "I T"), ("weak_class_declared", 0.370810, "I R V")],
)  # fmt: skip
def test_r0_however_it_is_typed(name, reproduction, infected):
    found = fault(name)
    assert (found.R0, found.infected) == (close(reproduction, rel=2e-6), infected.split())
    assert found.regime == ("endemic" if reproduction > 1 else "dies-out")


def test_a_total_is_no_infection():
    found = fault("total_and_infected")
    assert (found.disease_free["state"], found.growth_rate) == (close({"P": 1, "I": 0}), close(1.13))


def test_two_diseases_keep_their_own_r0():
    found = fault("lost_disease")
    assert found.strains == [
        {"infected": ["L", "I"], "R0": close(2.508361)},
        {"infected": ["H", "C"], "R0": close(0.1 / 0.22)},
    ]
    assert "L/I persists, and H/C dies out" in found.explanation


def test_a_cycle_below_the_threshold_is_bistable():
    found = fault("cycle_called_dies_out")
    assert (found.R0, found.regime, "cycle" in found.explanation) == (0, "bistable", True)


def test_the_search_includes_where_the_start_goes():
    found = fault("missed_equilibrium")
    assert [x.state for x in found.equilibria if x.kind == "endemic" and x.stable] == [
        close({"I": 2.305159, "R": 10.373214})
    ]
    assert (found.regime, len(found.equilibria)) == ("bistable", 3)


def test_a_large_start_has_no_outbreak_odds():
    found = fault("minor_outbreak_bistable")
    assert (found.regime, found.minor_outbreak_probability) == ("bistable", None)
    assert "too large" in found.reasons["minor_outbreak_probability"]


def test_conserved_weights_stay_symbols():
    found = fault("formula_frozen_weights")
    assert value_of(found.model.with_values(m=0.14), found.R0_formula) == close(1.57877, rel=1e-5)


@pytest.mark.parametrize("name", ["wonham", "hwang_kuang"])
def test_a_disease_that_kills_its_hosts_does_not_stay(name):
    found = kermack.analyze(published(name))
    assert (found.regime, "extinction" in found.explanation) == ("collapse", True)


def test_a_chain_of_800_towns():
    found = fault("chain_of_towns")
    assert (found.R0, found.growth_rate, found.herd_immunity_threshold) == close((2, 0.2, 0.5))
    assert found.minor_outbreak_probability == close(0.5**10)
    assert found.equilibria is None
    assert "limited to" in found.reasons["equilibria"]
