import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import lambertw
from support import analysis, close, model

import kermack

SEIR = "compartments S = 999, E = 0, I = 1, R = 0; parameters beta = 0.5, gamma = 0.25, D = 6; let N = S + E + I + R; S -> E @ beta * S * I / N; I -> R @ gamma * I"
TURNOVER = "parameters mu = 0.01, b = mu; -> S @ b * N; X -> @ mu * X for X in S, E, I, R"


@pytest.mark.parametrize(
    ("onset", "growth"),
    [("@ E / D", 0.083333), ("after erlang(shape = 3, mean = D)", 0.076388), ("after fixed(D)", 0.072885)],
)
def test_the_shape_of_latency_changes_the_growth_rate_but_not_r0(onset, growth):
    found = analysis(SEIR, f"E -> I {onset}")
    assert (found.R0, found.R0_formula, found.infected) == (close(2), "beta / gamma", ["E", "I"])
    assert found.growth_rate == close(growth, abs=5e-7)
    assert found.final_size == close(brentq(lambda z: 0.999 * math.exp(-2 * z) - (1 - z), 0.1, 1))
    assert "#" not in str(found.to_dict())


def test_the_delayed_logistic_equation_has_its_hopf_point_at_half_pi():
    result = kermack.bifurcate(
        model("variables x = 0.5; parameters tau = 1; x' = x * (1 - delay(x, tau))"), "tau", (0.1, 2)
    )
    (point,) = result.points
    assert (point.kind, point.value, point.period, point.state) == (
        "hopf",
        close(math.pi / 2),
        close(2 * math.pi),
        {"x": close(1)},
    )
    assert all(
        cycle.minimum["x"] < 1 < cycle.maximum["x"] and cycle.period > 4 * cycle.value
        for cycle in result.cycles
    )
    assert result.cycles[0].period == close(2 * math.pi, rel=0.02)


@pytest.mark.parametrize("lag", [1e-7, 1e-3, 0.3, 1, 20])
@pytest.mark.parametrize("rest", [0, -2])
def test_roots_of_a_linear_delay_equation_are_lamberts(lag, rest):
    (found,) = analysis(f"variables x = 1; x' = {rest} - delay(x, {lag})").equilibria
    assert found.state == {"x": close(rest)}
    assert found.eigenvalues[0] == close(complex(lambertw(-lag)) / lag)
    assert found.stable == (lag < math.pi / 2)


def test_a_fast_unstable_root_behind_a_long_delay_is_found():
    # An oscillator of frequency 8, which a weak echo from ten time units ago drives.
    (found,) = analysis(
        "variables x = 1, v = 0; x' = v; v' = -64 * x - 0.2 * v + 4 * delay(x, 10)"
    ).equilibria
    root = found.eigenvalues[0]
    assert abs(root**2 + 0.2 * root + 64 - 4 * np.exp(-10 * root)) < 1e-6
    assert (found.stable, root.imag) == (False, close(8, abs=0.5))


@pytest.mark.parametrize("onset", ["after fixed(D)", "@ exp(-mu * D) * beta * delay(S * I / N, D)"])
def test_deaths_during_a_fixed_stay_discount_r0_however_it_is_written(onset):
    found = analysis(SEIR, TURNOVER, f"E -> I {onset}")
    survival = math.exp(-0.06)
    assert (found.R0, found.R0_formula) == (
        close(0.5 * survival / 0.26),
        "beta * exp(-D * mu) / (gamma + mu)",
    )
    assert found.growth_rate == close(brentq(lambda r: r + 0.26 - 0.5 * survival * math.exp(-6 * r), 0, 1))
    incidence = 10 * (1 - 1 / found.R0)
    assert found.equilibria[1].state == close(
        {
            "S": 1000 / found.R0,
            "E": incidence * (1 - survival) / 0.01,
            "I": incidence * survival / 0.26,
            "R": 25 * incidence * survival / 0.26,
        }
    )


def test_a_delayed_incidence_with_any_survival_counts_as_the_new_infection():
    found = analysis(SEIR, TURNOVER, "infected E, I; E -> I @ 0.8 * beta * delay(S * I / N, D)")
    assert close(0.4 / 0.26) == found.R0
    assert found.growth_rate == close(brentq(lambda r: r + 0.26 - 0.4 * math.exp(-6 * r), 0, 1))


@pytest.mark.parametrize(
    ("stay", "generating"),
    [("fixed(4)", lambda q: math.exp(-2 * (1 - q))), ("erlang(2, 4)", lambda q: (2 - q) ** -2)],
)
def test_outbreak_odds_follow_the_length_of_the_infectious_period(stay, generating):
    found = analysis(f"compartments S = 997, I = 3, R = 0; S -> I @ 0.5 * S * I / 1000; I -> R after {stay}")
    q = brentq(lambda q: generating(q) - q, 0, 0.9)
    assert (found.extinction_probabilities, found.minor_outbreak_probability) == (
        close({"I": q}),
        close(q**3),
    )


def test_outbreak_odds_with_an_exit_that_competes_with_a_fixed_stay():
    found = analysis(
        "compartments S = 999, I = 1, R = 0; S -> I @ 0.8 * S * I / 1000; I -> R after fixed(4); I -> @ 0.2 * I"
    )

    def generating(q):
        return (
            math.exp(-4 * (0.2 + 0.8 * (1 - q)))
            + quad(lambda t: 0.2 * math.exp(-t * (0.2 + 0.8 * (1 - q))), 0, 4)[0]
        )

    assert found.minor_outbreak_probability == close(brentq(lambda q: generating(q) - q, 0, 0.9))


def decay_of(found, start, first, last):
    """The root that a run shows as it nears the endemic equilibrium, from the extremes of I."""
    times = np.linspace(first, last, 200_001)
    run = kermack.simulate(found.model.with_values(start), times, rtol=1e-11)
    level = run.I.values / (run.N.values if found.equilibria[-1].scale == "fractions" else 1)
    gap = level - found.equilibria[-1].state["I"]
    tops = np.flatnonzero((gap[1:-1] > gap[:-2]) & (gap[1:-1] >= gap[2:])) + 1
    return complex(
        np.polyfit(times[tops], np.log(gap[tops]), 1)[0], 2 * math.pi / np.diff(times[tops]).mean()
    )


def test_a_stay_whose_competing_exit_depends_on_the_epidemic():
    found = analysis(
        "compartments S = 990, V = 0, I = 10, R = 0; let N = S + V + I + R; S -> I @ 0.9 * S * I / N; V -> I @ 0.5 * V * I / N",
        "S -> V @ 0.02 * S; V -> S after fixed(25); I -> R @ 0.25 * I; R -> S @ 0.01 * R",
    )
    assert close((0.9 + 0.5 * 0.5) / 1.5 / 0.25) == found.R0
    assert found.equilibria[-1].eigenvalues[0] == close(decay_of(found, {}, 400, 900), rel=2e-3)


def test_a_fixed_stay_in_a_growing_population():
    found = analysis(SEIR, TURNOVER.replace("b = mu", "b = 0.02"), "E -> I after fixed(D); I -> @ 0.05 * I")
    assert close((0.5 * math.exp(-0.06) / 0.31, 0.5 * math.exp(-0.12) / 0.32)) == (found.R0, found.R1)
    late = kermack.simulate(found.model, [3000, 3100], rtol=1e-10)
    assert found.equilibria[-1].state == close({x: (late[x] / late.N)[0].item() for x in "SEIR"})
    assert found.population_growth_rate == close(math.log(late.N[1] / late.N[0]) / 100)
    assert found.equilibria[-1].eigenvalues[0] == close(decay_of(found, {}, 600, 1300), rel=2e-3)


def test_a_total_that_a_delay_holds_back_is_not_taken_as_conserved():
    found = analysis(
        "compartments S = 990, I = 10, R = 0; infected I; history I = 0",
        "S -> @ 0.5 * S * I / 1000; -> I @ 0.5 * delay(S * I, 5) / 1000; I -> R @ 0.25 * I; R -> S @ 0.05 * R",
    )
    # S + I + R and five days of infections add up to 1000.
    assert found.equilibria[-1].state == close({"S": 500, "I": 500 / 7.25, "R": 2500 / 7.25})
    with pytest.raises(kermack.KermackError, match="holds back part of a conserved total"):
        kermack.bifurcate(model(found.model.text, "parameters unused = 1"), "unused", (1, 2))


def test_hosts_that_oscillate_by_a_delay_have_no_r0():
    text = "compartments S = 90, I = 1; infected I; -> S @ S; S -> @ S * delay(S, T) / 100; S -> I @ 0.02 * S * I; I -> @ I"
    assert close(2) == analysis(text, "parameters T = 1").R0
    found = analysis(text, "parameters T = 2")
    assert found.R0 is None
    assert "oscillate" in found.reasons["R0"]


def test_r0_below_one_is_not_called_dying_out_when_the_delay_destabilises_it():
    found = kermack.analyze(kermack.load("bardina-delay").with_values(beta=0.1, r=20))
    assert (found.R0, found.regime, found.equilibria[0].stable) == (close(0.5), None, False)


def test_a_model_written_as_equations_has_the_theory_of_its_flows():
    found = analysis(
        "variables S = 0.999, I = 0.001, R = 0; S' = -0.3 * S * I + 0.05 * R; I' = (0.3 * S - 0.1) * I; R' = 0.1 * I - 0.05 * R; infected I"
    )
    assert found.equilibria[-1].state == close({"S": 1 / 3, "I": 2 / 9, "R": 4 / 9})
    assert found.equilibria[-1].eigenvalues[0] == close(-0.0583333 + 0.0812233j, abs=1e-7)


def test_a_variable_that_feeds_back_on_transmission():
    found = analysis(
        "compartments S = 999_990, I = 10; variables care = 0; care' = 0.1 * (I / 1e5 - 1 - care)",
        "S -> I @ 0.3 * exp(-care) * S * I / 1e6; I -> S @ 0.1 * I",
    )
    assert (found.R0, found.disease_free["state"]["care"]) == close((3 * math.e, -1))
    level = brentq(lambda x: 3 * math.exp(1 - x / 1e5) * (1 - x / 1e6) - 1, 0, 1e6)
    assert found.equilibria[-1].state == close({"S": 1e6 - level, "I": level, "care": level / 1e5 - 1})


def test_waning_after_a_fixed_time_gives_cycles():
    sirs = model(
        "compartments S = 990, I = 10, R = 0; parameters T = 10; S -> I @ 0.5 * S * I / 1000; I -> R @ 0.2 * I; R -> S after fixed(T)"
    )
    point = kermack.bifurcate(sirs, "T", (5, 60)).points[0]
    z, force = 1j * point.frequency, 0.5 * 0.6 / (1 + 0.2 * point.value)
    assert abs(z + force * (1 + 0.2 * (1 - np.exp(-z * point.value)) / z)) < 1e-8
