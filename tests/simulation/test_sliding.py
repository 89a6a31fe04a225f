"""A solution that sticks to a threshold slides along it."""

from math import exp

import numpy as np
import pytest
from every_method import fault
from scipy.integrate import solve_ivp
from support import close, model

import kermack
from kermack import simulate


def lockdown_oracle(times):
    """The free epidemic up to I = 1000, then S' = -200 while beta S / N >= gamma, then free again."""

    def free(beta):
        return lambda _, x: (-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - 0.2 * x[1])

    def reached(_, x):
        return x[1] - 1000

    reached.terminal = True
    first = solve_ivp(free(0.5), (0, 400), [99990, 10], "DOP853", events=reached, rtol=1e-13, atol=1e-12)
    begin, level = first.t[-1], first.y[0, -1]
    end = begin + (level - 40000) / 200
    last = solve_ivp(
        free(0.5), (end, 400), [40000, 1000], "DOP853", dense_output=True, rtol=1e-13, atol=1e-12
    )
    return np.array([(level - 200 * (t - begin), 1000) if t < end else last.sol(t) for t in times]).T


def test_a_lockdown_holds_the_cases_at_its_threshold_until_it_is_no_longer_needed():
    found = simulate(fault("sliding_if"), [100, 200, 400])
    assert found.S.values[:2] == close([81419.0, 61419.0])
    assert np.array([found.S, found.I]) == close(lockdown_oracle([100, 200, 400]), rel=1e-7)


@pytest.mark.parametrize(
    "rates",
    ["S -> I @ S * I / 1e5 / if(I <= 1000, 2, 10)",
     "S -> I @ 0.5 * S * I / 1e5 * (I < 1000); S -> I @ 0.1 * S * I / 1e5 * (I / (S + I + R) >= 0.01)",
     "S -> I @ steps(I, [0, 1000, 5000], [0.5, 0.1, 0]) * S * I / 1e5",
     "S -> I @ max(0.1, 0.5 - 0.4 * floor(I / 1000)) * S * I / 1e5"],
)  # fmt: skip
def test_sliding_does_not_depend_on_how_the_switch_is_written(rates):
    found = simulate(model("compartments S = 99990, I = 10, R; I -> R @ 0.2 * I", rates), [100, 400])
    assert np.array([found.S, found.I]) == close(lockdown_oracle([100, 400]), rel=1e-7)


@pytest.mark.parametrize("left", ["S > 0", "S != 0", "S", "not S <= 0"])
def test_doses_go_to_whoever_is_left(left):
    found = simulate(kermack.parse(fault("sliding_doses").text.replace("S > 0", left)), [5, 50, 100])
    assert (found.V.values, found.S.values) == (close([500, 1250, 1500]), close([525, 0, 0], abs=1e-9))


def test_towns_fill_their_beds_each_in_its_own_time():
    """H' = a - H / 10 up to the capacity; from t = 60 demand is a tenth, and the beds empty again."""
    towns = model(
        "index town = 1..4; compartments H[town] = 0; parameters a[town] = [30, 20, 20, 5], beds = 100",
        "-> H[k] @ if(H[k] < beds, a[k], 0) * steps(t, [0, 60], [1, 0.1]) for k in town; H[k] -> @ H[k] / 10 for k in town",
    )
    times, demand = np.array([3.0, 5, 50, 70])[:, None], np.array([30, 20, 20, 5])
    early = np.minimum(10 * demand * (1 - np.exp(-np.minimum(times, 60) / 10)), 100)
    expected = np.where(times > 60, demand + (early - demand) * np.exp(6 - times / 10), early)
    assert simulate(towns, times[:, 0]).H.values == close(expected, rel=1e-7)


def test_two_policies_that_share_a_class_slide_together():
    both = model(
        "compartments A, B; -> A @ if(A < 10, 9, 0); A -> B @ if(B < 20, 0.5, 0) * A; B -> @ 0.1 * B; A -> @ 0.1 * A",
    )
    found = simulate(both, [100, 200])
    assert (found.A.values, found.B.values) == (close([10, 10]), close([20, 20]))


def test_a_threshold_may_move_and_an_event_may_end_a_slide():
    rising = model(
        "variables x = 0; parameters push = 5; x' = if(x < 10 + t, push, -1); at 20: x = 0; at 30: push = 0.5"
    )
    assert simulate(rising, [2, 10, 22, 29, 40]).x.values == close([10, 20, 10, 39, 45])


def test_a_lockdown_that_acts_through_a_latent_class_settles_on_its_threshold():
    text = "compartments S = 99990, E, I = 10, R; S -> E @ if(I > 1000, 0.1, 0.5) * S * I / 1e5; E -> I @ 0.3 * E; I -> R @ 0.2 * I"
    found = simulate(model(text), [200, 300, 500])
    assert (found.I.values[:2], found.E.values[:2]) == (close([1000, 1000]), close([2000 / 3] * 2, rel=1e-5))
    assert found.S.values[0] - found.S.values[1] == close(20000)
    assert found.I.values[2] < 900

    def field(_, x):
        infection = (0.3 - 0.2 * np.tanh((x[2] - 1000) / 0.01)) * x[0] * x[2] / 1e5
        return -infection, infection - 0.3 * x[1], 0.3 * x[1] - 0.2 * x[2]

    smooth = solve_ivp(field, (0, 200), [99990, 0, 10], "LSODA", rtol=1e-9, atol=1e-9).y[0, -1]
    assert found.S.values[0] == close(smooth, rel=1e-5)


def test_sweeps_and_random_environments_slide_too():
    swept = kermack.sweep(model("compartments H; parameters beds = 1; -> H @ if(H < beds, 30, 0); H -> @ H / 10"), {"beds": [50, 100, 400]}, times=[300])  # fmt: skip
    assert swept.H.values.ravel() == close([50, 100, 300])
    weather = "environment sky = dry, wet; switch dry -> wet @ 1; switch wet -> dry @ 1; parameters a[sky] = [20, 30]"
    runs = simulate(model(weather, "compartments H; -> H @ if(H < 100, a[sky], 0); H -> @ H / 10"), [0, 1, 50], runs=5, seed=1)  # fmt: skip
    assert runs.H.values[:, [0, 2]] == close(np.tile([0, 100], (5, 1)))
    assert (runs.H.values[:, 1] < 30).all()


def test_a_stiff_model_keeps_its_thresholds():
    stiff = model(
        "variables x = 0, y = 0, z = 0; x' = if(x < 5, 1, -1); y' = 1e7 * (x - y); z' = if(y > 2 and y < 2.001, 1000, 0)"
    )
    found = simulate(stiff, [3, 1000])
    assert "rosenbrock" in found.attrs["solver"]
    assert (found.y.values, found.z.values) == (close([3, 5]), close([1, 1], rel=1e-4))


def test_a_stiff_model_with_a_delay_runs_to_its_end():
    """The delay changes a rate by 1e-5 at most, so this is Robertson's problem, whose A(1e4) is 0.1073004."""
    assert simulate(fault("stiff_delay"), [1e4]).A.item() == close(0.1073004, rel=1e-5)


@pytest.mark.parametrize(
    "contact",
    ["if(I > 500 or J > 500, 0.1, 1)", "if(max(I, J) > 500, 0.1, 1)", "if(500 > I and J <= 500, 1, 0.1)"],
)
def test_a_slide_passes_from_one_strain_to_the_other(contact):
    """Whatever the contacts, I / J^2 falls at the rate 0.3 - 2 * 0.1."""
    strains = "S -> I @ c * 0.6 * S * I / 1e5; S -> J @ c * 0.3 * S * J / 1e5; I -> @ 0.3 * I; J -> @ 0.1 * J"
    found = simulate(model(f"compartments S = 99980, I = 10, J = 10; let c = {contact}", strains), [20, 100])
    assert found.I.values == close([500, 500**2 * 0.1 * exp(-10)])
    assert found.J.values == close([(5000 * exp(2)) ** 0.5, 500])
