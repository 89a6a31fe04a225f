"""Expected reports after a delay, against SciPy's quadrature of flows that are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import close

import kermack
from kermack.errors import held_warnings
from kermack.inference.data.observed import observed
from kermack.inference.likelihood.ode_predictions import Predictor

WAVE = "1000 * exp(-((t - 30) / 9)^2) + 2 * exp(-t / 7)"
DAILY, WEEKLY = np.arange(1.0, 91), np.arange(7.0, 127, 7)
UNEVEN = np.cumsum([3.1, 1, 4.7, 0.3, 9, 2.2, 6, 13.5, 1, 8, 21, 5])


def wave(t):
    return 1000 * np.exp(-(((t - 30) / 9) ** 2)) + 2 * np.exp(-t / 7)


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def reports(rate, law, since, times, start=0.0, jumps=()):
    """By Gauss's rule on panels that shrink towards each point at which the integrand is not smooth."""
    points, weights = np.polynomial.legendre.leggauss(20)
    found = []
    for a, b in zip(since, times, strict=True):
        graded = np.subtract.outer([a, b], 0.5 ** np.arange(40)).ravel()
        edges = np.unique(np.concatenate([np.arange(start, b), [a, b], graded, jumps]).clip(start, b))
        u = edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2
        share = np.where(b - u < law.mean(), law.cdf(b - u) - law.cdf(a - u), law.sf(a - u) - law.sf(b - u))
        found.append((rate(u) * share) @ weights @ np.diff(edges) / 2)
    return np.array(found)


def source(count, rate=WAVE, more=""):
    return kermack.parse(
        f"compartments X\nparameters m = 5, s = 3\nonset: -> X @ {rate}\nobserve y ~ poisson({count})\n{more}"
    )


def predicted(model, times, names=(), matrix=((),)):
    with held_warnings():  # of the length of the first uneven interval, which is returned
        series = observed(model, pd.DataFrame({"time": times, "y": 1.0}), "previous").series
    found = Predictor(model, names, series, {"rtol": 1e-10})(np.array(matrix, dtype=float))
    return found.arguments[0][0], series[0].since, series[0].times


def test_the_oracle_agrees_with_adaptive_quadrature():
    law = gamma(2, 3)
    exact = integrate.quad(
        lambda u: wave(u) * (law.cdf(35 - u) - law.cdf(28 - u)), 0, 35, points=[28], epsrel=1e-10
    )
    assert reports(wave, law, [28], [35])[0] == close(exact[0], 1e-9)


@pytest.mark.parametrize(
    ("text", "law", "times"),
    [
        ("gamma(mean = 5, sd = 3)", gamma(5, 3), DAILY),
        ("gamma(mean = 2, sd = 4)", gamma(2, 4), DAILY),
        ("gamma(mean = 4, sd = 1)", gamma(4, 1), WEEKLY),
        ("gamma(mean = 9.3, sd = 0.05)", gamma(9.3, 0.05), WEEKLY[1:]),
        ("gamma(shape = 0.7, scale = 3)", stats.gamma(0.7, scale=3), UNEVEN),
        ("lognormal(meanlog = 1.5, sdlog = 0.9)", stats.lognorm(0.9, scale=np.exp(1.5)), WEEKLY),
        ("lognormal(mean = 5, sd = 3)", stats.lognorm(np.log(1.36) ** 0.5, scale=5 / 1.36**0.5), UNEVEN),
        ("erlang(3, 6)", stats.gamma(3, scale=2), np.cumsum([31, 28, 31, 30])),
        ("exponential(mean = 4)", stats.expon(scale=4), np.arange(41.5, 60)),
    ],
)
def test_reports_are_the_flow_spread_by_the_delay(text, law, times):
    (found,), since, times = predicted(source(f"new(onset, after = {text})"), times)
    # The oracle's panels must also follow a narrow law.
    narrow = np.subtract.outer(np.append(since, times), law.ppf(np.linspace(1e-9, 1 - 1e-9, 5))).ravel()
    exact = reports(wave, law, since, times, jumps=narrow)
    assert found == close(exact, 2e-6, abs=1e-10 * exact.max())


def test_a_total_a_jump_and_an_estimated_delay():
    model = source("total(onset, after = gamma(mean = m, sd = s))", f"({WAVE}) * if(t < 33.3, 1, 0.2)")
    values = [(5, 3), (9, 5), (3, 1)]
    found, _, times = predicted(model, WEEKLY, ["m", "s"], values)
    for row, pair in zip(found, values, strict=True):
        exact = reports(
            lambda t: wave(t) * np.where(t < 33.3, 1, 0.2), gamma(*pair), 0 * times, times, jumps=[33.3]
        )
        assert row == close(exact, 1e-5)


def test_a_fixed_delay_moves_the_window_even_when_it_is_estimated():
    model = source("new(onset, after = fixed(m))", "exp(t / 10)")
    found, since, times = predicted(model, DAILY[:12], ["m"], [[2.5], [0], [-1]])
    for row, lag in zip(found, (2.5, 0), strict=False):
        assert row == close(
            10 * (np.exp((times - lag).clip(0) / 10) - np.exp((since - lag).clip(0) / 10)), 1e-8
        )
    assert np.isnan(found[2]).all()


def test_a_start_that_is_estimated():
    model = source("new(onset, after = gamma(mean = 5, sd = 3))", more="run -m to 90\nestimate m in 0..30")
    found, since, times = predicted(model, DAILY[:40], ["m"], [[5], [17.3]])
    for row, start in zip(found, (-5, -17.3), strict=True):
        assert row == close(reports(wave, gamma(5, 3), since, times, start), 1e-5)


@pytest.mark.parametrize("change", [0, 2.5])
@pytest.mark.parametrize("delay", ["gamma(mean = 5, sd = 3)", "fixed(4)"])
def test_a_start_at_equilibrium_has_a_past(change, delay):
    """Departures balance m arrivals, until their rate is doubled."""
    model = kermack.parse(f"""compartments X = 1
parameters m = 5e9, g = 0.5
-> X @ m
onset: X -> @ g * X
start at equilibrium
at {change}: g = 1
observe y ~ lognormal(log(new(onset, after = {delay})), 0.1)""")

    def expected(m, since, times):
        if delay == "fixed(4)":
            return m * (1 + np.exp(-(since - 4 - change).clip(0)) - np.exp(-(times - 4 - change).clip(0)))
        return m * (1 + reports(lambda t: np.exp(change - t), gamma(5, 3), since, times, change))

    found, since, times = predicted(model, np.arange(12.0), ["m"], [[5e9], [70]])
    assert np.exp(found) == close(np.array([expected(m, since, times) for m in (5e9, 70)]), 2e-6)
    data = pd.DataFrame({"time": times, "y": np.exp(found[0] + 0.1)})
    filtered = kermack.log_likelihood(model, data, method="binomial", dt=0.002, particles=16, seed=1)
    assert filtered == close(kermack.log_likelihood(model, data), abs=0.1)


def test_a_delay_is_estimated_and_forecast():
    times = np.arange(2.0, 62, 2)
    exact = reports(wave, gamma(7, 4), times - 2, times)
    model = source("new(onset, after = gamma(mean = m, sd = s))", more="estimate m in 1..20, s in 1..10")
    fit = kermack.fit(model, pd.DataFrame({"time": times, "y": exact})[:25], starts=1)
    assert [x.value for x in fit.estimates.values()] == close([7, 4], 1e-4)
    ahead = fit.forecast(times[27:], draws=200, quantiles=[0.25, 0.75], seed=1)["expected_y"].values
    assert ((ahead[0] < exact[27:]) & (exact[27:] < ahead[1])).all()


def test_a_delay_far_from_the_declared_one_is_laid_out_again():
    truth = source("new(onset, after = gamma(mean = m, sd = s))").with_values(m=12, s=5)
    series = observed(truth, pd.DataFrame({"time": DAILY, "y": 1.0})).series
    ((exact, *_),) = Predictor(truth, (), series, {})(np.zeros((1, 0))).arguments
    model = kermack.parse(f"{truth.text}\nestimate m, s").with_values(m=1, s=0.2)
    fit = kermack.fit(model, pd.DataFrame({"time": DAILY, "y": exact[0]}), starts=2)
    assert [x.value for x in fit.estimates.values()] == close([12, 5], 1e-3)
