"""Posteriors against closed forms, quadrature and published draws."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import ROOT, SHARED, close, model

import kermack

INPUTS = ROOT / "tests" / "inference" / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore:.*(not determined|sits on a bound):kermack.KermackWarning")


def assert_moments(fit, expected):
    """Means within 0.2 standard deviations, and spreads within 15%."""
    assert fit.converged
    assert all(x.r_hat < 1.01 and x.ess > 400 for x in fit.estimates.values())
    for name, (mean, sd) in expected.items():
        assert fit.posterior[name].mean().item() == close(mean, abs=0.2 * sd), name
        assert fit.posterior[name].std().item() == close(sd, 0.15), name


def moments(grid, log_density):
    weights = special.softmax(log_density)
    mean = (weights * grid).sum()
    return mean, np.sqrt((weights * (grid - mean) ** 2).sum())


@pytest.mark.filterwarnings("ignore:.*diverged:kermack.KermackWarning")
@pytest.mark.parametrize("name", ["school", "lynx_hare", pytest.param("austria", marks=pytest.mark.long)])
def test_the_reference_posteriors_are_reached_with_default_options(name):
    if not (SHARED / "inference").is_dir():
        pytest.skip("../shared is absent")
    fit = kermack.fit(
        kermack.load(INPUTS / f"{name}.epi"), SHARED / "inference" / f"{name}.csv", method="mcmc", seed=1
    )
    published = {"school": {"beta": (1.74, 0.053), "gamma": (0.54, 0.045), "R0": (3.22, 0.27)}}
    assert fit.sampler == "nuts"
    assert_moments(
        fit, (json.loads((SHARED / "inference" / "posteriors.json").read_text()) | published)[name]
    )


@pytest.mark.parametrize(
    ("more", "sampler"), [("", "nuts"), ("I -> R @ I * floor(beta / 9)", "differential evolution")]
)
def test_unknowns_that_nothing_uses_come_back_as_their_priors(more, sampler):
    built = kermack.parse(f"{(INPUTS / 'unused_unknowns.epi').read_text()}\n{more}")
    fit = kermack.fit(built, INPUTS / "unused_unknowns.csv", method="mcmc", seed=1)
    assert fit.sampler == sampler
    assert_moments(fit, {f"z[{k}]": (0, 1) for k in range(1, 31)})
    assert "z[1]" in fit.undetermined


SCHOOLS = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])


@pytest.mark.parametrize("sharpness", [1, pytest.param(5, marks=pytest.mark.long), 300])
def test_a_hierarchy_written_the_natural_way_mixes_however_much_the_data_say(sharpness):
    y, errors = SCHOOLS[0], SCHOOLS[1] / sharpness
    built = model(
        f"index j = 1..8; compartments X = 1; parameters mu = 0, tau = 1, theta[j] = 0, y[j] = {y.tolist()}, se[j] = {errors.tolist()}",
        "target theta[k] ~ normal(y[k], se[k]) for k in j",
        "estimate mu ~ normal(0, 5), tau ~ halfcauchy(5), theta ~ normal(mu, tau)",
    )
    mu, tau = np.meshgrid(np.linspace(-25, 30, 300), np.linspace(0.02, 120, 3000))
    marginal = stats.norm.logpdf(y, mu[..., None], np.hypot(tau[..., None], errors)).sum(axis=2)
    density = marginal + stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5)
    fit = kermack.fit(built, method="nuts", seed=1)
    assert_moments(fit, {"mu": moments(mu, density), "tau": moments(tau, density)})
    assert fit.divergences < 5
    # Laplace's estimate is the mode of log tau with the schools integrated out.
    best = (density + np.log(tau)).argmax()
    with warnings.catch_warnings(action="ignore", category=kermack.KermackWarning):
        assert kermack.fit(built, method="map").estimates["tau"].value == close(tau.flat[best], 0.02)


COUNTS = pd.DataFrame({"time": range(1, 9), "y": [31, 25, 40, 28, 36, 33, 29, 35]})


def test_map_is_the_mode_of_the_values_with_the_intervals_of_the_posterior():
    fit = kermack.fit(
        model(
            "compartments X = 1; parameters m = 5, twice = 2 * m; observe y ~ poisson(m); estimate m ~ gamma(20, 1)"
        ),
        COUNTS,
        method="map",
    )
    exact, found = stats.gamma(20 + COUNTS["y"].sum(), scale=1 / 9), fit.estimates["m"]
    assert found.value == close((19 + COUNTS["y"].sum()) / 9, 1e-5)
    assert [found.lower, found.upper] == close(exact.ppf([0.025, 0.975]), abs=0.1 * exact.std())
    assert fit.derived["twice"].value == close(2 * found.value)
    assert (fit.method, fit.posterior, fit.warnings) == ("map", None, [])
    assert pickle.loads(pickle.dumps(fit)).forecast([9], seed=1)["expected_y"].sel(
        quantile=0.5
    ).item() == close(exact.median(), 0.02)


def test_laplaces_intervals_are_doubted_on_a_curved_ridge():
    built = model(
        "compartments X = 1; parameters a = 3, b = 3; observe y ~ poisson(a + b^2); estimate a ~ normal(200, 100), b ~ normal(10, 3)"
    )
    with pytest.warns(kermack.KermackWarning, match="far from normal"):
        kermack.fit(built, COUNTS.assign(y=COUNTS["y"] + 290), method="map")


def test_distinct_modes_are_reported_with_their_mass():
    built = model("compartments X = 1; parameters a = 4; observe y ~ poisson(a^2); estimate a ~ normal(1, 4)")
    grid = np.linspace(-8, 8, 8000)
    weights = special.softmax(
        stats.poisson.logpmf(COUNTS[["y"]], grid**2).sum(axis=0) + stats.norm.logpdf(grid, 1, 4)
    )
    with pytest.warns(kermack.KermackWarning) as caught:
        fit = kermack.fit(built, COUNTS, method="nuts", seed=1)
    assert [x.mass for x in fit.modes] == close([weights[grid > 0].sum(), weights[grid < 0].sum()], 0.01)
    assert [x.values["a"] for x in fit.modes] == close([5.67, -5.67], 0.01)
    assert "has 2 modes" in str(caught[0].message)
    assert not fit.converged


@pytest.mark.parametrize("method", ["nuts", "map", "mle"])
def test_shares_under_a_dirichlet_prior_have_the_conjugate_posterior(method):
    built = model(
        "compartments A = 0.2, B = 0.3, C = 0.5; estimate A, B, C ~ dirichlet(2, 3, 4)",
        "observe a ~ poisson(50 * A), b ~ poisson(50 * B), c ~ poisson(50 * C)",
    )
    counts = np.array([30, 5, 15])
    fit = kermack.fit(built, pd.DataFrame({"time": [1], "a": 30, "b": 5, "c": 15}), method=method, seed=1)
    alphas = counts + np.array([2, 3, 4])
    assert list(fit.estimates) == ["A", "B", "C"]
    assert sum(fit.model.start.values()) == close(1)
    assert fit.draws(5, 0).sum(axis=1) == close(np.ones(5))
    if method == "nuts":
        exact = stats.dirichlet(alphas)
        assert_moments(fit, dict(zip("ABC", zip(exact.mean(), exact.var() ** 0.5, strict=True), strict=True)))
    else:
        modes = alphas - 1 if method == "map" else counts
        assert [x.value for x in fit.estimates.values()] == close(modes / modes.sum(), 1e-3)


def test_draws_in_events_are_unknowns_in_a_fit_and_are_drawn_afresh_in_a_forecast():
    built = model(
        "variables x = 0; parameters s = 1; every 1: x = x + normal(0, s); observe y ~ normal(x, 0.5); estimate s ~ halfnormal(2)"
    )
    random, times = np.random.default_rng(0), np.arange(1, 41)
    y = np.cumsum(random.normal(0, 0.7, 40)) + random.normal(0, 0.5, 40)
    grid, shape = np.linspace(0.05, 2, 400), np.minimum.outer(times, times)
    covariances = [s**2 * shape + 0.25 * np.eye(40) for s in grid]
    marginal = np.array([stats.multivariate_normal.logpdf(y, cov=x) for x in covariances])
    density = marginal + stats.halfnorm.logpdf(grid, 0, 2)
    data = pd.DataFrame({"time": times, "y": y})
    fit = kermack.fit(built, data, method="nuts", seed=1)
    assert list(fit.estimates) == ["s"]
    assert_moments(fit, {"s": moments(grid, density)})
    # Ten steps on, by Kalman's formulas.
    gains = [np.linalg.solve(x, s**2 * times) for x, s in zip(covariances, grid, strict=True)]
    means, variances = np.array(
        [(k @ y, s**2 * (50 - k @ times)) for k, s in zip(gains, grid, strict=True)]
    ).T
    mean, sd = moments(means, density)
    ahead = fit.forecast([50], quantiles=None, draws=4000, seed=1)["expected_y"]
    assert (ahead.mean().item(), ahead.std().item()) == close(
        (mean, (sd**2 + special.softmax(density) @ variances) ** 0.5), abs=0.15
    )
    assert kermack.fit(built, data).estimates["s"].value == close(
        grid[(marginal + np.log(grid)).argmax()], 0.01
    )
    with pytest.raises(kermack.KermackError, match="no run is the deterministic one"):
        kermack.log_likelihood(built, data)


def test_a_model_at_equilibrium_is_calibrated_to_its_targets():
    built = model(
        "compartments S = 990, I = 10; parameters beta = 2, gamma = 1; S -> I @ beta * S * I / 1000; I -> S @ gamma * I",
        "start at equilibrium; target I at 3 ~ normal(400, 20); target R0 ~ normal(2, 0.2)",
        "estimate beta ~ lognormal(0.5, 0.5), gamma ~ lognormal(0, 0.2)",
    )
    beta, gamma = np.meshgrid(np.linspace(0.5, 4, 900), np.linspace(0.4, 2.2, 700))
    density = stats.norm.logpdf(1000 * (1 - gamma / beta).clip(0), 400, 20) + stats.norm.logpdf(
        beta / gamma, 2, 0.2
    )
    density += stats.lognorm.logpdf(beta, 0.5, scale=np.exp(0.5)) + stats.lognorm.logpdf(gamma, 0.2)
    fit = kermack.fit(built, method="nuts", seed=1)
    assert_moments(fit, {"beta": moments(beta, density), "R0": moments(beta / gamma, density)})


def test_prior_predictive_runs_need_no_data():
    built = model(
        "compartments X = 0; parameters m = 1, r = 1; inflow: -> X @ r; observe y ~ poisson(new(inflow))",
        "estimate m ~ gamma(9, 3), r ~ gamma(4, 4 / m)",
    )
    prior = kermack.fit(built, method="prior", seed=1)
    ahead = prior.forecast([7, 14], quantiles=None, draws=4000, seed=1)["y"]
    # E r = 3 and E r^2 = 1.25 E m^2 = 12.5.
    assert (ahead.mean().item(), ahead.var().item()) == close((21, 21 + 49 * 3.5), 0.1)
    with pytest.raises(kermack.KermackError, match="no prior to draw m from"):
        kermack.fit(
            model("compartments X = 1; parameters m = 1; observe y ~ poisson(m); estimate m"), method="prior"
        )


def test_a_prior_may_use_a_starting_value_that_follows_its_own_unknown():
    built = model("compartments S = 100 - I, I = 20; observe y ~ poisson(I); estimate I ~ uniform(0, S)")
    assert kermack.fit(built, COUNTS).estimates["I"].value == close(COUNTS["y"].mean(), 1e-5)


def test_a_posterior_is_the_same_on_any_threads_and_resumes_from_its_checkpoint(tmp_path):
    built = model(
        "compartments X = 50; parameters k = 0.1; X -> @ k * X; observe y ~ poisson(X); estimate k ~ lognormal(-2, 1), X"
    )
    one, two, resumed = (
        kermack.fit(built, COUNTS, method="nuts", **x).posterior
        for x in (
            {"seed": 1, "threads": 1},
            {"seed": 1, "threads": 2, "checkpoint": tmp_path / "c"},
            {"checkpoint": tmp_path / "c"},
        )
    )
    assert one.equals(two)
    assert one.equals(resumed)
    assert len(list(tmp_path.glob("c/chains-*/batch-*"))) > 3


@pytest.mark.parametrize(
    ("step", "first"),
    [
        ("s", 30),
        ("0.25", 0.01),
        *(pytest.param(*x, marks=pytest.mark.long) for x in [("s", 0.01), ("0.25", 30)]),
    ],
)
def test_a_walk_with_a_step_for_every_row_leaves_the_noise_its_share(step, first):
    built = model(
        f"variables x = 0; parameters s = 0.5, o = {first}; every 1: x = x + normal(0, {step}); observe y ~ normal(x, o)",
        "estimate s ~ halfnormal(1), o ~ halfnormal(1)",
    )
    random, times = np.random.default_rng(0), np.arange(1, 41)
    y = np.cumsum(random.normal(0, 0.25, 40)) + random.normal(0, 0.2, 40)
    values, axes = np.linalg.eigh(np.minimum.outer(times, times))
    s, o = np.meshgrid(np.geomspace(0.02, 1, 400) if step == "s" else [0.25], np.linspace(0.002, 0.8, 400))

    def log_density(s, o, prior=1):
        sd = np.sqrt(np.multiply.outer(s**2, values) + np.square(o)[..., None])
        return stats.norm.logpdf(y @ axes, 0, sd).sum(axis=-1) + np.log(s) - prior * (s**2 + o**2) / 2

    density, data = log_density(s, o), pd.DataFrame({"time": times, "y": y})
    with warnings.catch_warnings(action="ignore", category=kermack.KermackWarning):
        for method, prior in (("map", 1), ("mle", 0)):
            found = kermack.fit(built, data, method=method).model.values
            height = log_density(found["s"] if step == "s" else 0.25, found["o"], prior)
            assert height > log_density(s, o, prior).max() - 1e-3
        if first == 30:
            assert_moments(kermack.fit(built, data, method="nuts", seed=1), {"o": moments(o, density)})


def test_a_column_of_numbers_that_is_named_like_an_index_holds_its_labels():
    built = model(
        "index v = 1..3; compartments X = 1; parameters p[v] = 0.5; observe y[k] ~ binomial(data(n[k]), p[k]) for k in v; estimate p in 0..1"
    )
    fit = kermack.fit(built, pd.DataFrame({"time": 1, "v": [3, 1, 2], "y": [4, 9, 5], "n": [20, 10, 50]}))
    assert [x.value for x in fit.estimates.values()] == close([0.9, 0.1, 0.2], 1e-4)


def test_each_of_many_towns_is_brought_out_of_its_own_false_maximum():
    built = model(
        "index town = 1..10; compartments S[town] = 4995, I[town] = 5; parameters b[town] = 1, mu = 1, s = 1",
        "infection[k]: S[k] -> I[k] @ b[k] * S[k] * I[k] / 5000 for k in town; I[k] -> @ 0.2 * I[k] for k in town",
        "observe y[k] ~ negative_binomial(0.3 * new(infection[k]), 10) for k in town",
        "estimate mu ~ normal(0.3, 0.5), s ~ halfcauchy(1), b ~ normal(mu, s) in 0..inf",
    )
    truth, times = (
        built.with_values(b=[0.05, 0.1, 0.45, 0.3, 0.02, 0.25, 0.6, 0.15, 0.35, 0.08]),
        np.arange(0, 71, 7),
    )
    means = -0.3 * np.diff(kermack.simulate(truth, times).S.values, axis=0)
    counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + means))
    data = pd.DataFrame({"time": times[1:], **{f"y[{k + 1}]": x for k, x in enumerate(counts.T)}})
    with warnings.catch_warnings(action="ignore", category=kermack.KermackWarning):
        assert kermack.fit(built, data, method="map").log_likelihood > kermack.log_likelihood(truth, data)


def test_a_value_far_below_a_skewed_laws_mean_is_named():
    built = model("compartments X = 1; parameters m = 1000; observe y ~ negative_binomial(m, 10); estimate m")
    with pytest.warns(
        kermack.KermackWarning, match=r"row 3 of y is all but impossible under the fit \(0, where 1"
    ):
        kermack.fit(built, pd.DataFrame({"time": range(20), "y": [1500, 1400, 0, *[1450] * 17]}))


@pytest.mark.filterwarnings("ignore:the posterior of .* is far from normal")
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_what_the_data_fix_stays_put_however_its_priors_centre_moves(method):
    built = model(
        "index j = 1..6; compartments X = 1; parameters mu = 1, s = 1, b[j] = 1, y[j] = [0.05, 0.45, 0.1, 0.6, 0.3, 0.2]",
        "target b[k] ~ normal(y[k], 0.008) for k in j; estimate mu ~ normal(0.3, 0.5), s ~ halfcauchy(1), b ~ normal(mu, s) in 0..inf",
    )
    fit = kermack.fit(built, method=method, seed=1)
    assert (fit.estimates["b[2]"].lower, fit.estimates["b[2]"].upper) == close((0.4343, 0.4657), abs=0.002)
    assert fit.converged
