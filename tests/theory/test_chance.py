"""Thresholds under declared noise and in switching environments."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support import SIR, analysis, close, model

import kermack

SEASONS = "environment season = dry, wet; switch dry -> wet @ 0.05; switch wet -> dry @ 0.1"


def test_noise_adds_its_variance_to_twice_the_growth_rate():
    found = analysis(SIR, "noise beta @ 0.3; noise gamma @ 0.2")
    assert (found.R0, found.mean_square_growth_rate) == close((3, 0.4 + 0.09 + 0.04))
    assert found.minor_outbreak_probability is None


def test_noise_on_a_parameter_that_is_zero_still_counts():
    assert analysis(
        SIR.replace("beta = 0.3", "beta = 0"), "infected I; noise beta @ 0.3"
    ).mean_square_growth_rate == close(-0.2 + 0.09)


def noise_gain(rate, transfer):
    """The integral of exp(-rate t) g(t)^2 for an impulse response g, by Parseval's identity."""
    pieces = np.concatenate([[0], np.geomspace(1e-3, 1e3, 400)])
    tail = abs(transfer(1e3j)) ** 2 * 1e3
    return (
        tail
        + sum(
            quad(lambda w: abs(transfer(rate / 2 + 1j * w)) ** 2, a, b, limit=200)[0]
            for a, b in itertools.pairwise(pieces)
        )
    ) / math.pi


def test_the_noise_threshold_with_a_delay():
    found = kermack.analyze(kermack.load("bardina-noise").with_values(beta=0.1, epsilon=0.6))

    def transfer(z):
        onset = np.exp(-2 * z) / 6
        return onset / ((z + onset) * (z + 0.2) - 0.1 * onset)

    assert 0.36 * noise_gain(found.mean_square_growth_rate, transfer) == close(1, rel=1e-5)


def test_mean_square_growth_through_many_stages():
    text = "compartments S = 999, E = 0, I = 1; parameters beta = 0.5; noise beta @ 0.4; S -> E @ beta * S * I / 1000; E -> I after erlang(15, 5); I -> @ 0.25 * I"
    rate = brentq(
        lambda x: 0.16 * noise_gain(x, lambda z: 1 / ((1 + z / 3) ** 15 * (z + 0.25) - 0.5)) - 1, 0.172, 0.4
    )
    assert analysis(text).mean_square_growth_rate == close(rate)


def test_noise_that_moves_the_healthy_gives_no_threshold():
    found = analysis(SIR, "parameters mu = 0.01; noise mu @ 0.1; -> S @ 10; X -> @ mu * X for X in S, I, R")
    assert found.mean_square_growth_rate is None
    assert "moves the disease-free state" in found.reasons["mean_square_growth_rate"]


def test_one_infected_class_in_a_switching_environment_has_the_thresholds_of_average_rates():
    found = analysis(
        SEASONS,
        "compartments S = 1e100, I = 1, R = 0; parameters beta[season] = [0.05, 0.5], D[season] = [5, 20]",
        "S -> I @ beta[season] * S * I / 1e100; I -> R @ I / D[season]",
    )
    assert (found.R0, found.growth_rate) == close((0.2 / 0.15, 0.05))
    assert found.minor_outbreak_probability is found.equilibria is None
    slopes = np.log(kermack.simulate(found.model, [2000], runs=200, seed=1).I.values) / 2000
    assert slopes.mean() == close(found.growth_rate, abs=4 * slopes.std() / 200**0.5 + 0.002)


def test_an_environment_of_three_states_is_weighted_by_its_stationary_law():
    rates = np.array([[0, 1, 2], [3, 0, 0], [0.5, 4, 0]])
    switches = (f"switch {'abc'[i]} -> {'abc'[k]} @ {rate}" for (i, k), rate in np.ndenumerate(rates) if rate)
    found = analysis(
        "environment w = a, b, c",
        *switches,
        "compartments S = 9, I = 1; parameters beta[w] = [1, 2, 7]; S -> I @ if(w == c, 7, beta[w]) * S * I / 10; I -> S @ I",
    )
    shares = np.linalg.lstsq(np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(3)]), [0, 0, 0, 1])[0]
    assert close(shares @ [1, 2, 7]) == found.R0


def test_an_environment_that_does_not_touch_the_first_cases_leaves_their_theory():
    found = analysis(SIR, SEASONS, "parameters loss[season] = [0.01, 0.1]; R -> S @ loss[season] * R")
    assert (found.R0, found.minor_outbreak_probability, found.equilibria) == (close(3), close(1 / 3), None)


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ((SEASONS, "S -> E @ k[season] * S * I / 1000; E -> I @ E; I -> @ I"), "Lyapunov"),
        (
            (SEASONS, "S -> I @ 2 * S * I / 1000; I -> @ I; -> S @ k[season]; S -> @ S / 1000"),
            "rise and fall",
        ),
        (
            (
                "environment season = dry, wet; switch dry -> wet @ 1; S -> I @ k[season] * S * I / 1000; I -> @ I",
            ),
            "keep returning",
        ),
        (
            (
                "environment season = dry, wet; switch dry -> wet @ I; switch wet -> dry @ 1; S -> I @ k[season] * S * I / 1000; I -> @ I",
            ),
            "depend on the epidemic",
        ),
        (
            (SEASONS, "S -> I @ k[season] * S * I / 1000; I -> after fixed(2)"),
            "delays in a switching environment",
        ),
    ],
)
def test_thresholds_that_the_switching_system_lacks_are_null_with_a_reason(lines, reason):
    found = kermack.analyze(
        model("compartments S = 999, E = 0, I = 1; parameters k[season] = [0.5, 3]", *lines)
    ).to_dict()
    assert found["R0"] is found["growth_rate"] is found["regime"] is None
    assert reason in " ".join(found["notes"])
