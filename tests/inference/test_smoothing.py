"""Smoothed and filtered states, against forward-backward algorithms and Gaussian conditioning."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_epidemic import DATA, ILL, SMALL, STATES, SUSCEPTIBLE, transitions
from support import close, model

import kermack
from kermack import KermackError, KermackWarning
from kermack.inference.smc import smoothing

NEW = np.maximum(SUSCEPTIBLE[:, None] - SUSCEPTIBLE, 0)
WALK = "compartments A = 100; parameters b = 1; -> A @ b; noise b @ 2; observe y ~ normal(mean = A, sd = 2)"


def steps(beta):
    """For t = 1 to 7: the chance of each move together with what was seen."""
    matrix, found = transitions(beta, 0.5), []
    for cases, ill in DATA.set_index("time").reindex(range(1, 8)).to_numpy():
        seen = 1 if np.isnan(cases) else stats.binom.pmf(cases, NEW, 0.7)
        found.append(matrix * seen * (1 if np.isnan(ill) else stats.poisson.pmf(ill, ILL + 0.2)))
    return found


def forward_backward(beta):
    """Over (time, state before, state): joint with the data so far, and with all of them."""
    moves, chances, ahead = steps(beta), np.eye(len(STATES))[STATES.index((7, 2))], []
    for move in moves:
        ahead.append(chances[:, None] * move)
        chances = ahead[-1].sum(axis=0)
    rest, whole = np.ones(len(STATES)), []
    for move, joint in zip(moves[::-1], ahead[::-1], strict=True):
        whole.append(joint * rest)
        rest = move @ rest
    return np.array(ahead), np.array(whole[::-1])


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KermackWarning)
        found = kermack.fit(*args, seed=1, threads=1, chains=2, draws=10, warmup=5, particles=64, **options)
    found.warnings = []
    return found


def drawing(fit, values):
    """The fit, as if these were equally likely values of its one unknown."""
    fit.draws = lambda count, _: np.resize(np.array(values, dtype=float), count)[:, None]
    return fit


@pytest.fixture(scope="module")
def small():
    return quietly(model(*SMALL, "estimate beta in 0.1..4"), DATA, method="binomial", dt=0.5)


@pytest.fixture(autouse=True)
def _fewer_filters(monkeypatch):
    monkeypatch.setattr(smoothing, "_MOST_FILTERS", 100)


def assert_means(draws, expected):
    """Draws from one filter share a little, hence five standard errors."""
    assert (abs(draws.mean("draw") - expected) <= 5 * draws.std("draw") / math.sqrt(len(draws)) + 1e-9).all()


@pytest.mark.parametrize("betas", [[0.6, 2.5], [1.4]])
@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_states_and_counts_match_the_forward_backward_algorithm(small, kind, betas):
    joints = [forward_backward(x)[kind == "smoothed"] for x in betas]
    joints = [x / x.sum(axis=(1, 2), keepdims=True) for x in joints]
    names = ["I", "new(infection)", "total(infection)", "R_effective", "beta * I"]
    found = drawing(small, betas).trajectories(
        names, range(1, 8), kind=kind, quantiles=None, draws=3000, seed=1
    )
    for name, value in zip(
        names,
        [
            lambda _: ILL,
            lambda _: NEW,
            lambda _: 7 - SUSCEPTIBLE,
            lambda b: b * SUSCEPTIBLE / 4.5,
            lambda b: b * ILL,
        ],
        strict=True,
    ):
        means = [(x * value(beta)).sum(axis=(1, 2)) for beta, x in zip(betas, joints, strict=True)]
        assert_means(found[name], np.mean(means, axis=0))
    assert found.attrs["kind"] == kind


@pytest.mark.parametrize(
    ("kind", "how"), [("smoothed", "Whole"), ("smoothed", "Fixed"), ("filtered", "Each")]
)
def test_a_random_walk_matches_the_kalman_smoother(monkeypatch, kind, how):
    rows, times = np.arange(1.0, 61), np.array([0.5, 1, 17, 30.5, 59, 60, 63])
    values = 100 + rows + np.random.default_rng(1).normal(0, 2, (2, 60)).cumsum(axis=1)[0]
    subject = model(WALK, "estimate b in -3..3").with_values(b=1)
    fit = quietly(subject, pd.DataFrame({"time": rows[:2], "y": values[:2]}), method="sde", dt=0.5)
    fit.observed = kermack.inference.data.observed.observed(
        subject, pd.DataFrame({"time": rows, "y": values}), None
    )
    if how == "Fixed":
        monkeypatch.setattr(smoothing, "_WORK", 1)
        monkeypatch.setattr(smoothing, "_ANCESTORS", 100)
    found = drawing(fit, [1, 1 + 1e-9]).trajectories("A", times, kind=kind, quantiles=None, draws=400, seed=1)
    means, variances = [], []
    for time in times:
        seen = rows <= (time if kind == "filtered" else np.inf)
        between = 4 * np.minimum(rows[seen], time)
        gain = np.linalg.solve(4 * np.minimum.outer(rows[seen], rows[seen]) + 4 * np.eye(seen.sum()), between)
        means.append(100 + time + gain @ (values - 100 - rows)[seen])
        variances.append(4 * time - gain @ between)
    assert found.attrs["how"].startswith(how)
    errors = np.sqrt(np.array(variances) / found.attrs["distinct_paths"])
    assert (abs(found["A"].mean("draw") - means) < 4 * errors).all()
    assert found["A"].var("draw").values == close(
        variances, rel=4 * math.sqrt(2 / found.attrs["distinct_paths"])
    )


def test_each_row_has_its_term_its_particles_and_its_prediction():
    found = kermack.particle_filter(model(*SMALL), DATA, method="binomial", dt=0.5, particles=40_000, seed=1)
    ahead = forward_backward(1.4)[0]
    totals, rows = ahead.sum(axis=(1, 2)), DATA["time"].to_numpy() - 1
    assert found["conditional_log_likelihood"].values == close(
        np.diff(np.log(totals), prepend=0)[rows], abs=0.04
    )
    assert float(found["log_likelihood"]) == close(float(found["conditional_log_likelihood"].sum()))
    assert found["mean_I"].values == close((ahead.sum(axis=1) @ ILL / totals)[rows], abs=0.05)
    first = transitions(1.4, 0.5)[STATES.index((7, 2))]
    weights = stats.binom.pmf(1, 7 - SUSCEPTIBLE, 0.7) * stats.poisson.pmf(3, ILL + 0.2)
    share = (first @ weights) ** 2 / (first @ weights**2)
    assert float(found["effective_particles"][0]) == close(40_000 * share, rel=0.02)
    reports = stats.poisson.cdf(np.arange(30)[:, None], ILL + 0.2) @ first
    assert found["predicted_ill"].values[:, 0] == close(np.searchsorted(reports, found["quantile"]), abs=1)
    assert len(kermack.plot_filter(found).axes) == 4


def test_an_impossible_row_is_shown_and_ends_the_filter():
    data = DATA.assign(cases=[1, 2, 9, 1, 0])
    with pytest.warns(KermackWarning, match="impossible for all"):
        found = kermack.particle_filter(model(*SMALL), data, method="binomial", dt=0.5, particles=100, seed=1)
    assert found["conditional_log_likelihood"].values[2] == -np.inf
    assert np.isnan(found["mean_I"].values).tolist() == [False, False, True, True, True]
    assert kermack.plot_filter(found).axes[-1].get_legend().get_texts()[0].get_text() == "impossible row"


def test_scenarios_go_on_from_the_data_or_run_free_from_the_start(small):
    fit, stop = drawing(small, [1.4, 1.4 + 1e-9]), {"stop": {"beta": 0}}
    found = kermack.scenarios(fit, stop, range(8), change_at="end of data", runs=2000, seed=1)
    last = forward_backward(1.4)[1][-1]
    averted = found.runs["cases_averted"].sel(scenario="stop").rename(run="draw")
    assert_means(averted, (last * NEW).sum() / last.sum())
    assert averted.min() == 0
    free = kermack.scenarios(fit, stop, range(8), runs=100, seed=1).runs["cases_averted"].sel(scenario="stop")
    ends = np.linalg.matrix_power(transitions(1.4, 0.5), 7)[STATES.index((7, 2))]
    assert_means(free.rename(run="draw"), ends @ (7 - SUSCEPTIBLE))
    with pytest.raises(KermackError, match="no other method"):
        kermack.scenarios(fit, stop, method="ode")


def test_doubts_about_paths_are_told(small):
    with pytest.warns(KermackWarning, match="cut the fit's 12 steps"):
        small.trajectories("I", np.linspace(0, 6, 25), draws=4, seed=1)
    with pytest.warns(KermackWarning, match="not held to the data"):
        found = small.trajectories("S", [6], scenario={"beta": 0}, change_at="start", draws=4, seed=1)
    assert (found["S"] == 7).all()
    exact = model("compartments A = 100; parameters b = 1; -> A @ b; noise b @ 2; estimate b in 0..2")
    sharp = quietly(
        model(exact.text, "observe y ~ normal(A, 0.001)"),
        pd.DataFrame({"time": [1], "y": [101]}),
        method="sde",
        dt=1,
    )
    with pytest.warns(KermackWarning) as caught:
        drawing(sharp, [1]).trajectories("A", [1], draws=200, seed=1)
    assert "few distinct paths" in str(caught[-1].message)
    assert "effective particles" in str(caught[0].message)


def test_the_report_shows_the_filter_and_the_smoothed_states(small):
    page = str(kermack.report(drawing(small, [1.2, 1.6])).html)
    assert "The filter, row by row" in page
    assert page.count("Whole paths given all the data") >= 2
