import json
import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint
from support import SHARED, SIR, close, model

import kermack
from kermack.inference.mcmc.diagnostics import effective_size, r_hat

needs_data = pytest.mark.skipif(not SHARED.exists(), reason=f"{SHARED} is absent")
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
ARRIVALS = "compartments X = 0; parameters a = 1, twice = 2 * a; arrival: -> X @ a; observe y ~ poisson(new(arrival))"
COUNTS = pd.DataFrame({"time": [1, 2, 3, 4], "y": [3, 5, 2, 6]})


def sir(beta, gamma, times, start=(762, 1)):
    size = sum(start)
    return odeint(
        lambda y, _: [-beta * y[0] * y[1] / size, beta * y[0] * y[1] / size - gamma * y[1]],
        start,
        times,
        rtol=1e-11,
        atol=1e-11,
    )


@pytest.fixture(scope="module")
def school():
    return kermack.fit(kermack.load("boarding-school"))


def test_the_boarding_school_has_the_least_squares_estimates(school):
    assert (school.estimates["beta"].value, school.estimates["gamma"].value) == (
        close(1.6692, abs=5e-5),
        close(0.44345, abs=5e-6),
    )
    assert school.aic == close(
        6
        - 2
        * stats.norm.logpdf(
            IN_BED, sir(1.6692, 0.44345, range(15))[1:, 1], school.estimates["sd"].value
        ).sum()
    )


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("beta", lambda x, free: (x, free)),
        ("R0", lambda x, free: (x * free, free)),
        ("growth_rate", lambda x, free: (x + free, free)),
    ],
)
def test_an_interval_ends_where_scipys_profile_falls_by_the_chi_squared_quantile(school, name, rates):
    def profile(x):
        squares = optimize.minimize_scalar(
            lambda free: ((sir(*rates(x, free), range(15))[1:, 1] - IN_BED) ** 2).sum(), (0.4, 0.5)
        ).fun
        return -7 * math.log(squares)

    found = (school.estimates | school.derived)[name]
    assert [2 * (profile(found.value) - profile(end)) for end in (found.lower, found.upper)] == close(
        [3.8415] * 2, abs=0.01
    )


def test_a_missing_week_does_not_lengthen_the_next():
    weekly = model(SIR, "observe cases ~ poisson(new(infection)); estimate beta in 0..2").with_values(
        beta=0.8
    )
    data = pd.DataFrame({"time": [7, 14, 21, 28], "cases": [4.555, None, 65.333, 182.015]})
    for rows in (data, data.dropna()):
        assert kermack.fit(weekly, rows).estimates["beta"].value == close(0.3, rel=1e-4)


@pytest.mark.parametrize("seen", ["I", "new(infection)"])
def test_exponential_growth_determines_only_the_growth_rate(seen):
    early = model(
        SIR.replace("999", "1e9").replace("I = 1", "I = 100"),
        f"parameters rho = 1; observe y ~ poisson(rho * {seen}); estimate beta in 0..10, gamma in 0..5",
        "estimate rho in 0..1" * (seen != "I"),
    )
    data = pd.DataFrame(
        {
            "time": np.arange(1, 13),
            "y": np.round((100 if seen == "I" else 20) * np.exp(0.2 * np.arange(1, 13))),
        }
    )
    with pytest.warns(
        kermack.KermackWarning, match="R0 are not determined.*Only the growth rate is determined"
    ):
        fit = kermack.fit(early, data)
    assert fit.derived["growth_rate"].lower < 0.2 < fit.derived["growth_rate"].upper < 0.225
    assert not fit.derived["R0"].determined


def test_an_estimate_on_its_bound_is_said_to_be():
    with pytest.warns(kermack.KermackWarning, match="a sits on its bound, 3"):
        fit = kermack.fit(model(ARRIVALS, "estimate a in 0..3"), COUNTS)
    lower = optimize.brentq(lambda a: 16 * math.log(3 / a) - 4 * (3 - a) - 3.8415 / 2, 1, 3)
    assert (fit.estimates["a"].value, fit.estimates["a"].upper, fit.estimates["a"].at_bound) == (3, 3, True)
    assert (fit.estimates["a"].lower, fit.derived["twice"].lower) == close((lower, 2 * lower), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "truth"),
    [
        ("estimate I in 0..100", {"I": 7}),
        ("parameters day = 20; at day: beta = beta / 3; estimate day in 5..40", {"day": 27.5}),
        ("parameters lead = 1; run -lead to 90; estimate lead in 0..30", {"lead": 11}),
        ("parameters T = 30; R -> S after fixed(T); estimate T in 5..60", {"T": 21}),
        ("variables x = 0; x' = 0; R -> S @ 0.02 * exp(x) * R; estimate x in -3..3", {"x": -1}),
    ],
)
def test_starting_values_times_and_delays_are_recovered(change, truth):
    text = model(SIR, "observe y ~ normal(I, 1); estimate beta in 0..1", change)
    times = np.arange(3, 90, 3)
    data = pd.DataFrame({"time": times, "y": kermack.simulate(text.with_values(truth), times).I.values})
    fit = kermack.fit(text.with_values(beta=0.5), data, starts=4)
    assert {name: x.value for name, x in fit.estimates.items()} == close({"beta": 0.3, **truth}, rel=1e-4)
    assert fit.derived["R0"].lower < 3 < fit.derived["R0"].upper < 3.1


@pytest.mark.long
def test_intervals_cover_the_truth_at_their_stated_rate():
    text = model(
        SIR.replace("999", "4990").replace("I = 1", "I = 10"),
        "parameters rho = 0.4; observe y ~ poisson(rho * new(infection)); estimate beta in 0..2, gamma in 0.01..1",
    )
    times, truth = np.arange(0, 91, 3), {"beta": 0.3, "gamma": 0.1, "R0": 3}
    means, covered = -0.4 * np.diff(sir(0.3, 0.1, times, (4990, 10))[:, 0]), []
    for counts in np.random.default_rng(1).poisson(means, (200, 30)):
        with warnings.catch_warnings(action="ignore", category=kermack.KermackWarning):
            fit = kermack.fit(text, pd.DataFrame({"time": times[1:], "y": counts}), starts=1)
        covered.append(
            [
                x.lower < truth[name] < x.upper
                for name, x in (fit.estimates | fit.derived).items()
                if name in truth
            ]
        )
    assert np.mean(covered, axis=0) == close([0.95] * 3, abs=3 * math.sqrt(0.95 * 0.05 / 200))


def test_a_conjugate_posterior_and_its_forecast():
    fit = kermack.fit(model(ARRIVALS, "estimate a ~ gamma(2, 1)"), COUNTS, method="mcmc", seed=1)
    found, exact = fit.estimates["a"], stats.gamma(18, scale=1 / 5)
    assert exact.cdf([found.lower, found.value, found.upper]) == close(
        [0.025, 0.5, 0.975], abs=4 * math.sqrt(0.25 / found.ess)
    )
    assert fit.derived["twice"].upper == close(2 * found.upper)
    reports = fit.forecast([5], quantiles=None, draws=20_000, seed=1)["y"].values
    # The predictive law is negative binomial, and wider than Poisson by the uncertainty of the rate.
    assert (reports.mean(), reports.var()) == close((3.6, 3.6 * 1.2), rel=0.04)
    halved = fit.forecast([4, 5], scenario={"a": "a / 2"}, seed=1)["expected_y"].sel(quantile=0.5).values
    assert halved[1] == close(halved[0] / 2)
    arviz = pytest.importorskip("arviz")
    assert float(arviz.rhat(fit.to_arviz())["a"]) == close(found.r_hat)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_diagnostics_are_those_of_arviz(shift):
    arviz = pytest.importorskip("arviz")
    chains = np.random.default_rng(1).normal(size=(4, 1000))
    for k in range(1, 1000):
        chains[:, k] += 0.7 * chains[:, k - 1]
    chains[0] += shift
    assert (r_hat(chains), effective_size(chains)) == (
        close(float(arviz.rhat(chains))),
        close(float(arviz.ess(chains)), rel=0.02),
    )


def test_short_chains_and_a_poor_distribution_are_warned_of():
    with pytest.warns(kermack.KermackWarning, match="have not converged"):
        kermack.fit(
            model(ARRIVALS, "estimate a in 0..20"),
            COUNTS,
            method="mcmc",
            chains=2,
            draws=20,
            warmup=1,
            seed=1,
        )
    with pytest.warns(kermack.KermackWarning, match="intervals are too narrow"):
        kermack.fit(
            model(ARRIVALS, "estimate a"),
            pd.DataFrame({"time": range(1, 9), "y": [3, 90, 10, 200, 0, 50, 7, 120]}),
        )


EBOLA = """
time day; compartments S = 999_999, E = 0, I = 1, R = 0; parameters beta0 = 0.3, k = 0, f = 0.5, lead = 0
infection: S -> E @ beta0 * exp(-k * (t + lead)) * S * I / (S + E + I + R); onset: E -> I @ E / 5.3
recovery: I -> R @ (1 - f) * I / 5.61; death: I -> @ f * I / 5.61; run -lead to 300
observe cases ~ poisson(mean = 1 + total(onset)), deaths ~ poisson(mean = total(death)); estimate beta0 in 0..2, f in 0..1
"""


@needs_data
@pytest.mark.parametrize(
    ("country", "unknown", "start", "published", "likelihood"),
    [
        ("Guinea", "k in 0..0.1", "2013-12-02", 1.51, -478.31),
        ("SierraLeone", "k in 0..0.1, lead in 0..200", None, 2.53, -276.39),
        ("Liberia", "lead in 0..200", None, 1.59, -190.26),
    ],
)
def test_ebola_has_its_published_reproduction_numbers(country, unknown, start, published, likelihood):
    columns = {"cases": f"{country}_Cases", "deaths": f"{country}_Death"}
    with warnings.catch_warnings(action="ignore", category=kermack.KermackWarning):
        fit = kermack.fit(
            model(EBOLA, f"estimate {unknown}"),
            SHARED / "data" / "ebola_west_africa_2014.csv",
            columns=columns,
            start=start,
            starts=3,
        )
    assert fit.derived["R0"].value == close(published, abs=0.02)
    assert fit.log_likelihood > likelihood - 0.01
    beta0, k, f, lead = (fit.model.values[name] for name in ("beta0", "k", "f", "lead"))

    def field(y, t):
        infection = beta0 * math.exp(-k * t) * y[0] * y[2] / y[:4].sum()
        return [
            -infection,
            infection - y[1] / 5.3,
            y[1] / 5.3 - y[2] / 5.61,
            (1 - f) * y[2] / 5.61,
            y[1] / 5.3,
            f * y[2] / 5.61,
        ]

    rows = pd.read_csv(SHARED / "data" / "ebola_west_africa_2014.csv", parse_dates=["Date"]).dropna(
        subset=list(columns.values()), how="all"
    )
    days = (rows["Date"] - pd.Timestamp(start or rows["Date"].iloc[0])).dt.days + lead
    means = odeint(field, [999_999, 0, 1, 0, 1, 0], [0, *days], rtol=1e-10, atol=1e-10)[1:, 4:]
    assert fit.log_likelihood == close(np.nansum(stats.poisson.logpmf(rows[list(columns.values())], means)))


@needs_data
def test_the_niamey_fit_accounts_for_the_outbreak():
    fit = kermack.fit(
        kermack.load("measles-niamey"),
        SHARED / "data" / "niamey_measles_weekly.csv",
        time="absweek",
        columns={"cases": "tot_cases"},
    )
    bands = fit.forecast(fit.data["time"], seed=1)["cases"]
    assert ((bands[0].values <= fit.data["cases"]) & (fit.data["cases"] <= bands[-1].values)).mean() > 0.85
    assert all(x.determined for x in fit.estimates.values())


def test_the_command_writes_a_report_a_forecast_and_a_model_that_others_take(command, tab):
    done = command("fit", "boarding-school", "--scenario", "gamma=2*gamma", "-o", "out")
    assert "R0 = 3.764 (95% interval" in done.out
    assert json.loads(command("analyze", "out/fitted.epi", "--json").out)["R0"] == close(
        1.6692 / 0.44345, rel=1e-4
    )
    assert list(pd.read_csv("out/forecast.csv")["time"]) == [15, 16, 17, 18, 19, 20]
    tab.goto(Path("out/report.html").absolute().as_uri())
    assert tab.eval_on_selector_all("img", "all => all.map(x => x.naturalHeight > 50)") == [True] * 5
    assert [url for url in tab.asked if not url.startswith("data:")] == [tab.url]
