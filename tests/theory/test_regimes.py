"""What is said of the long run is true of the model."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import SIR, analysis, close, model

import kermack

VACCINATED = """
compartments S = 50, I = 500, V = 450; parameters beta = 6, c = 3, mu = 0.01, phi = 0.8, theta = 0.02, s = 0.4
S -> I @ beta * S * I / 1000; V -> I @ s * beta * V * I / 1000; I -> S @ (c + mu) * I; S -> V @ phi * S; V -> S @ (theta + mu) * V
"""


def test_a_map_shows_where_a_backward_bifurcation_makes_two_states_stable():
    def endemic_states(beta):
        """With x = beta I / 1000, V = phi S / (theta + mu + s x), and S + s V = 1000 (c + mu) / beta."""
        x = np.linspace(1e-9, beta, 20001)
        ratio = 0.8 / (0.03 + 0.4 * x)
        return np.count_nonzero(np.diff(np.sign(3.01 * (1 + ratio) / (1 + 0.4 * ratio) + x - beta)))

    betas = np.linspace(3, 9, 25)
    found = kermack.regime_map(model(VACCINATED), {"beta": betas, "c": [3]}).regime.values[:, 0].tolist()
    assert found == [["dies-out", "endemic", "bistable"][endemic_states(beta)] for beta in betas]
    assert len(set(found)) == 3


def test_bistability_outlasts_mild_seasons():
    seasonal = VACCINATED.replace("beta = 6", "b = 6.8").replace(
        "S -> I", "let beta = b * (1 + 0.01 * cos(t)); S -> I"
    )
    assert analysis(seasonal).regime == "bistable"


def test_a_state_that_only_lacks_its_predator_is_no_second_attractor():
    found = analysis(
        "variables S = 30, I = 5, P = 5; S' = S * (1 - (S + I) / 100) - 0.03 * S * I - 0.02 * S * P",
        "I' = 0.03 * S * I - 0.3 * I - 0.06 * I * P; P' = (0.008 * S + 0.024 * I - 0.4) * P",
    )
    assert (found.R0, found.regime) == (close(1.5 / 1.8), "dies-out")


def test_an_epidemic_with_the_susceptible_eliminated_ends():
    found = analysis("variables E = 0, I = 0.001, R = 0; E' = 0.5 * (1 - E - I - R) * I - 0.2 * E; I' = 0.2 * E - 0.2 * I; R' = 0.2 * I")  # fmt: skip
    assert (found.regime, [x.kind for x in found.equilibria]) == ("outbreak", ["disease-free"])


def test_hosts_die_out_where_their_total_is_the_variable():
    found = analysis("variables I = 1, N = 100; N' = 0.2 * N * (1 - N / 100) - 0.5 * I; I' = 2 * (N - I) * I / N - (0.6 + 0.002 * N) * I")  # fmt: skip
    assert found.regime == "collapse"


def test_a_model_whose_infected_were_eliminated_gets_no_verdict():
    found = analysis("variables S = 0.99, R = 0; let I = 1 - S - R; S' = 0.01 - 0.5 * S * I - 0.01 * S; R' = 0.2 * I - 0.01 * R")  # fmt: skip
    assert (found.infected, found.regime) == (None, None)


def test_fractions_add_up_to_one_at_every_equilibrium():
    found = analysis(
        "variables s = 0.9, i = 0.1, r = 0; parameters b = 0.05, l = 0.6, e = 0.1, c = 0.2, d = 0.05",
        "s' = b - b * s + d * r - (l - e) * s * i; i' = l * s * i - (b + c + e) * i + e * i^2; r' = c * i - (b + d) * r + e * i * r",
    )
    assert [sum(x.state.values()) for x in found.equilibria] == close([1, 1])


def test_the_final_size_is_that_of_the_hosts():
    found = analysis(
        "compartments S = 999, I = 1, R, U = 1000, V; S -> I @ 0.0002 * S * V; I -> R @ 0.1 * I",
        "-> U @ 100; U -> V @ 0.0002 * U * I; U -> @ 0.1 * U; V -> @ 0.1 * V",
    )
    assert found.final_size == close(kermack.simulate(found.model, [2000]).R.item() / 1000)


@pytest.mark.parametrize(
    ("beta", "words"), [(0.3, "runs out of susceptibles"), (0.12, "most"), (0.101, "nearly all")]
)
def test_susceptibles_run_out_only_if_most_are_infected(beta, words):
    found = kermack.analyze(model(SIR).with_values(beta=beta, S=999_999))
    assert found.final_size == close(brentq(lambda z: 1 - z - (1 - 1e-6) * np.exp(-10 * beta * z), 1e-3, 1))
    assert words in found.explanation
    assert ("runs out" in found.explanation) == (found.final_size > 0.5)


def test_odds_from_a_sizeable_start_carry_a_remark_or_are_withheld():
    assert not any("branching" in x for x in analysis(SIR).remarks)
    assert any("too large" in x for x in analysis(SIR.replace("999, I = 1", "800, I = 200")).remarks)
    assert analysis(SIR.replace("999, I = 1", "2, I = 2")).minor_outbreak_probability is None
