"""Backtests: what may reach a forecast, and what the forecasts are."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack
from kermack import KermackError, KermackWarning
from kermack.formats.data.reports.reading import read_reports
from kermack.inference.forecasting.sharing import by_place, completed, overall, total_among

LEVEL = """time week
compartments X = 1
parameters N = 1, rate = 20
observe cases ~ poisson(N * rate * X)
estimate rate
"""
DRIFT = """time week
parameters N = 1, overall_N = 1
variables x = 0
at 0: x = normal(0, 1)
every 1: x = x + normal(0, 0.1)
compartments A = 1
observe cases ~ poisson(20 * N * exp(x)), overall_cases ~ negative_binomial(20 * overall_N * exp(x), 20)
run 0 to 30 with dt = 1
"""
SIZES = {"01": {"N": 1}, "02": {"N": 3}, "10": {"N": 2}}
WEEKS = pd.date_range("2030-01-05", periods=10, freq="7D")


def vintages():
    """Each count is first reported at 80% of its final value."""
    final = np.random.default_rng(0).poisson(20 * np.array([1, 3, 2])[:, None], (3, 10)) // 5 * 5
    rows = [
        (issue, date, place, final[p, k] * (0.8 if date == issue else 1))
        for issue in WEEKS[3:]
        for p, place in enumerate(SIZES)
        for k, date in enumerate(WEEKS)
        if date <= issue
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "location", "cases"])


def run(text=DRIFT, data=None, **options):
    usual = {"values": SIZES, "horizons": 2, "seed": 1, "paths": 200} | (
        {"particles": 500} if text is DRIFT else {}
    )
    return kermack.backtest(kermack.parse(text), vintages() if data is None else data, **usual | options)


@pytest.mark.parametrize(
    ("text", "options"), [(DRIFT, {"nowcast": True, "window": 4}), (LEVEL, {"starts": 1, "nowcast": True})]
)
def test_no_later_value_and_no_later_revision_reaches_a_forecast(text, options):
    data, day = vintages(), WEEKS[6]
    changed = data.assign(cases=np.where(data["as_of"] > day, 3 * data["cases"] + 7, data["cases"]))
    # A row that was published before its date, and a place that only reports later.
    extra = [(day, WEEKS[7], "01", 9000), (WEEKS[8], WEEKS[0], "77", 5000), (WEEKS[8], WEEKS[8], "77", 5000)]
    changed = pd.concat([changed, pd.DataFrame(extra, columns=data.columns)])
    options = {"values": SIZES | {"77": {"N": 250}}, **options}
    cut, whole, other = (
        run(text, x, dates=[day], **options).forecasts for x in (data[data["as_of"] <= day], data, changed)
    )
    pd.testing.assert_frame_equal(whole, cut)
    pd.testing.assert_frame_equal(other, cut)
    # What was known does reach it.
    data.loc[(data["as_of"] == day) & (data["date"] == day), "cases"] *= 1.25
    assert run(text, data, dates=[day], **options).forecasts["value"].mean() > cut["value"].mean()


def test_without_vintages_only_earlier_rows_reach_a_forecast():
    data = pd.DataFrame({"week": range(1, 9), "cases": [18, 22, 19, 21, 20, 900, 900, 900]})
    record = run(LEVEL, data, values=None, starts=1, dates=slice(4, 5))
    assert record.estimates["value"].tolist() == pytest.approx([20, 20])
    assert record.forecasts["target_end_date"].unique().tolist() == [5, 6, 7]


def test_the_quantiles_are_those_of_the_predictive_law():
    """A gamma level under Poisson counts has a negative binomial forecast."""
    text = "compartments A = 1\nvariables x = 0\nat 0: x = gamma(4, 0.2)\nobserve cases ~ poisson(x)\nrun 0 to 9 with dt = 1"
    data = pd.DataFrame({"time": [1, 2, 3], "cases": [31, 25, 28]})
    record = kermack.backtest(
        kermack.parse(text), data, dates="latest", horizons=1, paths=40_000, particles=40_000, seed=1
    )
    law = stats.nbinom(4 + 84, 3.2 / 4.2)
    assert abs(record.forecasts["value"] - law.ppf(record.forecasts["output_type_id"])).max() <= 1
    assert record.scores is None


def test_the_table_is_the_hubs():
    record = run(dates=[WEEKS[5] + pd.Timedelta(days=4)], target="wk inc case")
    rows = record.forecasts
    assert list(rows) == [
        "reference_date",
        "location",
        "horizon",
        "target",
        "target_end_date",
        "output_type",
        "output_type_id",
        "value",
    ]
    assert (len(rows), set(rows["reference_date"]), set(rows["target"])) == (
        3 * 2 * 23,
        {WEEKS[6]},
        {"wk inc case"},
    )
    assert (rows["target_end_date"] == WEEKS[6] + pd.to_timedelta(7 * rows["horizon"], "D")).all()
    medians = rows[rows["output_type_id"] == 0.5].groupby("location")["value"].mean()
    assert medians["02"] / medians["01"] == pytest.approx(3, rel=0.25)
    assert len(record.scores.table) == 6


def test_a_place_that_is_behind_is_forecast_for_the_same_weeks():
    data = vintages()
    data = data[(data["location"] != "02") | (data["date"] <= WEEKS[3])]
    with pytest.warns(KermackWarning, match="2 forecasts not scored"):
        rows = run(LEVEL, data, dates=[WEEKS[6]], starts=1).forecasts
    assert rows.groupby("location")["target_end_date"].min().tolist() == [WEEKS[7]] * 3


@pytest.mark.parametrize(
    ("labels", "ends"),
    [
        (["2030-W01", "2030-W02", "2030-W03"], ["2030-01-27", "2030-02-03"]),
        (["Oct 2029", "Nov 2029", "Dec 2029"], ["2030-01-31", "2030-02-28"]),
    ],
)
def test_periods_end_on_their_last_days(labels, ends):
    model = kermack.parse(
        "time day\ncompartments A\nparameters r = 5\ncase: -> A @ r\nobserve cases ~ poisson(new(case))\nestimate r"
    )
    days = [7, 7, 7] if "W" in labels[0] else [31, 30, 31]
    data = pd.DataFrame({"date": labels, "cases": 10 * np.array(days)})
    record = kermack.backtest(model, data, dates="latest", horizons=2, seed=1, starts=1)
    assert record.forecasts["target_end_date"].unique().strftime("%F").tolist() == ends
    assert record.estimates["value"].item() == pytest.approx(10)


def test_running_totals_in_a_window():
    model = kermack.parse(
        "compartments A\nparameters r = 5\ncase: -> A @ r\nobserve cases ~ poisson(new(case))\nestimate r"
    )
    data = pd.DataFrame({"time": range(1, 8), "cases": np.cumsum([100, 100, 100, 9, 11, 10, 12])})
    record = kermack.backtest(model, data, dates=[6], window=3, cumulative=True, horizons=1, seed=1, starts=1)
    assert (record.estimates["value"].item(), record.scores.table["observed"].item()) == (
        pytest.approx(10),
        12,
    )


def test_a_place_that_fails_does_not_stop_the_rest():
    data = vintages()
    data.loc[data["location"] == "10", "cases"] = -1
    with pytest.warns(KermackWarning, match="2 of 3 forecasts failed"):
        record = run(LEVEL, data, dates=[WEEKS[5]], starts=1, values={"01": {"N": 1}, "10": {"N": 2}})
    assert set(record.forecasts["location"]) == {"01"}
    assert [(x.place, x.date) for x in record.failures] == [("02", "2030-02-09"), ("10", "2030-02-09")]
    assert "table of values" in record.failures[0].reason
    assert "cannot be negative" in record.failures[1].reason
    with pytest.raises(KermackError, match="no forecast could be made.*cannot be negative"):
        run(LEVEL, data, places="10")


def test_a_forecast_depends_on_neither_threads_nor_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr("kermack.inference.forecasting.backtesting._BATCHES", 4)
    whole = run(threads=2, checkpoint=tmp_path).forecasts
    alone = run(threads=1, dates=[WEEKS[5]], places="02").forecasts
    pd.testing.assert_frame_equal(
        alone, whole.query("location == '02' and reference_date == @WEEKS[6]").reset_index(drop=True)
    )
    (tmp_path / "batch-000002.npz").unlink()
    pd.testing.assert_frame_equal(run(seed=None, checkpoint=tmp_path).forecasts, whole)
    with pytest.raises(KermackError, match="differs in its data"):
        run(data=vintages().assign(cases=lambda x: x["cases"] + 1), checkpoint=tmp_path)


def test_on_a_cluster():
    import distributed

    with distributed.Client(n_workers=1, processes=False, dashboard_address=None) as client:
        remote = run(dates=WEEKS[4:6], client=client)
    pd.testing.assert_frame_equal(remote.forecasts, run(dates=WEEKS[4:6]).forecasts)


def test_the_nowcast_undoes_a_steady_shortfall():
    reports = read_reports(vintages())
    known, final = (by_place(reports, reports.known(x), "cases") for x in (WEEKS[8], None))
    pd.testing.assert_frame_equal(completed(reports, WEEKS[8], "cases", known), final.iloc[:9])


def test_the_overall_series():
    values = pd.DataFrame({"a": [10.0, 20, 30], "b": [30.0, 60, 90], "c": [10.0, np.nan, 30]})
    assert overall(values).tolist() == [50, 100, 150]
    assert (total_among(values), total_among(values.assign(all=values.sum(axis=1)))) == (None, "all")


def test_values_from_a_table_whose_codes_lost_their_zeros(tmp_path):
    (tmp_path / "sizes.csv").write_text("name;code;n\nA;1;1\nB;2;3\nC;10;2\n")
    pd.testing.assert_frame_equal(
        *(run(dates=[WEEKS[4]], values=x).forecasts for x in (tmp_path / "sizes.csv", SIZES))
    )


@pytest.mark.parametrize(("first", "time"), [("2030-08-20", 19), ("2031-07-31", 364)])
def test_a_model_that_runs_from_a_month(first, time):
    model = kermack.parse("time day from August\ncompartments A = 1\nobserve y ~ poisson(A)")
    data = pd.DataFrame({"date": pd.date_range(first, periods=3), "y": 1})
    assert (model.time_unit, kermack.read_data(data, model)["time"].iloc[0]) == ("day", time)
    assert kermack.read_data(data, model, start="2029-08-01")["time"].iloc[0] == time + 365
    with pytest.raises(KermackError, match="runs from August"):
        kermack.read_data(data, model, start="2030-01-01")


def test_a_model_may_give_its_step():
    model = kermack.parse("compartments A = 9\nparameters h = 0.5\nA -> @ A\nrun 0 to 4 with dt = h")
    assert [kermack.simulate(model, method="binomial", dt=x).attrs["dt"] for x in (None, 0.25)] == [0.5, 0.25]
    with pytest.raises(KermackError, match="no option 'step'"):
        kermack.parse("compartments A\nrun 0 to 4 with step = 1")


def test_the_command(tmp_path, command):
    (tmp_path / "m.epi").write_text(DRIFT)
    vintages().to_csv(tmp_path / "v.csv", index=False)
    out = tmp_path / "out"
    done = command(
        "backtest",
        tmp_path / "m.epi",
        tmp_path / "v.csv",
        "--from=2030-02-09",
        "--every=2",
        "--place=01",
        "--particles=500",
        "-o",
        out,
    )
    assert done.status == 0, done.err
    assert pd.read_csv(out / "forecasts.csv")["reference_date"].unique().tolist() == [
        "2030-02-16",
        "2030-03-02",
        "2030-03-16",
    ]
    assert json.loads((out / "backtest.json").read_text())["forecasts"] == 12
    assert (out / "report.html").exists()
