"""Forecasts in the hubverse's format, their scores, and the views of those."""

import itertools
import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SHARED, close, python

import kermack
from kermack import KermackError, KermackWarning
from kermack.formats.hubverse import HUB_COLUMNS, HUB_QUANTILES, hub_table, read_forecasts
from kermack.inference.forecasting.baseline import baseline_quantiles

WEEKS = pd.date_range("2024-01-06", periods=9, freq="7D")
VALUES = {"01": [10, 12, 16, 22, 35, 50, 41, 30, 8], "02": [0, 1, 0, 3, 2, 5, 9, 4, 4]}
DATA = pd.concat(pd.DataFrame({"date": WEEKS, "location": x, "value": y}) for x, y in VALUES.items())
NORMAL = stats.norm.ppf(HUB_QUANTILES)[:, None]
SAID = pd.concat(
    (
        hub_table(
            y[k - 1] * np.exp(NORMAL * [0.2, 0.3]), HUB_QUANTILES, WEEKS[k : k + 2], x, "wk inc flu hosp"
        )
        for x, y in VALUES.items()
        for k in range(4, 8)
    ),
    ignore_index=True,
)


def test_the_score_and_its_parts_are_those_of_the_interval_form():
    table = kermack.score(SAID, DATA).table.set_index(["location", "reference_date", "horizon"])
    for key, rows in SAID.groupby(["location", "reference_date", "horizon"]):
        q, y = rows["value"].to_numpy(), VALUES[key[0]][WEEKS.get_loc(key[1]) + key[2]]
        low, high, alpha = q[:11], q[:11:-1], 2 * np.array(HUB_QUANTILES[:11])
        parts = (
            np.array(
                [
                    (alpha / 2 * (high - low)).sum(),
                    np.maximum(low - y, 0).sum() + max(q[11] - y, 0) / 2,
                    np.maximum(y - high, 0).sum() + max(y - q[11], 0) / 2,
                ]
            )
            / 11.5
        )
        found = table.loc[key]
        assert found[["dispersion", "overprediction", "underprediction"]].tolist() == close(parts)
        assert [found["wis"], found["absolute_error"]] == close([parts.sum(), abs(y - q[11])])
        assert [found["covered_50"], found["covered_95"]] == [q[6] <= y <= q[16], q[1] <= y <= q[21]]


def test_the_log_scale_is_the_score_of_logarithms():
    logs = kermack.score(
        SAID.assign(value=np.log1p(SAID["value"])), DATA.assign(value=np.log1p(DATA["value"]))
    )
    assert kermack.score(SAID, DATA, scale="log").wis == close(logs.wis)


def test_one_change_gives_the_law_of_a_sum_of_uniforms():
    found = baseline_quantiles(10, [2], [1, 2, 3], HUB_QUANTILES)
    for n in (1, 2, 3):
        assert found[:, n - 1] == pytest.approx(
            10 - 2 * n + 4 * stats.irwinhall(n).ppf(HUB_QUANTILES), abs=4 / 512
        )


def test_no_later_value_or_revision_reaches_the_baseline():
    first = SAID[SAID["reference_date"] == WEEKS[4]]
    then = DATA[DATA["date"] <= WEEKS[3]].assign(as_of=WEEKS[3])
    later = DATA.assign(as_of=WEEKS[4], value=DATA["value"] * 7)
    expected = kermack.score(first, DATA).table["baseline_wis"].tolist()
    assert (
        kermack.score(first, DATA, history=pd.concat([then, later])).table["baseline_wis"].tolist()
        == expected
    )


def test_running_totals_score_as_their_differences():
    totals = DATA.assign(value=DATA.groupby("location")["value"].cumsum())
    found, new = (
        kermack.score(SAID, totals, cumulative=True),
        kermack.score(SAID, DATA[DATA["date"] > WEEKS[0]]),
    )
    assert (found.wis, found.relative_wis) == close((new.wis, new.relative_wis))


def test_models_are_compared_on_shared_forecasts():
    part = SAID[SAID["horizon"] == 0]
    wide = part.assign(value=part["value"] * 2)
    a, b = kermack.score(part, DATA).wis, kermack.score(wide, DATA).wis
    both = kermack.score({"a": SAID, "b": wide}, DATA)
    assert both.wis == close({"a": a, "b": b})
    assert "the 8 forecasts that all 2 made" in " ".join(both.notes)
    for forecasts, baseline in (({"a": SAID, "b": wide}, "b"), (SAID, wide)):
        with pytest.warns(KermackWarning, match="leaves out 8 forecasts"):
            assert kermack.score(forecasts, DATA, baseline=baseline).relative_wis == close(a / b)


def test_forecasts_without_truth_are_counted():
    with pytest.warns(KermackWarning, match="8 forecasts not scored.*no place '02'"):
        scores = kermack.score(SAID, DATA[(DATA["location"] == "01") & (DATA["date"] < WEEKS[8])])
    assert (len(scores.table), scores.unscored) == (7, 9)
    with pytest.raises(KermackError, match="no forecast can be scored.*nearest is 2024-02-04"):
        kermack.score(SAID, DATA.assign(date=DATA["date"] + pd.Timedelta(days=1)))


def test_weekly_forecasts_against_daily_data_are_doubted():
    daily = pd.DataFrame({"date": pd.date_range(WEEKS[0], WEEKS[-1]), "location": "01", "value": 3})
    with pytest.warns(KermackWarning, match="do not go by the data's step"):
        kermack.score(SAID[SAID["location"] == "01"].assign(target="flu"), daily)


def test_each_age_group_is_scored_against_its_own_values():
    said, data = (x.rename(columns={"location": "age_group"}) for x in (SAID, DATA))
    assert kermack.score(said, data).wis == close(kermack.score(SAID, DATA).wis)


def old_covid(rows):
    return pd.DataFrame(
        {
            "forecast_date": rows["reference_date"] - pd.Timedelta(days=5),
            "target": (rows["horizon"] + 1).astype(str) + " wk ahead inc death",
            "type": "quantile",
            "quantile": rows["output_type_id"],
        }
    ).join(rows[["target_end_date", "location", "value"]])


@pytest.mark.parametrize(
    "dialect",
    [
        old_covid,
        lambda x: x.assign(remarks=np.where(x.index == 3, "checked", "")),
        lambda x: x.drop(columns="target_end_date"),
        lambda x: x.drop(columns="target_end_date").assign(target="flu"),
        lambda x: x.drop(columns="horizon"),
        lambda x: x.assign(
            location=x["location"].astype(int), output_type_id=x["output_type_id"].astype("f4")
        ),
        lambda x: pd.concat([x[::-1], x[:2].assign(output_type="pmf", output_type_id="large")]),
        lambda x: x.assign(
            origin_date=WEEKS[WEEKS.get_indexer(x["reference_date"]) - 1], horizon=x["horizon"] + 1
        ).drop(columns="reference_date"),
    ],
)
def test_dialects_score_alike(dialect, tmp_path):
    expected = kermack.score(SAID, DATA)
    kermack.save(dialect(SAID), tmp_path / "said.csv")
    found = kermack.score(tmp_path / "said.csv", DATA)
    assert (found.wis, found.relative_wis) == close((expected.wis, expected.relative_wis))


def test_a_hub_folder_and_a_spreadsheet(tmp_path):
    for name, (date, rows) in itertools.product("ab", SAID.groupby("reference_date")):
        kermack.save(rows, tmp_path / f"model-output/team-{name}/{date:%Y-%m-%d}-team-{name}.csv")
    found = read_forecasts(tmp_path)
    assert found["model_id"].value_counts().to_dict() == {"team-a": len(SAID), "team-b": len(SAID)}
    assert set(found["location"]) == {"01", "02"}
    SAID.to_csv(tmp_path / "x.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    assert kermack.score(tmp_path / "x.csv", DATA).wis == close(kermack.score(SAID, DATA).wis)


def test_faults_are_named():
    with pytest.raises(KermackError, match="value is missing or not finite in row 3"):
        read_forecasts(SAID.assign(value=SAID["value"].mask(SAID.index == 2)))
    with pytest.raises(KermackError, match=r"row 1 and row 369 give the 0\.01 quantile"):
        read_forecasts(pd.concat([SAID, SAID[:1].assign(value=1.0)]))
    with pytest.warns(KermackWarning, match="cross in 1 forecast: .*row 2 and row 3"):
        read_forecasts(SAID.assign(value=SAID["value"].mask(SAID.index == 2, 0)))


def test_a_saved_table_is_clean_and_safe(tmp_path):
    kermack.save(hub_table([[-1.5]], [0.5], WEEKS[:1], "=A1", "flu"), tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text().splitlines() == [
        ",".join(HUB_COLUMNS),
        "2024-01-06,'=A1,0,flu,2024-01-06,quantile,0.5,-1.5",
    ]
    assert read_forecasts(tmp_path / "x.csv")["location"].tolist() == ["=A1"]


def test_a_forecast_counts_its_horizons_from_the_end_of_the_data():
    model = kermack.parse(
        "time weeks\ncompartments I = 1\nparameters m = 9\nI -> @ 0\nobserve cases ~ poisson(m * I)\nestimate m"
    )
    data = pd.DataFrame({"week": [f"2024-W0{k}" for k in range(1, 8)], "cases": [9, 11, 8, 12, 10, 7, 13]})
    fit = kermack.fit(model, data[:4])
    ahead = fit.forecast(fit.forecast()["time"][0].item() + np.array([1, 2]), seed=1)
    rows = kermack.to_hubverse(ahead).drop_duplicates("horizon")
    assert rows["horizon"].tolist() == [1, 2]
    assert rows["reference_date"].astype(str).tolist() == ["2024-02-04"] * 2
    assert kermack.score(ahead, data).table["observed"].tolist() == [7, 13]


def test_the_command_and_the_report(command):
    kermack.save(SAID, "said.csv")
    kermack.save(DATA, "data.csv")
    scores = kermack.score(SAID, DATA)
    words = ["score", "said.csv", "data.csv", "--json", "--by", "location,horizon", "-o", "each.csv"]
    printed = json.loads(command(*words).out)
    assert printed["wis"] == close(scores.wis) == pd.read_csv("each.csv")["wis"].mean()
    assert len(printed["by_location_horizon"]) == 4
    failures = [{"place": "03", "date": WEEKS[4], "reason": "<b>no</b> data"}]
    html = kermack.report(SimpleNamespace(scores=scores, failures=failures, warnings=["A doubt."])).html
    for text in (f"{scores.relative_wis:.3f} times", "&lt;b&gt;no", "A doubt."):
        assert text in html
    assert f"{scores.relative_wis:.3f} times" in scores._repr_html_()
    assert "&lt;b&gt;no" in kermack.report(SimpleNamespace(scores=None, failures=failures)).html


def test_agreement_with_flusight(tmp_path):
    if not (folder := SHARED / "forecasting").is_dir():
        pytest.skip("../shared is absent")
    history = pd.read_csv(folder / "vintages.csv", dtype={"location": str}).query("location in ['01', '36']")
    kermack.save(
        pd.concat(
            hub_table(
                rows["value"].iloc[-1] * np.exp(NORMAL * [0.3, 0.4, 0.5, 0.6]),
                HUB_QUANTILES,
                pd.date_range(date, periods=5, freq="7D")[1:],
                place,
                "wk inc flu hosp",
            )
            for (date, place), rows in history.groupby(["as_of", "location"])
        ),
        path := tmp_path / "said.csv",
    )
    scores = kermack.score(path, folder / "final.csv", history=history)
    hub = pd.read_csv(folder / "hub_scores.csv", dtype={"location": str}, parse_dates=["reference_date"])
    theirs = scores.table.merge(hub)["FluSight-baseline"].sum()
    printed = python(str(folder / "score.py"), str(path)).stdout
    assert re.search(rf"these forecasts +relative WIS {scores.table['wis'].sum() / theirs:.3f}", printed)
    for width in (50, 95):
        assert f"{width}% intervals hold {scores.coverage[width]:.1%}" in printed
    # The hub samples its baseline.
    assert scores.table["baseline_wis"].sum() == close(theirs, 0.01)
