"""Columns of the data, weekdays, targets and the newer laws: in likelihoods, fits, forecasts and filters."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close

import kermack
from kermack.inference.likelihood.densities import log_density
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.views.text.model_clauses import clause_lines

SURVEY = "compartments X = 1\nparameters p = 0.3\nobserve positive ~ binomial(data(tested), p * X)\nestimate p in 0..1"
DECAY = "time day\ncompartments X = 1000, Y\nparameters g = 0.1\nloss: X -> Y @ g * X\n"
SIR = """compartments S = 999, I = 1, R
parameters beta = 0.5, gamma = 0.2
infection: S -> I @ beta * S * I / 1000
I -> R @ gamma * I
"""
WEEK = np.array([1.3, 1.2, 1.1, 1, 0.9, 0.5, 0.2])


@pytest.mark.parametrize(
    ("name", "y", "arguments", "exact"),
    [
        ("lognormal", 3.0, (1.0, 0.5), stats.lognorm.logpdf(3, 0.5, scale=np.e)),
        ("student_t", -40.0, (0.7, 1.0, 2.0), stats.t.logpdf(-40, 0.7, 1, 2)),
        ("beta_binomial", 3.0, (20.0, 0.2, 4.0), stats.betabinom.logpmf(3, 20, 0.8, 3.2)),
        ("beta_binomial", 20.0, (20.0, 1.0, 4.0), 0.0),
        ("beta_binomial", 1.0, (20.0, 0.0, 4.0), -np.inf),
        ("rounded_normal", 0.0, (2.0, 3.0), stats.norm.logcdf(0.5, 2, 3)),
        ("rounded_normal", 900.0, (2.0, 3.0), float(mpmath.log(mpmath.ncdf(-897.5 / 3) - mpmath.ncdf(-898.5 / 3)))),
        ("rounded_normal", 0.0, (0.0, 0.0), 0.0),
        ("rounded_normal", 4.0, (3.7, 0.0), 0.0),
        ("rounded_normal", 3.0, (3.7, 0.0), -np.inf),
    ],
)  # fmt: skip
def test_densities(name, y, arguments, exact):
    assert log_density(OBSERVATION_LAWS[name], np.array(y), *map(np.array, arguments)) == close(
        exact, 1e-12, abs=1e-14
    )


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.2), (-2, 3.9), (1, 4), (500.4, 0.3), (500.4, 20)])
def test_the_moments_of_a_rounded_normal(mean, sd):
    y = np.arange(1000.0)
    chances = np.diff(stats.norm.cdf(y + 0.5, mean, sd), prepend=0)
    exact = [chances @ y, chances @ (y - chances @ y) ** 2]
    assert list(OBSERVATION_LAWS["rounded_normal"].moments(np.array(mean), np.array(sd))) == close(
        exact, 1e-6
    )


@pytest.mark.parametrize("method", [{}, {"method": "ssa", "particles": 20}])
def test_a_column_is_read_with_its_series(method):
    data = pd.DataFrame(
        {"time": [1, 1, 2, 3, 4], "positive": [3, 5, 9, None, 2], "Tests": [10, 20, 25, 7, None]}
    )
    with pytest.warns(kermack.KermackWarning, match="row 5 of positive .* tested is blank"):
        found = kermack.log_likelihood(
            kermack.parse(SURVEY), data, columns={"tested": "Tests"}, replicates=True, **method
        )
    assert found == close(stats.binom.logpmf([3, 5, 9], [10, 20, 25], 0.3).sum())


def test_running_totals_of_a_column_span_the_same_rows_as_their_series():
    data = pd.DataFrame({"time": range(5), "positive": [0, 3, None, 10, 12], "tested": [0, 10, 22, 30, 41]})
    found = kermack.log_likelihood(kermack.parse(SURVEY), data, cumulative=True)
    assert found == close(stats.binom.logpmf([3, 7, 2], [10, 20, 11], 0.3).sum())


def test_columns_by_group_and_added_up():
    grouped = kermack.parse(
        "index age = young, old\ncompartments X = 1\nobserve positive[a] ~ binomial(data(tested[a]), 0.3) for a in age"
    )
    data = pd.DataFrame(
        {"time": [1, 1, 2, 2], "age": ["young", "old"] * 2, "positive": [1, 2, 3, 4], "tested": [5, 7, 9, 11]}
    )
    assert kermack.log_likelihood(grouped, data) == close(
        stats.binom.logpmf([1, 2, 3, 4], [5, 7, 9, 11], 0.3).sum()
    )
    added = kermack.log_likelihood(kermack.parse(SURVEY), data, add=True)
    assert added == close(stats.binom.logpmf([3, 7], [12, 20], 0.3).sum())
    with pytest.raises(kermack.KermackError, match="would both be read"):
        kermack.log_likelihood(grouped, data.drop(columns="tested"))


def test_a_forecast_takes_its_columns_or_holds_the_last():
    data = pd.DataFrame({"time": [1, 2, 3], "positive": [3000, 6000, None], "tested": [10_000, 20_000, 5000]})
    fit = kermack.fit(kermack.parse(SURVEY), data, starts=1)

    def expected(**given):
        return fit.forecast([3, 4], quantiles=[0.5], seed=1, **given)["expected_positive"].values[0]

    assert expected(data={"tested": [100, 1000]}) == close([30, 300], 0.01)
    with pytest.warns(kermack.KermackWarning, match="last value of tested .5000"):
        assert expected() == close([1500, 1500], 0.01)
    with pytest.raises(kermack.KermackError, match="one for each of the 2 times"):
        expected(data={"tested": [1, 2, 3]})


def test_weekdays_follow_the_calendar_into_a_forecast():
    model = kermack.parse(
        f"{DECAY}observe y ~ normal(weekday({WEEK.tolist()}) * new(loss), 0.01)\nestimate g in 0..1"
    )
    dates = pd.date_range("2024-02-22", periods=20)
    means = WEEK[dates.day_of_week] * -np.diff(1000 * np.exp(-0.1 * np.arange(21)))
    data = pd.DataFrame({"date": dates, "y": means})[:12].drop(4)
    assert kermack.log_likelihood(model, data) == close(11 * stats.norm.logpdf(0, 0, 0.01), 1e-6)
    ahead = kermack.fit(model, data, starts=1).forecast(np.arange(13, 21), quantiles=[0.5], seed=1)
    assert ahead["expected_y"].values[0] == close(means[12:], 1e-3)
    for wrong, message in (
        (data[::7].assign(date=dates[:14:7]), "covers 7 days"),
        (pd.DataFrame({"time": [1, 2], "y": 1}), "have none"),
    ):
        with pytest.raises(kermack.KermackError, match=message):
            kermack.log_likelihood(model, wrong)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("lognormal(X, 1)", "row 2 of y is 0, but a lognormal"),
        ("beta_binomial(data(n), 0.5, 2)", "row 3 of y is 9, but its n is only 5"),
    ],
)
def test_a_value_that_its_law_cannot_give_is_named(law, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.log_likelihood(
            kermack.parse(f"compartments X = 1\nobserve y ~ {law}"),
            pd.DataFrame({"time": [1, 2, 3], "y": [1, 0, 9], "n": 5}),
        )


def test_targets_are_terms_with_or_without_data():
    text = f"""{DECAY}target X at 10 ~ normal(400, 50), new(loss) at 5 ~ lognormal(4, 1), 1 / g ~ gamma(9, 1)
target total(loss, after = fixed(2)) at 12 ~ student_t(3, 600, 1000 * g)
"""
    left = 1000 * np.exp(-0.1 * np.arange(11))
    exact = stats.norm.logpdf(left[10], 400, 50) + stats.lognorm.logpdf(left[4] - left[5], 1, scale=np.exp(4))
    exact += stats.gamma.logpdf(10, 9) + stats.t.logpdf(1000 - left[10], 3, 600, 100)
    assert kermack.log_likelihood(kermack.parse(text)) == close(exact, 1e-8)
    both = kermack.log_likelihood(
        kermack.parse(text + "observe y ~ poisson(X)"), pd.DataFrame({"time": [3], "y": [700]})
    )
    assert both == close(exact + stats.poisson.logpmf(700, left[3]), 1e-8)
    with pytest.raises(kermack.KermackError, match="needs the run at t = -0.5"):
        kermack.log_likelihood(kermack.parse(f"{DECAY}target new(loss) at 0.5 ~ normal(1, 1)"))


def test_a_target_for_r0():
    model = kermack.parse(f"{SIR}target R0 ~ normal(2, 0.1)\nestimate beta in 0..3")
    exact = stats.norm.logpdf(2.5, 2, 0.1)
    assert kermack.log_likelihood(model) == close(exact, 1e-8)
    assert kermack.log_likelihood(model, method="ssa", particles=20) == close(exact, 1e-8)
    fit = kermack.fit(model, starts=2)
    beta = fit.estimates["beta"]
    assert [beta.lower, beta.value, beta.upper] == close(
        0.2 * stats.norm.ppf([0.025, 0.5, 0.975], 2, 0.1), 1e-3
    )
    with pytest.raises(kermack.KermackError, match=r"fit\.trajectories"):
        fit.forecast()
    with pytest.raises(kermack.KermackError, match="needs R0"):
        kermack.log_likelihood(kermack.parse(f"{DECAY}target R0 ~ normal(2, 1)"))


@pytest.mark.parametrize(
    "count",
    [
        "new(loss, after = gamma(mean = 2, sd = 3))",
        "new(loss, after = lognormal(mean = 3, sd = 1)) * weekday([1, 2, 3, 4, 5, 6, 7])",
        "total(loss, after = erlang(2, 3))",
        "new(loss, after = fixed(1.5)) + new(loss)",
    ],
)
def test_the_filter_reports_what_the_deterministic_model_does_in_a_large_population(count):
    """Each of the 30 values is one sd from the mean, so an error of 0.1% in all would move the sum by 0.3."""
    from kermack.inference.data.observed import observed
    from kermack.inference.likelihood.ode_likelihood import exact_terms

    model = kermack.parse(f"{DECAY}observe y ~ lognormal(log({count}), 0.1)").with_values(X=1e12)
    data = pd.DataFrame({"date": pd.date_range("2024-01-04", periods=30), "y": 1.0})
    data["y"] = np.exp(
        exact_terms(model, observed(model, data, start="2024-01-01").series, {})[1][0][0] + 0.1
    )
    filtered = kermack.log_likelihood(
        model, data, start="2024-01-01", method="binomial", particles=64, seed=1
    )
    assert filtered == close(kermack.log_likelihood(model, data, start="2024-01-01"), abs=0.1)


def test_the_filter_is_exact_for_a_fixed_delay_and_a_target():
    """Arrivals are Poisson, so those that are reported are too."""
    model = kermack.parse(
        "compartments X\narrival: -> X @ 4\nobserve y ~ binomial(new(arrival, after = fixed(1.5)), 0.5)\n"
        "target new(arrival) at 7 ~ normal(3, 2)"
    )
    data, k = pd.DataFrame({"time": [1, 2, 3, 4, 5], "y": [0, 1, 3, 0, 2]}), np.arange(40)
    exact = stats.poisson.logpmf(data["y"], [0, 1, 2, 2, 2]).sum() + np.log(
        stats.poisson.pmf(k, 4) @ stats.norm.pdf(k, 3, 2)
    )
    assert kermack.log_likelihood(model, data, method="ssa", particles=40_000, seed=1) == close(
        exact, abs=0.06
    )


def test_clauses_and_lint_know_priors_and_targets():
    model = kermack.parse(f"""{SIR}parameters a = 0.5, b = 0.5, s = 1, when_seen = 9, d = 2
observe y ~ poisson(a * b * new(infection, after = fixed(d)))
target R0 ~ normal(2, 0.1), I at when_seen ~ normal(5, 1)
estimate beta in 0..1 ~ halfnormal(s), a, b ~ dirichlet(2)""")
    assert kermack.check(model) == []
    assert list(clause_lines(model.structure))[1:] == [
        "target R0 ~ normal(2, 0.1)",
        "target I at when_seen ~ normal(5, 1)",
        "estimate beta in 0..1 ~ halfnormal(s)",
        "estimate a, b ~ dirichlet(2, 2)",
    ]


def test_targets_that_conflict_are_named():
    model = kermack.parse(
        f"{DECAY}target g ~ normal(0.2, 0.001), X at 10 ~ normal(500, 50)\nestimate g in 0..1"
    )
    with pytest.warns(kermack.KermackWarning, match=r"misses X at 10 .13\d.*against 500"):
        kermack.fit(model, starts=1)
