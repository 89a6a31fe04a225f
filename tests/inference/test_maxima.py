"""Maxima with exchanged rates, and what counts as resting on a bound."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, model

import kermack
from kermack.inference.mle.exchanges import exchanged
from kermack.inference.parameters import EstimatedParameters

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
TIMES = np.array([0.5, 1, 2, 3, 5, 8, 12])
NOISE = np.exp(0.05 * np.array([1, -1, 0.5, -0.5, 1, -1, 0.3]))
CHAIN = "compartments A = 100, B; parameters a = 2, b = 0.3, s = 1; A -> B @ a * A; B -> @ b * B"
SEEN = "observe y ~ lognormal(log(s * B), 0.05)"


def bateman(a, b, s):
    return 100 * s * a * (np.exp(-b * TIMES) - np.exp(-a * TIMES)) / (a - b)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A -> B @ a * A; B -> @ b * B; estimate a, b", [[0.25, 0.5]]),
        ("A -> B @ A / a; B -> @ b * B; estimate a, b", [[4, 2], [4, 0.75]]),
        ("A -> B @ a * A; B -> @ b * B; estimate a in 0.4..1, b in 0..0.3", []),
        ("A -> B @ a * A * B; B -> @ b * B; estimate a, b", []),
    ],
    ids=["rates", "a stay and a rate", "bounds", "an infection"],
)
def test_the_rates_of_stages_are_exchanged_however_they_are_written(text, expected):
    built = model("compartments A = 100, B; parameters a = 0.5, b = 0.25", text)
    found = exchanged(built, EstimatedParameters(built), np.array([0.5, 0.25]), np.random.default_rng(0))
    assert found == close(np.reshape(expected, (-1, 2)), 1e-3)


def test_one_start_finds_both_maxima_of_a_flip_flop():
    y = bateman(2, 0.3, 1) * NOISE
    best = optimize.least_squares(lambda x: np.log(bateman(*x) / y), [2, 0.3, 1]).x
    fit = kermack.fit(model(CHAIN, SEEN, "estimate a, b, s"), pd.DataFrame({"time": TIMES, "y": y}), starts=1)
    (warning,) = (x for x in fit.warnings if "another maximum" in x)
    rates = [fit.estimates["a"].value, float(warning.split("a = ")[1].split(",")[0])]
    assert sorted(rates) == close(sorted(best[:2]), 1e-3)


def test_the_end_of_the_search_is_neither_a_bound_nor_the_end_of_an_interval():
    """The data allow any b from some value up, if s grows with it."""
    y = bateman(0.3, 5.5, 10) * NOISE
    fit = kermack.fit(model(CHAIN, SEEN, "estimate a in 0..1, b, s"), pd.DataFrame({"time": TIMES, "y": y}))
    near = optimize.least_squares(lambda x: np.log(bateman(*x) / y), [0.3, 5.5, 10])
    far = optimize.least_squares(lambda x: np.log(bateman(x[0], 1e9, 1e9 * x[1]) / y), [0.3, 2])
    assert 0.01 < (far.cost - near.cost) / 0.05**2 < 1.92
    found = fit.estimates["s"]
    assert (found.upper, found.determined, found.at_bound) == (np.inf, False, False)


@pytest.mark.parametrize(("low", "resting"), [(1e-2, False), (20, True)])
def test_a_posterior_rests_on_a_bound_on_the_scale_of_its_prior(low, resting):
    built = model(
        "compartments X = 1; parameters a = 30; -> X @ 0; observe y ~ normal(log(a) * X, 1.5)",
        f"estimate a ~ loguniform({low}, 1e12)",
    )
    assert (stats.norm.cdf(np.log(low), 3, 1.5) > 0.01) == resting
    fit = kermack.fit(built, pd.DataFrame({"time": [1], "y": [3.0]}), method="mcmc", seed=1)
    assert fit.estimates["a"].at_bound == resting
