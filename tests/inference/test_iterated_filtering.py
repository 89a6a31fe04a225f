"""Iterated filtering and its profiles, against likelihoods that are known exactly."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, model

import kermack
from kermack import KermackError, KermackWarning
from kermack.inference.smc.iterated.adjusted_profile import adjusted_profile
from kermack.inference.smc.iterated.copula import Copula
from kermack.inference.smc.iterated.maximum import IteratedMaximum
from kermack.inference.smc.iterated.profiles import Profile

#: Each step of `binomial` is exact here, and the hidden number that is left is a small Markov chain.
DECAY = (
    "compartments A = 60; parameters life = 3, rho = 0.6, k = 1 / life; loss: A -> @ k * A",
    "observe left ~ poisson(rho * A + 0.5); observe lost ~ poisson(new(loss) + 0.2)",
)
UNKNOWNS = "estimate life in 0.5..30, rho in 0..3"
DATA = pd.DataFrame({"time": range(1, 7), "left": [41, 30, 27, 17, 16, 9], "lost": [13, 9, 9, 4, 6, 3]})
QUICK = {
    "method": "if2",
    "dt": 1,
    "seed": 1,
    "starts": 3,
    "iterations": 10,
    "particles": 100,
    "profile": False,
}
CHAINS = {"method": "pmcmc", "dt": 1, "seed": 1, "particles": 30, "draws": 8, "warmup": 8, "starts": 1}
rough = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")


def forward(life, rho=0.6, first=60):
    """A start between two whole numbers is one or the other."""
    counts = np.arange(math.ceil(first) + 1)
    gone, chances = counts[:, None] - counts, np.maximum(1 - abs(counts - first), 0)
    moves = stats.binom.pmf(gone, counts[:, None], -math.expm1(-1 / life))
    for left, lost in DATA[["left", "lost"]].to_numpy():
        chances = chances @ (moves * stats.poisson.pmf(lost, gone.clip(0) + 0.2))
        chances *= stats.poisson.pmf(left, rho * counts + 0.5)
    return math.log(chances.sum())


def highest(function, *bounds):
    return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-3}).fun


@pytest.fixture(scope="module")
def fitted():
    return kermack.fit(
        model(*DECAY, UNKNOWNS), DATA, method="if2", dt=1, starts=3, particles=500, seed=1, threads=1
    )


def test_the_maximum_and_the_interval_are_those_of_the_forward_algorithm(fitted):
    best = optimize.minimize(lambda x: -forward(*x), [4, 0.8], method="Nelder-Mead", tol=1e-3)
    life, rho = fitted.estimates.values()
    assert forward(life.value, rho.value) == close(-best.fun, abs=0.05)
    assert fitted.log_likelihood == close(-best.fun, abs=0.05 + 4 * fitted.log_likelihood_error)
    assert fitted.aic == close(4 - 2 * fitted.log_likelihood)
    for end in (life.lower, life.upper):
        assert highest(lambda x, end=end: forward(end, x), 0.3, 2) == close(-best.fun - 1.92, abs=0.3)
    k = fitted.derived["k"]
    assert (k.lower, k.upper) == close((1 / life.upper, 1 / life.lower), rel=0.04)
    assert fitted.converged
    assert not fitted.warnings


def test_the_fit_is_drawn_reported_and_forecast(fitted):
    assert len(kermack.plot_convergence(fitted).axes) == 3
    assert list(fitted.profiles()) == ["life", "rho"]
    assert len(kermack.plot_estimates(fitted).axes) == 2
    assert np.corrcoef(fitted.draws(500, 0).T)[0, 1] < -0.3  # a longer life leaves more to be seen
    assert 2 < fitted.forecast([7], draws=20, seed=1)["expected_left"].sel(quantile=0.5).item() < 15


def test_a_starting_value_is_estimated_and_a_missing_interval_is_said():
    subject = model(*DECAY, "estimate A in 10..200").with_values(A=30, life=4)
    with pytest.warns(KermackWarning, match="no interval for A.*profile="):
        fit = kermack.fit(subject, DATA, **QUICK | {"iterations": 40, "particles": 500})
    exact = max(forward(4, first=x) for x in range(60, 85))
    assert forward(4, first=fit.estimates["A"].value) == close(exact, abs=0.1)
    assert math.isnan(fit.estimates["A"].lower)
    figure = kermack.plot_estimates(fit)
    figure.draw_without_rendering()
    (label,), (line,) = figure.axes[0].texts, figure.axes[0].lines
    assert label.get_window_extent().y0 > line.get_window_extent().y1
    first = kermack.simulate(fit.model, [0], method="binomial", dt=1, runs=2000, seed=1).A
    assert first.mean().item() == close(fit.estimates["A"].value, abs=0.05)


def test_a_ridge_is_named_and_draws_stay_on_it():
    subject = model(
        "compartments X = 1; parameters a = 9, b = 9; observe y ~ poisson(a + b)",
        "estimate a in 0..90, b in 0..90",
    )
    data = pd.DataFrame({"time": [1, 2], "y": [38, 42]})
    with pytest.warns(KermackWarning) as caught:
        fit = kermack.fit(subject, data, **QUICK | {"profile": ["a"], "threads": 1})
    assert any("a is not determined" in str(x.message) for x in caught)
    assert fit.draws(200, 0).sum(axis=1).mean() == close(40, abs=3)


@rough
def test_a_start_goes_on_past_rows_that_no_particle_can_give():
    subject = model(
        "compartments A = 400; parameters k = 2; A -> @ k * A", "observe y ~ binomial(A, 0.9); estimate k"
    )
    data = pd.DataFrame({"time": [1, 2, 3], "y": [180, 90, 45]})
    assert kermack.log_likelihood(subject, data, method="binomial", dt=1, seed=1) == -math.inf
    fit = kermack.fit(subject, data, **QUICK | {"starts": 1, "iterations": 60, "particles": 500})
    assert fit.estimates["k"].value == close(math.log(2), rel=0.05)


@rough
@pytest.mark.parametrize("options", [QUICK, CHAINS])
def test_threads_and_a_checkpoint_change_nothing(options, tmp_path):
    def found(**more):
        fit = kermack.fit(model(*DECAY, "estimate life in 1..9"), DATA, **options | more)
        return json.dumps(fit.to_dict())

    first = found(threads=1, checkpoint=tmp_path)
    max(tmp_path.glob("batch-*")).unlink()
    assert found(threads=2) == first == found(checkpoint=tmp_path)
    with pytest.raises(KermackError, match="another job"):
        found(checkpoint=tmp_path, particles=31)


@pytest.mark.parametrize(
    ("more", "options", "cause"),
    [
        ("at life: A = A + 1", {}, "cannot estimate life, which moves the time of an event"),
        ("run -rho to 6", {}, "cannot estimate rho, which moves the time at which the run starts"),
        ("", {"profile": ["lif"]}, "Did you mean 'life'"),
        ("", {"step": {"rho": 0}}, "above 0"),
        ("", {"cooling": 2}, "up to 1"),
    ],
)
def test_what_cannot_be_done_is_refused(more, options, cause):
    with pytest.raises(KermackError, match=cause):
        kermack.fit(model(*DECAY, UNKNOWNS, more), DATA, **QUICK | options)


def test_monte_carlo_error_lowers_the_cut_by_the_variance_of_the_peak():
    places, random = np.linspace(-3, 3, 18), np.random.default_rng(0)
    assert adjusted_profile(places, -(places**2) / 2, 2.0).drop == close(2.0)
    noisy = random.normal(-(places**2) / 2, 0.3, (2000, len(places)))
    # The method's error is that of the peak of a quadratic through the nearest 14 points, with tricube weights.
    bend, slope, _ = np.polyfit(places, noisy.T, 2, w=(1 - (abs(places) / 2.3) ** 3).clip(0) ** 1.5)
    added = np.mean([adjusted_profile(places, x, 2.0).drop / 2 - 1 for x in noisy[:12]])
    assert added == close(np.var(slope / (2 * bend)), rel=0.5)


def test_a_fit_can_be_pickled(fitted):
    again = pickle.loads(pickle.dumps(fitted))
    assert again.estimates == fitted.estimates
    assert again.iterations.equals(fitted.iterations)


@rough
def test_a_checkpoint_of_another_covariate_is_refused(tmp_path):
    text = model(*DECAY, UNKNOWNS).text.replace("+ 0.5", '+ interpolate(t, table("noise.csv"))')

    def fit(level):
        (tmp_path / "noise.csv").write_text(f"time,level\n0,1\n6,{level}\n")
        return kermack.fit(kermack.parse(text, folder=tmp_path), DATA, checkpoint=tmp_path / "kept", **QUICK)

    assert fit(1).estimates["rho"].value == fit(1).estimates["rho"].value
    with pytest.raises(KermackError, match="differs in its tables"):
        fit(9)


def test_a_step_that_is_a_fraction_cut_short_is_that_fraction():
    found = [
        kermack.log_likelihood(model(*DECAY), DATA, method="binomial", dt=dt, particles=500, seed=1)
        for dt in (1 / 7, 0.1428, 1 / 8)
    ]
    assert found[0] == found[1] != found[2]


def test_draws_have_the_correlation_of_the_likelihood_though_profiles_overstate_it():
    grid, random, rho = np.linspace(-3.5, 3.5, 201), np.random.default_rng(1), -0.87
    crest = np.column_stack([grid, -0.97 * grid])[::10]
    profiles = [
        Profile(x, -(grid[::10] ** 2) / 2, grid, -(grid**2) / 2, 1.96**2 / 2, 0.1, (-1.96, 1.96), True)
        for x in (crest, crest[:, ::-1])
    ]
    exact = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    copula = Copula(profiles, 1.96, lambda x: exact.logpdf(x) + random.normal(0, 0.2, len(x)), random)
    assert copula.sample(20_000, random).sum(axis=1).std() == pytest.approx(math.sqrt(2 + 2 * rho), rel=0.15)


@rough
def test_a_cluster_changes_no_start_profile_or_chain():
    distributed, subject = pytest.importorskip("distributed"), model(*DECAY, "estimate life in 1..9")
    place = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(set_as_default=False, host="127.0.0.1", protocol="tcp", **place) as client:
        for options in (QUICK | {"profile": True}, CHAINS):
            with distributed.get_task_stream(client) as done:
                there, here = (kermack.fit(subject, DATA, client=x, **options) for x in (client, None))
            assert done.data
            assert json.dumps(there.to_dict()) == json.dumps(here.to_dict())
            assert np.array_equal(there.draws(50, 0), here.draws(50, 0))


def test_an_open_interval_that_collapsing_filters_close_is_doubted():
    subject = model(
        "variables x = 0; parameters tau = 0.5; every 1: x = normal(0, 1)",
        "observe y ~ normal(x, tau); estimate tau in 0..inf",
    )
    y = 1.15 * stats.norm.ppf((np.arange(20) + 0.5) / 20)
    exact = stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.linspace(0, 2, 200))).sum(axis=0)
    assert exact[0] > exact.max() - 0.5  # so the interval reaches 0
    with pytest.warns(KermackWarning) as caught:
        fit = kermack.fit(subject, pd.DataFrame({"time": range(1, 21), "y": y}), **QUICK | {"profile": True})
    assert fit.estimates["tau"].lower > 0
    assert any("collapse beyond the lower end of tau, with" in str(x.message) for x in caught)


@rough
def test_a_report_leaves_out_what_the_filters_cannot_give():
    subject = model(
        "compartments A = 60; parameters k = 0.3; A -> @ k * A; observe y ~ binomial(A, 0.9); estimate k"
    )
    fit = kermack.fit(subject, pd.DataFrame({"time": [1, 2], "y": [40, 30]}), **QUICK)
    fit.draws = lambda count, _: np.full((count, 1), 50.0)  # nobody is left to be seen
    page = str(kermack.report(fit).html)
    for part in ("fit", "forecast"):
        assert f"The {part} is not drawn: most runs of the forecast failed: the data are impossible" in page
    assert "One filter at the estimates" in page


def test_the_command_writes_a_fit_whose_forecast_fails(command, monkeypatch, tmp_path):
    monkeypatch.setattr(IteratedMaximum, "draws", lambda _, count, seed: np.full((count, 1), 50.0))
    (tmp_path / "m.epi").write_text(
        "compartments A = 60\nparameters k = 0.3\nA -> @ k * A\nobserve y ~ binomial(A, 0.9)\nestimate k"
    )
    (tmp_path / "d.csv").write_text("time,y\n1,40\n2,30\n")
    quick = ["--method=if2", "--dt=1", "--seed=1", "--starts=2", "--iterations=5", "--particles=100"]
    done = command("fit", "m.epi", "d.csv", *quick, "-o", "out")
    assert (done.status, "there is no forecast: most runs" in done.err) == (0, True)
    assert "The forecast is not drawn" in (tmp_path / "out" / "report.html").read_text("utf-8")
