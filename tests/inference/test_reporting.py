"""What each row of the data covers: calendar periods, a schedule for each series, and replicates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, model

import kermack

INPUTS = Path(__file__).parent / "inputs"
STREAM = "compartments X = 0; parameters a = 100; arrival: -> X @ a; estimate a in 0..100000"
CASES = "observe cases ~ poisson(new(arrival))"
BOTH = f"time day; {STREAM}; {CASES}; observe deaths ~ poisson(0.1 * new(arrival))"


def perfect(counts):
    """The log-likelihood of counts that equal their means."""
    counts = np.asarray(counts, dtype=float)
    return stats.poisson.logpmf(counts[~np.isnan(counts)], counts[~np.isnan(counts)]).sum()


def days_in(periods):
    return np.asarray(((periods + 1).start_time - periods.start_time).days)


def expected(ahead, name="cases"):
    return ahead[f"expected_{name}"].sel(quantile=0.5).values


def test_february_expects_2800():
    fit = kermack.fit(kermack.load(INPUTS / "arrivals.epi"), INPUTS / "months.csv")
    assert (fit.estimates["a"].value, fit.log_likelihood) == (close(100), close(-59.146, abs=5e-4))
    ahead = fit.forecast(seed=1)
    assert expected(ahead) == close([3100, 2800, 3100, 3000], rel=1e-3)
    assert list(ahead["date"].values) == list(pd.date_range("2022-01-01", periods=4, freq="MS"))
    assert "Each value of cases covers the days of its own month." in fit.notes
    assert kermack.log_likelihood(fit.model, fit.data) == close(fit.log_likelihood)


@pytest.mark.parametrize("start", [None, "2018-12-15"])
@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7), ("month", 30.4375), ("year", 365.25)])
@pytest.mark.parametrize("length", ["M", "Q", "Y"])
@pytest.mark.parametrize("dating", ["name", "first", "last"])
def test_a_period_covers_its_own_days_however_it_is_dated(dating, length, unit, days, start):
    if (dating, length, unit) == ("name", "Y", "year"):
        start = "2018-12-15"  # or else the year itself is the model's time
    periods = pd.period_range("2019-02" if length == "M" else "2020-01", periods=17, freq=length)
    known, coming = periods[:12].delete(4), periods[12:]
    labels = {
        "name": lambda x: x.astype(str),
        "first": lambda x: x.start_time,
        "last": lambda x: x.end_time.normalize(),
    }
    title = {"M": "month", "Q": "quarter", "Y": "year"}[length] if dating == "name" else "date"
    data = pd.DataFrame({title: labels[dating](known), "cases": 100 * days_in(known)})
    fit = kermack.fit(model(f"time {unit}", STREAM, CASES), data, start=start, starts=1)
    assert (fit.estimates["a"].value, fit.log_likelihood) == close((100 * days, perfect(data["cases"])))
    counts = expected(fit.forecast(seed=1))
    assert counts / counts[0] == close((days_in(coming) / days_in(coming)[0])[: len(counts)])
    assert counts[0] == close(100 * days_in(coming)[0], rel=2e-3)
    dates = labels["last" if dating == "last" else "first"](coming)
    assert list(fit.forecast(seed=1)["date"].values) == list(dates[: len(counts)])


def test_months_are_where_the_calendar_puts_them():
    data = pd.DataFrame({"month": ["2020-02", "2020-03", "2020-05"], "cases": [400, 1400, 3300]})
    rising = model("time day; compartments X; arrival: -> X @ t", CASES)
    for start, lead in ((None, 0), ("2020-01-22", 10)):
        means = ((np.array([29, 60, 121]) + lead) ** 2 - (np.array([0, 29, 90]) + lead) ** 2) / 2
        found = kermack.log_likelihood(rising, data, start=start)
        assert found == close(stats.poisson.logpmf(data["cases"], means).sum())


def test_where_the_time_is_the_year_every_year_lasts_one():
    data = pd.DataFrame({"year": [2019, 2020, 2021, 2023], "cases": 50_000})
    fit = kermack.fit(model("time year; run 2019 to 2027", STREAM, CASES), data)
    assert (fit.estimates["a"].value, fit.log_likelihood) == close((50_000, perfect(data["cases"])))
    ahead = fit.forecast(seed=1)
    assert expected(ahead) == close([50_000] * 3, rel=1e-3)
    assert list(ahead["date"].values) == list(pd.date_range("2024", periods=3, freq="YS"))


def test_one_month_is_enough():
    data = pd.DataFrame({"month": ["2024-02"], "cases": [2900]})
    fit = kermack.fit(model("time day", STREAM, CASES), data)
    assert fit.estimates["a"].value == close(100)
    assert expected(fit.forecast(seed=1)) == close([3100], rel=3e-3)


def test_particles_give_each_month_its_days():
    """Each month's arrivals are Poisson, and each is reported with a chance of a half."""
    months = pd.period_range("2021-01", periods=6, freq="M")
    data = pd.DataFrame({"month": months.astype(str), "cases": 50 * days_in(months)})
    halved = model("time day", STREAM, "observe cases ~ binomial(new(arrival), 0.5)")
    found = kermack.log_likelihood(halved, data, method="binomial", dt=5, particles=4000, seed=1)
    assert found == close(perfect(data["cases"]), abs=0.15)
    with pytest.warns(kermack.KermackWarning, match="not converged"):
        fit = kermack.fit(halved, data, method="binomial", dt=31, particles=64, draws=40, warmup=25, seed=1)
    with pytest.warns(kermack.KermackWarning, match="not converged"):
        ahead = fit.forecast([396, 424], quantiles=None, draws=500, seed=1)["expected_cases"].mean("draw")
    assert ahead.values == close([1550, 1400], rel=0.02)


def test_weekly_deaths_beside_daily_cases():
    weekly = kermack.load(INPUTS / "weekly_deaths.epi")
    for interval in (None, {"deaths": 7}, "previous"):
        fit = kermack.fit(weekly, interval=interval)
        assert (fit.estimates["ifr"].value, fit.estimates["beta"].value) == close((0.1, 0.5), rel=5e-3)
    fit = kermack.fit(weekly)
    assert fit.notes[:2] == ["Each value of cases covers 1 day.", "Each value of deaths covers 7 days."]
    ahead, run = fit.forecast([49], seed=1), kermack.simulate(fit.model, [42, 49])
    assert expected(ahead, "deaths") == close(0.1 * np.diff(run.R), rel=0.02)
    assert (ahead["cases"].interval, ahead["deaths"].interval) == (1, 7)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("weeks", [[7, 14], [7, 14, 21], [7, 14, 28, 35]])
def test_a_series_keeps_its_own_schedule(weeks, dated):
    days = np.arange(1, weeks[-1] + 3)
    clock = {"date": pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D")} if dated else {"time": days}
    data = pd.DataFrame({**clock, "cases": 100, "deaths": np.where(np.isin(days, weeks), 70, np.nan)})
    assert kermack.log_likelihood(model(BOTH), data) == close(perfect(data[["cases", "deaths"]]))


@pytest.mark.parametrize(
    ("days", "interval"),
    [([7, 14, 21, 28], None), ([7, 14, 21, 28], {"deaths": 7}), ([3, 4, 9, 10, 20, 21], None)],
)
def test_a_difference_covers_the_time_since_the_total_before(days, interval):
    times = np.arange(1, 29)
    totals = np.where(np.isin(times, days), 10 * times, np.nan)
    data = pd.DataFrame({"time": times, "cases": 100 * times, "deaths": totals})
    found = kermack.log_likelihood(model(BOTH), data, cumulative=True, interval=interval)
    assert found == close(perfect([100] * 27) + perfect(10 * np.diff(days)))


def test_a_total_that_falls_across_blank_rows_is_named():
    data = pd.DataFrame({"time": range(6), "cases": [0, 100, None, 90, None, 290]})
    with pytest.warns(kermack.KermackWarning) as caught:
        assert kermack.log_likelihood(model(STREAM, CASES), data, cumulative=True) == close(
            perfect([100, 200])
        )
    assert "difference of cases at row 4 is left out" in str(caught[-1].message)


def test_differences_that_were_taken_earlier_cover_one_row():
    times = np.arange(1, 29)
    totals = np.where(np.isin(times, [3, 4, 9, 10, 20, 21]), 100 * times, np.nan)
    data = kermack.read_data(pd.DataFrame({"time": times, "cases": totals}), cumulative=True)
    assert kermack.log_likelihood(model(STREAM, CASES), data) == close(perfect([100] * 3))


def test_monthly_deaths_beside_daily_cases():
    dates = pd.date_range("2020-01-01", "2020-04-30")
    deaths = np.where(dates.is_month_end, 10 * dates.day, np.nan)
    data = pd.DataFrame({"date": dates, "cases": 100, "deaths": deaths})
    fit = kermack.fit(model(BOTH), data, starts=1)
    assert fit.log_likelihood == close(perfect(data[["cases", "deaths"]]))
    assert expected(fit.forecast([152, 182, 425], seed=1), "deaths") == close([310, 300, 280], rel=2e-3)


def test_a_survey_between_the_rows_does_not_shorten_them():
    data = pd.DataFrame(
        {"time": [7, 10, 14, 21], "cases": [700, None, 700, 700], "all": [None, 1000, None, None]}
    )
    found = kermack.log_likelihood(model(STREAM, CASES, "observe all ~ poisson(X)"), data)
    assert found == close(perfect(data[["cases", "all"]]))


def test_an_interval_is_given_by_series_or_by_element():
    groups = model("index age = young, old", STREAM, "observe cases[a] ~ poisson(new(arrival)) for a in age")
    data = pd.DataFrame({"time": [7, 14], "cases[young]": 200, "cases[old]": 300})
    found = kermack.log_likelihood(groups, data, interval={"cases[old]": 3, "cases": 2})
    assert found == close(perfect([200, 200, 300, 300]))


@pytest.mark.parametrize(
    ("interval", "message"),
    [({"death": 7}, "Did you mean 'deaths'"), ({"deaths": 0}, "positive"), ("weekly", "or 'previous'")],
)
def test_a_bad_interval_is_named(interval, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.log_likelihood(kermack.load(INPUTS / "weekly_deaths.epi"), interval=interval)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([*range(1, 15), 21, 28, 35], "from t = 14, .* 7 intervals apart"),
        ([3, 4, 9, 11, 20], "no even schedule"),
    ],
)
def test_a_doubtful_schedule_is_warned_of(times, message):
    days = np.arange(1, times[-1] + 1)
    data = pd.DataFrame({"time": days, "cases": np.where(np.isin(days, times), 100, np.nan)})
    with pytest.warns(kermack.KermackWarning, match=message):
        assert kermack.log_likelihood(model(STREAM, CASES), data) == close(perfect(data["cases"]))


@pytest.mark.parametrize("interval", [5, None, "previous"])
def test_replicates_are_a_term_each(interval):
    arrivals, counts = kermack.load(INPUTS / "arrivals.epi"), [41, 47, 180, 200, 700, 740]
    given = {"data": INPUTS / "replicates.csv", "interval": interval, "replicates": True}
    assert kermack.log_likelihood(arrivals, **given) == close(stats.poisson.logpmf(counts, 250).sum())
    with pytest.warns(kermack.KermackWarning, match="too narrow"):
        fit = kermack.fit(arrivals, **given)
    with pytest.warns(kermack.KermackWarning, match="too narrow"):
        ahead = fit.forecast(seed=1)
    assert (fit.estimates["a"].value, fit.observed.count) == (close(np.mean(counts) / 5), 6)
    assert list(ahead["time"]) == [20]
    assert json.loads(json.dumps(fit.to_dict()))["settings"]["replicates"]
    with pytest.raises(kermack.KermackError, match="replicates"):
        kermack.fit(arrivals, INPUTS / "replicates.csv")


def test_replicates_see_the_same_particles():
    data = pd.DataFrame({"time": [1, 1, 2, 2, 2], "cases": [3, 5, 4, 4, 6]})
    hidden = np.arange(60)
    exact = sum(
        np.log(stats.poisson.pmf(hidden, 4) @ stats.poisson.pmf(seen.values[:, None], hidden).prod(axis=0))
        for _, seen in data.groupby("time")["cases"]
    )
    subject = model(STREAM, CASES).with_values(a=4)
    found = kermack.log_likelihood(subject, data, method="binomial", dt=1, replicates=True, seed=1)
    assert found == close(exact, abs=0.05)


MONTHLY = "time year\nvariables X = 0\nevery 1/12{}: X = X + 1\nobserve y ~ normal(X, 1)\nrun 1932 to 1960"
STEPS = np.arange(1, 25)


@pytest.mark.parametrize("digits", [2, 3, 6, 11])
@pytest.mark.parametrize("cut", [np.round, np.floor])
def test_rounded_times_fall_on_their_events(digits, cut):
    data = pd.DataFrame({"time": cut((1932 + STEPS / 12) * 10**digits) / 10**digits, "y": STEPS})
    for options in ({}, {"method": "binomial", "dt": 1 / 12, "particles": 10}):
        found = kermack.log_likelihood(kermack.parse(MONTHLY.format("")), data, **options)
        assert found == close(24 * stats.norm.logpdf(0))


def test_forecasts_from_rounded_times_fall_on_their_events():
    text = MONTHLY.format("").replace("X + 1", "X + a") + "\nparameters a = 2\nestimate a"
    fit = kermack.fit(kermack.parse(text), pd.DataFrame({"time": (1932 + STEPS / 12).round(4), "y": STEPS}))
    path = fit.trajectories("X", times=fit.forecast(seed=1)["time"].values)
    assert np.diff(path["X"].sel(quantile=0.5)) == pytest.approx(1, abs=0.01)


def test_rows_all_before_their_events_stay_there():
    data = pd.DataFrame({"time": (1932 + STEPS / 12).round(3), "y": STEPS})
    found = kermack.log_likelihood(kermack.parse(MONTHLY.format(" from 1932.0005")), data)
    assert found == close(24 * stats.norm.logpdf(0))


def test_rows_on_both_sides_of_their_events_are_warned_of():
    data = pd.DataFrame({"time": 1932 + STEPS / 12 + 0.004 * (-1.0) ** STEPS, "y": STEPS})
    with pytest.warns(kermack.KermackWarning, match="12 of the 24, such as t = 1932.079"):
        found = kermack.log_likelihood(kermack.parse(MONTHLY.format("")), data)
    assert found == close(12 * stats.norm.logpdf([0, 1]).sum())


def test_the_first_of_uneven_rows_counts_from_a_blank_row():
    arrivals = kermack.parse("compartments X\ncome: -> X @ 10\nobserve y ~ poisson(new(come))")
    data = pd.DataFrame({"time": [0, 2, 2.5, 3.5, 4], "y": [None, 20, 5, 10, 5]})
    assert kermack.log_likelihood(arrivals, data, interval="previous") == close(perfect(data["y"][1:]))
    with pytest.warns(kermack.KermackWarning, match="taken to cover 0.5 time units, as the second"):
        kermack.log_likelihood(arrivals, data[1:], interval="previous")


def test_a_run_that_starts_in_a_year_counts_in_years():
    arrivals = kermack.parse(
        "compartments X\ncome: -> X @ 520\nobserve y ~ poisson(new(come))\nrun 1950 to 1951"
    )
    data = pd.DataFrame({"time": 1950 + STEPS / 52, "y": 10})
    assert kermack.log_likelihood(arrivals, data) == close(perfect(data["y"]))


def test_a_deterministic_likelihood_says_that_it_leaves_out_noise():
    noisy = kermack.parse(
        "compartments X\nparameters a = 3\n-> X @ a\nnoise a ~ gamma @ 1\nobserve y ~ poisson(X)\nestimate a"
    )
    data = pd.DataFrame({"time": [1, 2], "y": [3, 6]})
    for work in (kermack.log_likelihood, kermack.fit):
        with pytest.warns(kermack.KermackWarning, match="leaves out the noise on a"):
            work(noisy, data)


def test_rounded_times_that_would_take_an_extra_step_are_warned_of():
    model = kermack.parse("compartments X = 50\nX -> @ X\nobserve y ~ normal(X, 100)")
    given = {"data": pd.DataFrame({"time": (STEPS / 52).round(4), "y": 40}), "method": "binomial", "seed": 1}
    with pytest.warns(kermack.KermackWarning, match=r"others 2\. To make all the first, give dt=0\.01932"):
        kermack.log_likelihood(model, dt=1 / 52, particles=50, **given)
    assert np.isfinite(kermack.log_likelihood(model, dt=0.01932, particles=50, **given))
