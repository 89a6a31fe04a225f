import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import SIR, TWO_GROUPS, analysis, close, model

import kermack

SEIR = "compartments S = 999, E = 0, I = 1, R = 0; let N = S + E + I + R; E -> I @ 2 * E; I -> R @ 3 * I; R -> S @ R"


def floquet_growth(matrix, edges):
    monodromy = np.eye(len(matrix(0.0)))
    for first, last in itertools.pairwise(edges):

        def field(t, y, first=first, last=last):
            return (matrix(min(max(t, first + 1e-12), last - 1e-12)) @ y.reshape(2, 2)).ravel()

        monodromy = (
            solve_ivp(field, (first, last), monodromy.ravel(), "DOP853", rtol=1e-11, atol=1e-30)
            .y[:, -1]
            .reshape(monodromy.shape)
        )
    return math.log(abs(np.linalg.eigvals(monodromy)).max()) / (edges[-1] - edges[0])


@pytest.mark.parametrize(
    ("rate", "contacts", "edges"),
    [
        ("5 * (1 + 0.9 * cos(2 * pi * t / 4))", lambda t: 5 * (1 + 0.9 * math.cos(math.pi * t / 2)), [0, 4]),
        ("sin(t)^2", lambda t: math.sin(t) ** 2, [0, 2 * math.pi]),
        ("if(t % 3 < 2, 0, 20)", lambda t: 0 if t < 2 else 20, [0, 2, 3]),
        (
            "steps(mod(t, 3), [0, 1, 1.001], [2, 900, 2])",
            lambda t: 900 if 1 <= t < 1.001 else 2,
            [0, 1, 1.001, 3],
        ),
        (
            "(2 + cos(pi * t)) * (2 + sin(2 * pi * t / 3))",
            lambda t: (2 + math.cos(math.pi * t)) * (2 + math.sin(2 * math.pi * t / 3)),
            [0, 6],
        ),
        (
            "k; parameters k = 9; every 3 from 1: k = 1; every 3: k = 9",
            lambda t: 9 if t < 1 else 1,
            [0, 1, 3],
        ),
    ],
)
def test_periodic_thresholds_are_those_of_the_monodromy_matrix(rate, contacts, edges):
    found = analysis(SEIR, f"S -> E @ S * I / N * {rate}")

    def growth(reproduction):
        return floquet_growth(lambda t: np.array([[-2, contacts(t) / reproduction], [2, -3]]), edges)

    assert (found.period, found.thresholds_at) == (close(edges[-1]), None)
    assert found.growth_rate == close(growth(1))
    assert growth(found.R0) == close(0, abs=1e-6)
    assert found.regime == ("endemic" if growth(1) > 0 else "dies-out")
    assert found.equilibria is found.R0_formula is None


def test_with_one_infected_class_r0_is_the_ratio_of_the_means():
    found = analysis(SIR.replace("beta * S", "beta * (1 + sin(2 * pi * t / 365)) * S"))
    assert (found.R0, found.growth_rate, found.regime) == (close(3), close(0.2), "outbreak")
    assert found.elasticities == close({"beta": 1, "gamma": -1})


def test_pulse_vaccination_lowers_r0_by_the_mean_susceptible_share():
    pulsed = model(
        SIR,
        "parameters p = 0.4; -> S @ 0.001 * N; X -> @ 0.001 * X for X in S, I, R; every 100 from 730: R = R + p * S, S = (1 - p) * S",
    )

    def reproduction(p):
        return 0.3 / 0.101 * (1 - p * math.expm1(0.1) / (0.1 * (p + math.expm1(0.1))))

    assert close(reproduction(0.4)) == kermack.analyze(pulsed).R0
    assert kermack.critical(pulsed, "p", between=(0.1, 0.9)) == close(
        brentq(lambda p: reproduction(p) - 1, 0.1, 0.9)
    )


def test_seasonal_births_give_a_periodic_disease_free_state():
    found = analysis(
        "compartments S = 10, I = 1; -> S @ 100 * (1 + cos(t)); X -> @ X for X in S, I; S -> I @ 0.03 * (1 + sin(t)) * S * I"
    )
    # S = 100 + 50 (cos t + sin t), so the mean of (1 + sin t) S is 125.
    assert (found.R0, found.disease_free["form"], found.disease_free["state"]["S"]) == (
        close(3.75),
        "periodic",
        close(150),
    )


def test_a_season_of_no_amplitude_is_no_season():
    found = analysis(SIR.replace("beta * S", "beta * (1 + a * cos(t)) * S"), "parameters a = 0")
    assert (found.period, found.thresholds_at, found.minor_outbreak_probability) == (None, None, close(1 / 3))


@pytest.mark.parametrize(
    "change",
    [
        "* exp(-t / 50)",
        "* if(t < 1e6, 1, 0)",
        "* (1 + sin(t) * sin(sqrt(2) * t))",
        "; at 30: beta = 0",
        "; when I > 5: beta = 0",
        "; every 7: beta = beta / 2",
        "; every 7: I = I + 1",
    ],
)
def test_other_changes_are_held_at_a_stated_moment(change):
    found = analysis(SIR.replace("S * I / N", f"S * I / N {change}"))
    assert (found.R0, found.period, found.thresholds_at) == (close(3), None, 0)
    assert "as it stands at t = 0" in " ".join(found.notes)


def test_a_season_and_a_later_change_together():
    found = analysis(SIR.replace("beta * S", "beta * (1 + cos(t)) * steps(t, [0, 50], [1, 0.1]) * S"))
    assert (found.R0, found.period, found.thresholds_at) == (close(3), close(2 * math.pi), 0)


@pytest.mark.parametrize("method", ["ode", "ssa"])
@pytest.mark.parametrize("recovery", ["@ gamma * I", "after erlang(3, 1 / gamma)", "after fixed(1 / gamma)"])
def test_the_effective_number_follows_the_susceptible_and_the_rates(method, recovery):
    changing = model(
        SIR.replace("@ gamma * I", recovery).replace("beta * S", "beta * steps(t, [0, 2], [0, 1]) * S"),
        "infected I; at 30: beta = beta / 2",
    )
    run = kermack.simulate(
        changing, [1, 20, 40, 300], method=method, **({"runs": 5, "seed": 1} if method == "ssa" else {})
    )
    assert kermack.effective_reproduction(changing, run).values == close(
        np.array([0, 3, 1.5, 1.5]) * run.S.values / 1000
    )


def test_the_effective_number_of_groups_and_of_a_saturating_incidence():
    groups = model(TWO_GROUPS.replace("1e-7", "0").replace("I[age] = 0", "I[age] = [1, 3]"))
    run = kermack.simulate(groups, [40])
    expected = abs(
        np.linalg.eigvals(0.2 * run.S.values[0, :, None] * np.array([[4, 6], [2, 5]]) / [1001, 3003])
    ).max()
    assert kermack.effective_reproduction(groups, run).item() == close(expected)
    crowded = model(SIR.replace("S * I / N", "S * (I / (1 + I / 50) + 0.1) / N"))
    run = kermack.simulate(crowded, [40])
    assert kermack.effective_reproduction(crowded, run).item() == close(
        (3 * run.S / 1000 / (1 + run.I / 50)).item()
    )
