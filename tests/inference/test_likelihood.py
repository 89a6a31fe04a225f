import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SIR, TWO_GROUPS, close, model

import kermack

GROWING = "compartments X = 0; parameters a = 2; arrival: -> X @ a * t"


def table(times, **series):
    return pd.DataFrame({"time": times, **series})


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        ("poisson(mean = X)", lambda y, x: stats.poisson.logpmf(y, x)),
        (
            "negative_binomial(mean = X, size = 2.5)",
            lambda y, x: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + x)),
        ),
        ("negative_binomial(size = 1e14, mean = X)", lambda y, x: stats.poisson.logpmf(y, x)),
        ("binomial(n = round(X) + 9, p = 0.8)", lambda y, x: stats.binom.logpmf(y, x + 9, 0.8)),
        ("normal(X, 1 + t)", lambda y, x: stats.norm.logpdf(y, x, 1 + np.sqrt(x))),
    ],
)
def test_each_distribution_is_scipys(law, oracle):
    times, values = np.array([1, 2, 5, 300]), np.array([0, 7, 21, 89_500])
    assert kermack.log_likelihood(model(GROWING, f"observe y ~ {law}"), table(times, y=values)) == close(
        oracle(values, times**2).sum(), rel=1e-8
    )


@pytest.mark.parametrize(
    ("times", "values", "options", "means"),
    [
        ([1, 2, 3, 4], [1, None, 5, 7], {}, [1, 5, 7]),
        ([1, 3, 4], [1, 5, 7], {}, [1, 5, 7]),
        ([10, 12, 14], [30, 40, 50], {}, [36, 44, 52]),
        ([0, 1, 2], [0, 1, 3], {}, [0, 1, 3]),
        ([1, 3, 5, 10], [None, 9, 16, 70], {"interval": "previous"}, [8, 16, 75]),
        ([3, 5, 10], [9, 16, 70], {"interval": 1}, [5, 9, 19]),
    ],
)
def test_new_counts_one_reporting_interval(times, values, options, means):
    found = kermack.log_likelihood(
        model(GROWING, "observe y ~ poisson(new(arrival))"), table(times, y=values), **options
    )
    assert found == close(stats.poisson.logpmf([y for y in values if y is not None], means).sum())


def test_dated_counts_start_the_run_one_interval_before_the_first():
    weekly = model(GROWING, "time week; observe y ~ poisson(new(arrival))")
    data = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=3, freq="7D"), "y": [2, 3, 4]})
    assert kermack.log_likelihood(weekly, data) == close(stats.poisson.logpmf([2, 3, 4], [1, 3, 5]).sum())
    assert kermack.log_likelihood(weekly, data, start="2020-02-16") == close(
        stats.poisson.logpmf([2, 3, 4], [3, 5, 7]).sum()
    )


def test_a_week_counts_up_to_its_end():
    data = pd.DataFrame({"week": ["2020-W02", "2020-W03", "2020-W04"], "y": [2, 3, 4]})
    found = kermack.log_likelihood(
        model(GROWING, "time week; observe y ~ poisson(new(arrival))"), data, start="2020-01-06"
    )
    assert found == close(stats.poisson.logpmf([2, 3, 4], [1, 3, 5]).sum())


def test_an_impossible_value_gives_minus_infinity_and_is_named():
    pulse = model("compartments X; let m = if(t == 2, 1, 0); observe y ~ poisson(mean = m)")
    assert kermack.log_likelihood(pulse, table([1, 2], y=[0, None])) == 0
    with pytest.warns(kermack.KermackWarning, match="row 3 of y"):
        assert kermack.log_likelihood(pulse, table([1, 2, 3], y=[0, None, 3])) == -math.inf


def test_several_series_by_group_with_stays_events_and_delays():
    groups = model(
        TWO_GROUPS.replace("1e-7", "1").replace("@ gamma * I[a]", "after erlang(2, 1 / gamma)"),
        "parameters rho = 0.5; at 15: rho = 0.9; observe cases[age] ~ poisson(rho * new(infection))",
        "observe all ~ normal(total(infection) + delay(I[child], 5), 10)",
    )
    run = kermack.simulate(groups, [0, 5, 10, 15, 20], flows=True)
    new, running = (
        np.diff(run.infection.values[::2], axis=0) * [[0.5], [0.9]],
        run.infection.values[2::2].sum(axis=1) + run.I.values[1::2, 0],
    )
    data = table([10, 20], **{"cases[child]": [9, 40], "cases[adult]": [12, 90], "all": [40, 200]})
    expected = (
        stats.poisson.logpmf([[9, 12], [40, 90]], new).sum() + stats.norm.logpdf([40, 200], running, 10).sum()
    )
    assert kermack.log_likelihood(groups, data) == close(expected)


@pytest.mark.parametrize(
    ("line", "times", "values", "message"),
    [
        ("observe y ~ poisson(new(infection))", [3, 5, 10], [1, 1, 1], "unevenly spaced"),
        (
            "observe y ~ poisson(new(infection))",
            range(1, 13),
            [1, None, 1, None, None, 1, None, None, None, None, 1, None],
            "unevenly spaced",
        ),
        ("observe y ~ poisson(I)", [1, 2], [1, -1], "row 2 of y is -1"),
        ("observe y ~ poisson(I)", [-1, 2], [1, 1], "before the run starts"),
        ("observe y ~ binomial(S, 2)", [1], [1], "no distribution"),
        ("observe y ~ poison(I)", [1], [1], "Did you mean 'poisson'"),
        ("observe y ~ normal(I)", [1], [1], "takes mean and sd"),
        ("observe y ~ poisson(new(infecton))", [1], [1], "Did you mean 'infection'"),
        ("observe y ~ poisson(delay(new(infection), 2))", [1], [1], "cannot be delayed"),
        ("let c = new(infection)", [1], [1], "only within 'observe'"),
        ("estimate N in 0..1", [1], [1], "is a let"),
        ("", [1], [1], "observes nothing"),
    ],
)
def test_a_mistake_is_named(line, times, values, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.log_likelihood(model(SIR, line), table(times, y=values))


@pytest.mark.parametrize("time", ["1950.0192", "1950.019231", "0.25", "123.45678", "1700000001"])
def test_a_message_gives_a_time_as_it_was_typed(time):
    subject = model("compartments X = 0; observe y ~ poisson(X)", f"run {int(float(time))} to 2e9")
    with pytest.warns(kermack.KermackWarning, match=f"at t = {time}, is 3"):
        kermack.log_likelihood(subject, pd.DataFrame({"time": [float(time)], "y": [3]}))


def test_a_message_tells_hours_apart_in_decimal_years():
    with pytest.raises(kermack.KermackError, match="1950.000228 is followed by 1950.000114$"):
        kermack.simulate(model("compartments X = 0"), 1950 + np.array([2, 1]) / 8766)
