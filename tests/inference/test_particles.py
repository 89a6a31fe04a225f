"""The particle filter and its fit, against forward algorithms written here."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from small_epidemic import DATA, ILL, SMALL, STATES, SUSCEPTIBLE, transitions
from support import SHARED, close, model

import kermack
from kermack import KermackError, KermackWarning

DECAY = "compartments A = 40, B = 0; parameters k = 0.3; loss: A -> B @ k * A"


def forward(matrix):
    """The joint probability of the data and each last state."""
    chances = np.eye(len(STATES))[STATES.index((7, 2))]
    for cases, ill in DATA.set_index("time").reindex(range(1, 7)).to_numpy():
        new = np.maximum(SUSCEPTIBLE[:, None] - SUSCEPTIBLE, 0)
        chances = chances @ (matrix * (1 if np.isnan(cases) else stats.binom.pmf(cases, new, 0.7)))
        chances *= 1 if np.isnan(ill) else stats.poisson.pmf(ill, ILL + 0.2)
    return chances


def filtered(subject, data, method, particles=40_000, **options):
    return kermack.log_likelihood(
        subject, pd.DataFrame(data), method=method, particles=particles, seed=1, **options
    )


@pytest.mark.parametrize(("method", "dt"), [("ssa", None), ("tau", None), ("binomial", 0.5)])
def test_the_filter_matches_the_forward_algorithm(method, dt):
    exact = math.log(forward(transitions(dt=dt)).sum())
    assert filtered(model(*SMALL), DATA, method, 100_000, dt=dt) == close(exact, abs=0.04)


def test_large_counts_competing_exits_and_arrivals_keep_their_laws():
    subject = model(
        "compartments A = 1000, B = 0, C = 0; one: A -> B @ 0.3 * A; A -> @ 0.5 * A; come: -> C @ 6",
        "observe b ~ binomial(n = total(one), p = 0.5); observe c ~ binomial(n = C, p = 0.5)",
    )
    exact = stats.binom.logpmf(110, 1000, 0.5 * 3 / 8 * -math.expm1(-0.8)) + stats.poisson.logpmf(4, 3)
    assert filtered(subject, {"time": [1], "b": [110], "c": [4]}, "binomial", dt=0.5) == close(
        exact, abs=0.03
    )


@pytest.mark.parametrize(
    "law",
    [
        "poisson(mean = A + t)",
        "negative_binomial(mean = A, size = A / 9)",
        "binomial(n = 2 * A, p = 1 / t)",
        "normal(mean = A, sd = A / t)",
    ],
)
def test_without_chance_each_law_gives_the_deterministic_likelihood(law):
    subject = model("compartments A = 30, B = 0; B -> A @ B; at 2.5: A = 20", f"observe y ~ {law}")
    data = pd.DataFrame({"time": [2, 3, 4], "y": [28, 0, 17]})
    assert filtered(subject, data, "binomial", 20, dt=1) == close(
        kermack.log_likelihood(subject, data), 1e-10
    )


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial", "langevin"])
def test_events_fire_once_however_often_the_filter_halts(method):
    subject = model(
        "compartments A = 0, B = 0; parameters p = 1; B -> A @ B",
        "at 0: A = A + 1; at 2: A = A + 10; when A > 5: p = p + 100; when t > 3.5: A = A + 1000",
        "observe y ~ normal(mean = A + p, sd = 1)",
    )
    data = {"time": [0, 1, 2, 3, 4, 5], "y": [2, 2, 112, 112, 1112, 1112]}
    assert filtered(subject, data, method, 50) == close(6 * stats.norm.logpdf(0))


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial"])
def test_changing_rates_and_overlapping_intervals_are_honoured(method):
    subject = model("compartments A = 0; come: -> A @ 2 * t", "observe y ~ binomial(n = new(come), p = 1)")
    # The intervals (0, 2] and (1, 3] share the arrivals of (1, 2].
    shared = np.arange(5)
    exact = stats.poisson.pmf(4 - shared, 1) * stats.poisson.pmf(shared, 3) @ stats.poisson.pmf(7 - shared, 5)
    options = {"tau": {"max_step": 0.05}, "binomial": {"dt": 0.25}}.get(method, {})
    found = filtered(subject, {"time": [2, 3], "y": [4, 7]}, method, interval=2, **options)
    assert found == close(math.log(exact), abs=0.08)


def test_the_stages_of_a_stay_travel_with_the_particle():
    subject = model(
        "compartments E = 6, I = 0; onset: E -> I after erlang(mean = 2, shape = 3)",
        "observe y ~ binomial(n = new(onset), p = 1)",
    )
    shares = np.diff(stats.gamma.cdf([0, 1, 2, 3, np.inf], 3, scale=2 / 3))
    exact = stats.multinomial.logpmf([1, 2, 2, 1], 6, shares)
    assert filtered(subject, {"time": [1, 2, 3], "y": [1, 2, 2]}, "ssa") == close(exact, abs=0.06)


def test_declared_noise_matches_the_kalman_filter():
    subject = model(
        "compartments A = 100; parameters b = 1; -> A @ b; noise b @ 2",
        "observe y ~ normal(mean = A, sd = 1)",
    )
    times, values = np.arange(1, 5), [102, 100, 104, 105]
    exact = stats.multivariate_normal.logpdf(
        values, 100 + times, 4 * np.minimum.outer(times, times) + np.eye(4)
    )
    assert filtered(subject, {"time": times, "y": values}, "sde", dt=0.25) == close(exact, abs=0.06)


def test_an_estimated_start_is_rounded_without_bias_and_keeps_the_total():
    subject = model(
        "compartments I = 2.3, S = 10 - I; S -> I @ 0 * S; estimate I in 0..5",
        "observe y ~ binomial(n = I, p = 1); observe z ~ binomial(n = S + I, p = 1)",
    )
    assert filtered(subject, {"time": [1], "y": [3], "z": [10]}, "ssa") == close(math.log(0.3), abs=0.03)


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial", "langevin"])
def test_threads_do_not_change_the_result(method):
    subject = model(DECAY, "-> A @ 3 + sin(t); observe y ~ normal(mean = new(loss), sd = 3)")
    options = {"tau": {"max_step": 0.1}, "ssa": {}}.get(method, {"dt": 0.1})
    one, three = (
        filtered(subject, {"time": [1, 2], "y": [9, 7]}, method, 7001, threads=x, **options) for x in (1, 3)
    )
    assert one == three


def test_an_impossible_row_and_a_collapse_are_named():
    with pytest.warns(KermackWarning, match=r"41 at t = 2.*impossible"):
        found = filtered(
            model(DECAY, "observe y ~ binomial(n = A, p = 0.5)"), {"time": [1, 2], "y": [15, 41]}, "ssa", 100
        )
    assert found == -math.inf
    with pytest.warns(KermackWarning, match="unreliable"):
        filtered(model(DECAY, "observe y ~ normal(mean = A, sd = 0.1)"), {"time": [1], "y": [3]}, "ssa", 100)


@pytest.mark.parametrize(
    ("flow", "method", "cause"),
    [
        ("A -> B after fixed(2)", "ssa", "fixed stay"),
        ("A -> B @ delay(A, 1)", "langevin", "delay"),
        ("A -> B @ A - 9", "binomial", "rate"),
    ],
)
def test_what_cannot_be_carried_is_refused(flow, method, cause):
    with pytest.raises(KermackError, match=cause):
        filtered(
            model("compartments A = 5, B = 0", flow, "observe y ~ poisson(mean = B)"),
            {"time": [1], "y": [1]},
            method,
        )


@pytest.mark.skipif(not (SHARED / "data").exists(), reason="the shared data are absent")
def test_consett_measles_has_the_published_likelihood():
    """The optimum in King and Ionides' course "Simulation-based inference for epidemiological dynamics" is -104.27,
    with a standard error of 0.03. Being the best of many noisy estimates, it is high by about two of those."""
    subject = model(
        "time week; compartments S = 23277, I = 1, R = 14723; S -> I @ 3.62925 * S * I / 38000; recovery: I -> R @ 2 * I",
        "observe cases ~ negative_binomial(mean = 0.0556942 * new(recovery), size = 10)",
    )
    data = pd.read_csv(SHARED / "data" / "consett_measles_1948.csv")[:42].rename(columns={"week": "time"})
    found = [kermack.log_likelihood(subject, data, method="binomial", dt=1 / 7, seed=k) for k in range(10)]
    assert np.mean(found) == close(-104.27, abs=0.2)


@pytest.fixture(scope="module")
def fitted():
    with pytest.warns(KermackWarning, match="not determined"):  # nine people tell little
        return kermack.fit(
            model(*SMALL, "estimate beta in 0.1..4"), DATA, method="ssa", seed=1, threads=1, draws=1000
        )


@pytest.fixture(scope="module")
def exact_posterior():
    """A grid of beta, and the posterior over (beta, last state)."""
    grid = np.linspace(0.1, 4, 101)[1:] - 0.0195
    joint = np.array([forward(transitions(beta)) for beta in grid])
    return grid, joint / joint.sum()


def test_the_fit_finds_the_exact_posterior(fitted, exact_posterior):
    grid, joint = exact_posterior
    estimate = fitted.estimates["beta"]
    shares = np.interp(
        [estimate.lower, estimate.value, estimate.upper], grid + 0.0195, joint.sum(axis=1).cumsum()
    )
    expected = np.array([0.025, 0.5, 0.975])
    assert fitted.method == "pmcmc"
    assert (abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / estimate.ess)).all()
    assert fitted.log_likelihood == close(math.log(forward(transitions(estimate.value)).sum()), abs=0.4)


def test_forecasts_go_on_from_the_data_also_under_a_scenario(fitted, exact_posterior):
    grid, joint = exact_posterior
    ahead = sum(row @ transitions(beta) @ ILL for beta, row in zip(grid, joint, strict=True))
    with pytest.warns(KermackWarning, match="not determined"):
        usual, stopped = (
            fitted.forecast([7], scenario=x, quantiles=None, draws=2000, seed=1) for x in (None, {"beta": 0})
        )
    assert usual.expected_ill.mean().item() == close(ahead + 0.2, abs=0.1)
    assert stopped.expected_ill.mean().item() == close(
        joint.sum(axis=0) @ ILL * math.exp(-0.5) + 0.2, abs=0.1
    )
    assert not stopped.cases.any()
    with (
        pytest.warns(KermackWarning, match="not determined"),
        pytest.warns(KermackWarning, match="before the data end"),
    ):
        fitted.forecast([7], scenario=fitted.model.with_values(gamma=0.05), draws=20, seed=1)


def test_an_environment_travels_with_the_particle():
    subject = model(
        "compartments A = 0; environment season = dry, wet; switch dry -> wet @ 0.4; switch wet -> dry @ 0.2",
        "observe y ~ poisson(mean = 1 + 5 * (season == wet))",
    )
    step, chances = linalg.expm(np.array([[-0.4, 0.4], [0.2, -0.2]])), np.array([1.0, 0.0])
    for y in (1, 5, 7, 0):
        chances = chances @ step * stats.poisson.pmf(y, [1, 6])
    found = filtered(subject, {"time": [1, 2, 3, 4], "y": [1, 5, 7, 0]}, "ssa")
    assert found == close(math.log(chances.sum()), abs=0.06)
