"""What the filter does for many particles at once under `binomial`: events, formulas of time, and streams."""

import math

import pandas as pd
import pytest
from scipy import stats
from support import london, model

import kermack
from kermack.simulation.binomial import particles

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

TOWN = """compartments S = 50_000, I = 300; parameters beta = 1, x = 0
infection: S -> I @ beta * exp(x) * (1 + 0.3 * cos(t)) * S * (I + 1)^0.98 / 50_000
I -> S @ 0.6 * I; I -> @ 0.01 * I; -> S @ 5; noise beta ~ gamma @ 0.2
every 1.5: x = x + normal(0, 0.1), S = 0.99 * S + poisson(200)
observe y ~ negative_binomial(mean = 0.1 * new(infection), size = 5)"""


def filtered(text, data, **options):
    options = {"particles": 40_000, "dt": 0.25, "seed": 1} | options
    return kermack.log_likelihood(model(text), pd.DataFrame(data), method="binomial", **options)


@pytest.mark.parametrize("more", ["", "when I > 400: S = S + poisson(30)"])
def test_results_depend_neither_on_threads_nor_on_the_width(more, monkeypatch):
    text, data = f"{TOWN}; {more}", {"time": [1, 2, 3, 4], "y": [30, 40, 35, 50]}
    usual = filtered(text, data, particles=4100, threads=1)
    assert math.isfinite(usual)
    assert filtered(text, data, particles=4100, threads=2) == usual
    monkeypatch.setattr(particles, "particle_width", lambda: 4)
    assert filtered(text, data, particles=4100, threads=1) == usual


def test_events_act_in_order_and_round_without_bias():
    text = """compartments A = 0, B = 0; observe y ~ binomial(n = B, p = 0.5); observe z ~ poisson(A)
    at 1: A = poisson(gamma(3, 0.5 * t)); at 1: B = binomial(A, 0.4), A = 2.25"""
    # Thinning a negative binomial count scales its mean.
    exact = stats.nbinom(3, 3 / (3 + 6 * 0.2)).pmf(2) * stats.poisson([2, 3]).pmf(1) @ [0.75, 0.25]
    assert filtered(text, {"time": [2], "y": [2], "z": [1]}) == pytest.approx(math.log(exact), abs=0.03)


@pytest.mark.parametrize(
    ("event", "message"),
    [("A = poisson(A - 5)", r"cannot draw from poisson\(mean = -3\)"), ("A = A - 5", "would set A to -3")],
)
def test_an_impossible_event_is_named(event, message):
    with pytest.raises(kermack.KermackError, match=message):
        filtered(f"compartments A = 2; at 1: {event}; observe y ~ poisson(A)", {"time": [2], "y": [1]})


@pytest.mark.parametrize("dt", [0.25, 0.001])
def test_formulas_of_time_are_taken_in_the_middle_of_each_step(dt):
    """The midpoint rule is exact for a line. Short steps are more than the times that are kept."""
    text = """compartments A = 0, B = 0; variables v = 3; come: -> A @ v * (1 + t); -> A @ B / floor(t / 9)
    observe y ~ binomial(n = new(come), p = 1 / t)"""
    found = filtered(text, {"time": [2, 4], "y": [7, 5]}, dt=dt, particles=3000)
    assert found == pytest.approx(stats.poisson.logpmf([7, 5], [12 / 2, 24 / 4]).sum(), abs=0.06)


def test_london_is_near_its_published_log_likelihood():
    """So few particles lose some tens. Without the noise the value would be about -6,840."""
    assert -3860 < london()(particles=500, seed=1) < -3795
