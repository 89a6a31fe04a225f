"""`new(...)` keeps its relative accuracy where it is a tiny share of the running total."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import SIR, close, model

import kermack

DECAY = "compartments I = 1000000; parameters g = 1; out: I -> @ g * I"
DAYS = np.array([1.0, 2, 20, 21, 49, 50, 120, 300])


def logarithms(subject, days, expected, **options):
    """How far, at most, the logarithm of `new(out)` is from the expected one."""
    seen = model(subject, "observe y ~ normal(log(new(out)), 1e-3)")
    data = pd.DataFrame({"time": days, "y": np.log(expected)})
    found = kermack.log_likelihood(seen, data, **{"interval": 1} | options)
    return 1e-3 * math.sqrt(2 * abs(len(days) * stats.norm.logpdf(0, 0, 1e-3) - found))


def test_a_case_on_day_fifty_has_its_term():
    tail = model(DECAY, "observe cases ~ poisson(mean = new(out)); estimate g in 0.1..5")
    data = pd.DataFrame({"time": [49, 50], "cases": [0, 1]})
    assert kermack.log_likelihood(tail, data) == close(math.log(1e6 * (math.exp(-49) - math.exp(-50))))


@pytest.mark.parametrize(
    ("subject", "left"),
    [
        (DECAY, lambda t: np.exp(-t)),
        ("compartments X; out: -> X @ 1e6 * exp(-t)", lambda t: np.exp(-t)),
        (f"{DECAY}; at 49.5: g = 2", lambda t: np.exp(-t - np.maximum(t - 49.5, 0))),
        (DECAY.replace("g * I", "if(t < 49.5, 1, 2) * I"), lambda t: np.exp(-t - np.maximum(t - 49.5, 0))),
        ("compartments I = 1000000; out: I -> after erlang(3, 3)", stats.gamma(3).sf),
        (
            "compartments E = 1000000, I; E -> I @ E; out: I -> after fixed(0.5)",
            lambda t: np.minimum(np.exp(0.5 - t), 1),
        ),
        (f"{DECAY}; compartments A = 1, B; A -> B @ 1e6 * A; B -> A @ 1e6 * B", lambda t: np.exp(-t)),
    ],
    ids=["plain", "timed", "event", "jump", "erlang", "fixed", "stiff"],
)
def test_counts_follow_their_closed_forms_to_the_end(subject, left):
    assert logarithms(subject, DAYS, 1e6 * (left(DAYS - 1) - left(DAYS))) < 1e-5


def test_overlapping_intervals_keep_their_digits():
    days = np.arange(40.0, 80)
    assert logarithms(DECAY, days, 1e6 * (np.exp(7 - days) - np.exp(-days)), interval=7) < 1e-5


def test_the_tail_of_an_epidemic_is_scipys():
    def field(_, y):
        return [-0.9 * y[0] * math.exp(y[1]) / 1000, 0.9 * y[0] / 1000 - 0.3]

    path = solve_ivp(field, (0, 300), [999, 0], "DOP853", rtol=1e-12, atol=1e-12, dense_output=True).sol
    nodes, weights = np.polynomial.legendre.leggauss(12)
    days = np.arange(1.0, 301)
    states = path((days[:, None] + (nodes - 1) / 2).ravel())
    counts = (0.9 * states[0] * np.exp(states[1]) / 1000).reshape(300, -1) @ weights / 2
    subject = SIR.replace("infection", "out").replace("0.3", "0.9").replace("0.1", "0.3")
    assert counts[-1] < 1e-25
    assert logarithms(subject, days, counts) < 1e-5


def test_a_fit_and_its_forecast_reach_into_the_tail():
    days = np.arange(40.0, 51)
    data = pd.DataFrame({"time": days, "y": np.log(1e6 * np.exp(-1.3 * days) * np.expm1(1.3))})
    seen = model(DECAY, "observe y ~ normal(log(new(out)), 0.001); estimate g in 0.1..5")
    fit = kermack.fit(seen, data)
    assert fit.estimates["g"].value == close(1.3)
    ahead = fit.forecast([100], seed=1)["expected_y"].sel(quantile=0.5).item()
    assert ahead == close(math.log(1e6 * math.expm1(1.3)) - 130, abs=1e-3)


def test_a_rate_that_switches_with_the_state_is_fitted_in_its_tail():
    """The rate doubles when 1,000 are left."""
    days, g = np.arange(30.0, 41), 0.8
    switch = math.log(1000) / g
    logs = math.log(1000 * math.expm1(2 * g)) - 2 * g * (days - switch)
    subject = DECAY.replace("g * I", "if(I > 1000, 1, 2) * g * I")
    seen = model(subject, "observe y ~ normal(log(new(out)), 0.001); estimate g in 0.1..5")
    assert kermack.fit(seen, pd.DataFrame({"time": days, "y": logs})).estimates["g"].value == close(g)


def test_particles_that_diffuse_keep_the_tail_too():
    """With no noise to speak of, the particles follow the closed form but for the error of their steps."""
    subject = DECAY.replace("g = 1", "g = 1, z = 0") + "; compartments X = 1; -> X @ z; noise z @ 1e-9"
    days = DAYS[:6]
    expected = 1e6 * np.exp(-days) * math.expm1(1)
    assert logarithms(subject, days, expected, method="sde", dt=1e-3, particles=16, seed=1) < 0.05
