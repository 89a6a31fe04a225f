"""Backtests and scores of data whose periods, releases or groups are awkward. The rates are steady, so every
right answer is known."""

import logging

import numpy as np
import pandas as pd
import pytest

import kermack
from kermack import KermackError, KermackWarning
from kermack.formats.data.reports.reading import read_reports
from kermack.formats.hubverse import read_forecasts
from kermack.inference.forecasting.sharing import by_place, completed

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

TEXT = """time day
compartments C
parameters a = 10
case: -> C @ a
observe cases ~ normal(new(case), 0.1)
estimate a in 0..100000
"""
MODEL, DAY = kermack.parse(TEXT), pd.Timedelta(days=1)
WEEKS = pd.date_range("2029-10-06", periods=14, freq="7D")
#: Released on Wednesdays: a half at first, then 80%, then all.
RELEASES = pd.DataFrame(
    [
        (WEEKS[k] + 4 * DAY, WEEKS[j], [5e4, 8e4, 1e5][min(k - j, 2)])
        for k in range(2, 14)
        for j in range(k + 1)
    ],
    columns=["as_of", "date", "cases"],
)
WEDNESDAY = WEEKS[10] + 4 * DAY


def run(data, model=MODEL, **options):
    return kermack.backtest(model, data, **{"horizons": 1, "seed": 1, "starts": 1, "paths": 50} | options)


def medians(rows):
    rows = rows[rows["output_type_id"] == 0.5]
    return list(zip(rows["target_end_date"].dt.strftime("%F"), rows["value"].round(), strict=True))


@pytest.mark.parametrize(
    ("title", "step", "end", "days"),
    [
        ("date", "MS", "2029-05-31", 31),
        ("date", "QS-FEB", "2030-04-30", 89),
        ("week_start", "W-MON", "2029-02-04", 7),
        ("Week beginning", "W-SUN", "2029-02-10", 7),
    ],
)
def test_a_period_that_is_dated_by_its_first_day_is_not_known_until_it_ends(title, step, end, days):
    firsts = pd.date_range("2029-01-01", periods=8, freq=step)
    data = pd.DataFrame({title: firsts[:-1], "cases": 10.0 * np.diff(firsts) / np.timedelta64(1, "D")})
    data.loc[4, "cases"] += 500
    record = run(data, dates=[firsts[4] + DAY])
    table = kermack.to_hubverse(kermack.fit(MODEL, data[:4], starts=1).forecast(horizons=1, seed=1))
    assert medians(record.forecasts) == medians(table) == [(end, 10 * days)]
    for scores in (record.scores, kermack.score(table, data)):
        assert scores.table["observed"].item() == 10 * days + 500


@pytest.mark.parametrize("form", ["snapshots", "changes", "totals"])
def test_a_count_is_as_old_as_when_its_place_last_reported(form):
    late = RELEASES[RELEASES["as_of"] != WEDNESDAY]
    data = pd.concat([RELEASES.assign(location="a"), late.assign(location="b")])
    if form == "changes":
        data = data.drop_duplicates(["location", "date", "cases"])
    if form == "totals":
        data["cases"] = data.groupby(["location", "as_of"])["cases"].cumsum()
    reports = read_reports(data, cumulative=form == "totals")
    for day in (WEDNESDAY, WEDNESDAY + 3 * DAY):
        found = completed(reports, day, "cases", by_place(reports, reports.known(day), "cases"))
        counts = (found.diff() if form == "totals" else found).stack().dropna()
        assert counts.to_numpy() == pytest.approx(1e5, rel=1e-4)


@pytest.mark.parametrize(
    ("title", "named"), [("report_date", None), ("Date notified", None), ("seen", "seen")]
)
def test_a_patient_counts_from_the_date_of_report(title, named):
    onsets = pd.date_range("2030-01-01", periods=40).repeat(10)
    patients = pd.DataFrame({"id": range(400), "onset": onsets, title: onsets + np.tile([2, 4], 200) * DAY})
    late = patients[180:200].assign(**{"id": range(400, 420), title: pd.Timestamp("2030-02-05")})
    data, options = pd.concat([patients, late]), {"time": "onset", "as_of": named}
    reports = read_reports(data, **options)
    assert reports.known("2030-01-25")["cases"].tolist() == [10] * 21 + [5, 5]
    assert reports.known()["cases"].sum() == 420
    record = run(data, dates=["2030-01-25"], nowcast=True, window=2, **options)
    assert medians(record.forecasts) == [("2030-01-26", 10)]


def test_patients_by_place_group_and_week():
    data = pd.DataFrame(
        {
            "id": range(5),
            "onset": ["2030-01-07", "2030-01-08", "2030-01-08", "2030-01-15", "2030-01-20"],
            "reported": ["2030-01-13", "2030-01-20", "2030-01-13", "2030-01-20", ""],
            "town": list("aabaa"),
            "age": ["old", "young", "old", "old", "old"],
        }
    )
    with pytest.warns(KermackWarning, match="blank for 1 patient"):
        reports = read_reports(
            data, series=["cases[old]", "cases[young]"], time="onset", by="town", per="week"
        )
    assert reports.known("2030-01-20").iloc[:, 2:].to_numpy().tolist() == [[1, 1], [2, 0], [1, 0], [0, 0]]
    assert reports.known("2030-01-13").empty  # no report had come within a day of onset


def test_a_date_covers_its_day_and_a_period_has_one_forecast(caplog):
    again = RELEASES[RELEASES["as_of"] == WEDNESDAY].assign(as_of=WEDNESDAY + 2.5 * DAY)
    with caplog.at_level(logging.INFO, "kermack"):
        record = run(pd.concat([RELEASES, again]), dates=slice(WEDNESDAY, f"{WEDNESDAY + 2 * DAY:%F}"))
    assert record.made_on["as_of"].tolist() == [WEDNESDAY + 2.5 * DAY]
    assert len(record.scores.table) == 1
    assert any("only the last one's forecast" in x for x in record.notes)
    assert caplog.text.count("Read the data frame") == 1


def test_each_series_has_its_own_spacing():
    model = kermack.parse(TEXT + "observe deaths ~ normal(new(case) / 5, 0.1)")
    days = pd.date_range("2030-01-01", periods=50)
    data = pd.DataFrame({"date": days, "cases": 10.0, "deaths": np.where(days.day_of_week == 5, 14, np.nan)})
    record, deaths = (
        run(data, model, dates=["2030-01-30"], horizons=2),
        [("2030-02-02", 14), ("2030-02-09", 14)],
    )
    assert medians(record.forecasts) == [("2030-01-31", 10), ("2030-02-01", 10), *deaths]
    assert record.scores.table["observed"].tolist() == [10, 10, 14, 14]
    assert not any("step" in x for x in record.warnings)
    ahead = kermack.fit(model, data[:30], starts=1).forecast(horizons=12, seed=1)
    assert medians(kermack.to_hubverse(ahead, target="deaths")) == deaths


@pytest.mark.parametrize("rows", [[0, 1, 3], [0, 2, 3]])
def test_a_missing_week_does_not_change_the_step(rows):
    data = pd.DataFrame({"date": WEEKS[:4], "cases": [70, 140, 210, 280]}).iloc[rows]
    ahead = kermack.fit(MODEL, data, cumulative=True, starts=1).forecast(horizons=2, seed=1)
    assert medians(kermack.to_hubverse(ahead)) == [("2029-11-03", 70), ("2029-11-10", 70)]


def test_a_day_is_not_scored_against_a_weekend():
    days = pd.bdate_range("2030-01-01", periods=30)
    data = pd.DataFrame({"date": days, "cases": np.where(days.day_of_week == 0, 30, 10)})
    record = run(data, dates=["2030-01-31"], horizons=5, interval="previous")
    assert (record.scores.table["observed"].tolist(), record.scores.unscored) == ([10, 10], 3)


def test_a_record_is_scored_again_alike():
    data = RELEASES.assign(cases=RELEASES["cases"] + (RELEASES["date"] - WEEKS[0]).dt.days ** 2)
    record = run(data, dates=[WEEKS[10] + DAY])
    assert kermack.score(record, data).relative_wis == pytest.approx(record.scores.relative_wis)
    assert any("scored by itself" in x for x in record.notes)


def test_the_report_of_the_latest_forecast_has_its_fans_and_settings(tmp_path):
    record = run(RELEASES, dates="latest", horizons=3, window=4, nowcast=True)
    fans = kermack.plot_past_forecasts(record).axes[0].collections
    assert fans[0].get_paths()[0].vertices[:, 1] == pytest.approx(1e5, rel=1e-3)
    kermack.save(kermack.report(record), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        x in text for x in ("beyond the data", "method mle", "latest 4 rows", "a nowcast", "seed is 1")
    )


def test_a_week_by_its_name():
    reports = read_reports(pd.DataFrame({"week": ["2024-W04", "2024-W05"], "cases": [1, 2]}))
    assert reports.moment("2024-W05") == pd.Timestamp("2024-02-04")
    assert reports.moment("2024-W05", first=True) == pd.Timestamp("2024-01-29")


SAID = pd.DataFrame({"output_type_id": [0.25, 0.5, 0.75], "value": [490, 500, 510]})


def test_a_group_is_scored_only_against_its_own_values():
    said = SAID.assign(reference_date=WEEKS[9], horizon=0, age_group="65+")
    young = pd.DataFrame({"date": WEEKS, "age": "0-4", "value": 10})
    both = pd.concat([young, young.assign(age="65+", value=500)])
    assert kermack.score(said, both).table["observed"].tolist() == [500]
    scores = kermack.score(pd.concat([said, said.assign(age_group="0-4")]), young)
    assert (scores.table["age_group"].tolist(), scores.unscored) == (["0-4"], 1)
    with pytest.raises(KermackError, match=r"no age 65\+"):
        kermack.score(said, young)


def test_horizons_from_one_have_a_note():
    data = pd.DataFrame({"date": WEEKS, "value": range(14)})
    notes = kermack.score(SAID.assign(reference_date=WEEKS[9], horizon=1), data).notes
    assert any("flatters" in x for x in notes)


@pytest.mark.parametrize(("day", "end"), [(3, 9), (4, 9), (5, 16), (9, 16)])
def test_the_weeks_of_the_first_covid_hubs(day, end):
    said = SAID.assign(forecast_date=f"2021-01-{day:02}", target="1 wk ahead inc death")
    assert set(read_forecasts(said)["target_end_date"]) == {pd.Timestamp(2021, 1, end)}
