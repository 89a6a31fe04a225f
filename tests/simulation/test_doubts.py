"""Runs that real numbers cannot follow are warned of, and their harmless neighbours are not."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import model

import kermack
from kermack import KermackError, KermackWarning, simulate

FAST_PAIR = "compartments A = 1, B; A -> B @ 1e7 * A; B -> A @ 1e7 * B"
POLES = [
    "compartments H = 0; -> H @ 1000 / (100 - H)",
    "variables x = 1; x' = -1 / x",
    "compartments H = 0; -> H @ 1 / (10 - t)",
    "variables x = 1; x' = x^2",
    "compartments H = 0; -> H @ 1 / abs(10.3 - t)",
]
TROUGH = """compartments S = 999000, E = 1, I = 1000, R = 1; parameters b = 365, g = 120, life = 70, k = 3650
-> S @ 1e6 / life; S -> E @ b * S * I / 1e6; E -> I @ k * E; I -> R @ g * I; X -> @ X / life for X in S, E, I, R"""


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize("beside", ["", FAST_PAIR])
@pytest.mark.parametrize("text", POLES)
def test_no_run_goes_through_a_pole_in_silence(text, beside, rtol):
    with pytest.raises((KermackError, KermackWarning)):
        simulate(model(text, beside), [20], rtol=rtol, max_steps=200_000)


def test_a_state_that_leaves_zero_at_a_kink_is_no_pole():
    run = simulate(model("variables x = 0, y = 0; x' = 1; y' = sqrt(max(x - 1000, 0))"), [1004])
    assert run.y.item() == pytest.approx(16 / 3, rel=1e-6)


@pytest.mark.parametrize("rtol", [1e-5, 1e-4, 5e-4, 1e-3, 2e-3])
def test_an_extinction_in_finite_time_ends(rtol):
    run = simulate(model("compartments S = 100; S -> @ sqrt(S)"), [10, 30], rtol=rtol, max_steps=100_000)
    assert run.S.values == pytest.approx([25, 0], abs=100 * rtol)


@pytest.mark.parametrize("more", ["", "at 1: R = R + 1", "variables x; x' = cos(t)"])
@pytest.mark.parametrize("k", [100, 36500])
def test_a_trough_that_underflows_is_warned_of(more, k):
    with pytest.warns(KermackWarning, match="fell to about 1e-280"):
        simulate(model(TROUGH, more).with_values(k=k, life=200), [300])


def test_a_sweep_marks_the_sets_that_underflow():
    with pytest.warns(KermackWarning, match="fell to about"):
        found = kermack.sweep(model(TROUGH), {"b": [20, 365], "life": [10, 70]}, [100])
    assert (found.warning != "").values.tolist() == [[False, False], [False, True]]


def test_a_deep_trough_within_reach_is_followed():
    def slope(_, z):
        s, _, i = np.exp(z)
        return [
            25000 / s - 365e-6 * i - 1 / 40,
            365e-6 * np.exp(z[0] + z[2] - z[1]) - 3650 - 1 / 40,
            3650 * np.exp(z[1] - z[2]) - 120 - 1 / 40,
        ]

    times = np.arange(1.0, 40)
    with np.errstate(all="ignore"):
        exact = solve_ivp(slope, (0, 39), np.log([999000, 1, 1000]), "LSODA", times, rtol=1e-11, atol=1e-11).y
    assert -276 < exact[2].min() / np.log(10) < -245
    np.testing.assert_allclose(
        simulate(model(TROUGH).with_values(life=40), times).S, np.exp(exact[0]), rtol=1e-4
    )


@pytest.mark.parametrize(
    "text",
    [
        "variables I = 1, V = 1, T = 1; T' = 1 - T; I' = 1e-3 * T * V - I; V' = 3000 * I - 23 * V",
        "compartments S = 1000, I = 10; S -> I @ 3 * S * I / (S + I); I -> @ I",
        "variables I = 1; I' = (-2 + 5 * cos(t)) * I",
        "compartments D = 1, I = 1; D -> @ 50 * D; -> I @ I * (1 - I); at 1: I = 0",
    ],
)
def test_what_is_gone_for_good_draws_no_warning(text):
    assert simulate(model(text), [2000]).I.item() < 1e-270


@pytest.mark.parametrize("doses", ["", "every 24: C = C + 100"])
@pytest.mark.parametrize("half", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("text", ["compartments C = 100; C -> @ {}", "variables C = 100; C' = -{}"])
def test_no_step_crosses_the_pole_of_a_saturating_loss(text, half, doses):
    run = simulate(model(text.format(f"10 * C / ({half} + C)"), doses), [5, 239])
    assert run.C.values == pytest.approx([50 + half * np.log(2), 0], abs=1e-5)


def test_a_variable_with_such_a_loss_may_still_go_below_zero():
    text = "variables x = 1, y = -0.2; y' = 0; x' = y - x / (2 + x)"
    assert simulate(model(text), [100]).x.item() == pytest.approx(-1 / 3, rel=1e-6)
