"""Totals among groups, codes, line lists and replicates."""

import io
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, model, python

import kermack
from kermack import KermackError, KermackWarning, read_data

INPUTS = Path(__file__).parent / "inputs"
NAN = float("nan")


@pytest.fixture
def read(tmp_path):
    def reading(text, *arguments, **options):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return read_data(tmp_path / "a.csv", *arguments, **options)

    return reading


def series(frame):
    return {x: frame[x].tolist() for x in frame if x not in ("time", "date")}


def command(*arguments):
    return pd.read_csv(io.StringIO(python("-m", "kermack", "data", *arguments, "--all", cwd=INPUTS).stdout))


def added(groups, titles=("place",), **options):
    """The sum, the line on how it was read, and the warnings."""
    rows = [
        (t, *key.split("/"), x)
        for key, values in groups.items()
        for t, x in enumerate(values)
        if x is not None
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = read_data(pd.DataFrame(rows, columns=["day", *titles, "cases"]), add=True, **options)
    return frame["cases"].tolist(), frame.attrs["how"], " ".join(str(x.message) for x in caught)


def epidemics(rng, count, times=20, size=60):
    curve = np.exp(-(np.linspace(-1.5, 1.5, times) ** 2))
    return rng.poisson(size * rng.lognormal(0, 0.7, (count, 1)) * curve)


def test_a_national_row_is_not_added_to_its_states():
    frame = read_data(INPUTS / "national_row.csv", add=True)
    assert series(frame) == {"cases": [35, 48, 66, 88]}
    assert "left out as totals: 'Austria'" in frame.attrs["how"]
    assert command("national_row.csv", "--add", "--total", "none")["cases"].tolist() == [70, 96, 132, 176]
    assert command("national_row.csv", "--add", "--total", "Austria", "--total", "west")[
        "cases"
    ].tolist() == [30, 40, 52, 66]


PARTS = {"A": [110, 130, 190, 250, 310], "B": [200, 270, 330, 410, 380], "C": [50, 80, 140, 220, 290]}
SUM = [360, 480, 660, 880, 980]


@pytest.mark.parametrize(
    "total",
    [
        [361, 479, 660, 881, 980],
        [380, 510, 700, 950, 1040],
        [360, 480, 660, 1500, 980],
        [None, 480, 660, None, 985],
    ],
    ids=["rounded", "with cases of unknown place", "corrected once", "with gaps"],
)
def test_a_group_that_is_nearly_the_sum_is_left_out_with_a_warning(total):
    values, how, warned = added({"X": total} | PARTS)
    assert values == SUM
    assert "'X'" in how
    assert "'X' is within" in warned


def test_a_total_is_found_among_rows_without_labels():
    rows = [(t, x) for values in (SUM, *PARTS.values()) for t, x in enumerate(values)]
    assert read_data(pd.DataFrame(rows, columns=["day", "cases"]), add=True)["cases"].tolist() == SUM


def test_a_total_is_found_when_a_part_lacks_a_row():
    values, _, warned = added(PARTS | {"B": [200, None, 330, 410, 380], "X": SUM})
    assert values == [360, 210, 660, 880, 980]
    assert "only 2 of 3 rows" in warned


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("grand", [False, True])
def test_subtotals_are_left_out_wherever_they_stand(seed, shuffled, grand):
    rng = np.random.default_rng(seed)
    regions = [epidemics(rng, rng.integers(2, 7), times=40) for _ in range(rng.integers(2, 6))]
    whole = sum(x.sum(axis=0) for x in regions)
    rows = [row for x in regions for row in (*x, x.sum(axis=0))] + [whole] * grand
    rows = rng.permutation(rows) if shuffled else rows
    assert added({f"g{k}": x for k, x in enumerate(rows)})[0] == whole.tolist()


@pytest.mark.parametrize("seed", range(6))
def test_subtotals_with_cases_of_unknown_place_are_left_out(seed):
    rng = np.random.default_rng(seed)
    regions = [epidemics(rng, rng.integers(2, 6), size=300) for _ in range(3)]
    rows = [row for x in regions for row in (x.sum(axis=0) + rng.binomial(x.sum(axis=0), 0.02), *x)]
    values, _, warned = added({f"g{k}": x for k, x in enumerate(rows)})
    assert values == np.vstack(regions).sum(axis=0).tolist()
    assert "left out as a total" in warned


def test_the_subtotal_of_a_single_part_is_left_out():
    a, b, c = map(np.array, PARTS.values())
    assert added({"a": a, "b": b, "North": a + b, "c": c, "South": c, "Land": SUM})[0] == SUM


def test_totals_are_left_out_of_crossed_and_of_nested_columns():
    cells = epidemics(np.random.default_rng(0), 6, times=4, size=8).reshape(2, 3, 4)
    whole = cells.sum(axis=(0, 1)).tolist()
    sexes, ages = (
        {"f": [0], "m": [1], "9": [0, 1]},
        {"0-4": [0], "5-17": [1], "0-17": [0, 1], "18+": [2], "any": [0, 1, 2]},
    )
    crossed = {
        f"{s}/{a}": cells[np.ix_(sexes[s], ages[a])].sum(axis=(0, 1))
        for s, a in itertools.product(sexes, ages)
    }
    assert added(crossed, ("sex", "age"))[0] == whole
    nested = {f"r{i}/t{i}{j}": cells[i, j] for j in range(3) for i in range(2)}
    nested |= {"r0/": cells[0].sum(axis=0), "r1/": cells[1].sum(axis=0), "Land/": whole}
    assert added(nested, ("region", "town"))[0] == whole


def test_two_breakdowns_of_the_same_cases_are_refused():
    women = np.array([170, 250, 320, 450, 470])
    with pytest.raises(KermackError, match="two breakdowns"):
        added(PARTS | {"women": women, "men": SUM - women, "X": SUM})


def test_true_groups_are_never_left_out_without_a_warning_and_seldom_with_one():
    rng, lost = np.random.default_rng(0), 0
    for _ in range(200):
        rows = epidemics(rng, rng.integers(3, 15), rng.choice([4, 10, 40]), rng.choice([2, 30, 3000]))
        values, _, warned = added({f"g{k}": x for k, x in enumerate(rows)})
        if values != rows.sum(axis=0).tolist():
            lost += 1
            assert "left out as a total" in warned
    assert lost <= 6


def test_groups_in_a_fixed_ratio_are_not_taken_for_subtotals():
    values, _, warned = added({f"g{k}": [10 * k, 20 * k, 50 * k, 90 * k] for k in range(1, 7)})
    assert values == [210, 420, 1050, 1890]
    assert "may be chance" in warned


def test_a_total_by_name_alone_is_refused_until_the_user_says():
    groups = PARTS | {"All Saints": [1, 2, 3, 4, 5]}
    with pytest.raises(KermackError, match="--total"):
        added(groups)
    assert added(groups, totals=[])[0] == [361, 482, 663, 884, 985]
    assert added(groups, totals="all saints")[0] == SUM


def test_a_wide_table_loses_its_row_and_its_columns_of_totals(read):
    text = "town,W1,W2,first half,W3,W4,2020|A,30,50,80,90,140,310|B,10,25,35,15,60,110|Land,40,75,115,105,200,420"
    frame = read(text, add=True)
    assert (frame["time"].tolist(), series(frame)) == ([1, 2, 3, 4], {"value": [40, 75, 105, 200]})


def test_counts_show_the_total_for_the_columns_beside_them(read):
    text = (
        "day,town,rate,cases,deaths|1,A,9,110,0|1,B,7,200,1|1,X,8,310,1|2,A,12,130,0|2,B,9,270,0|2,X,10,400,0"
    )
    assert series(read(text, add=True, series=["deaths"])) == {"deaths": [1, 0]}


@pytest.mark.parametrize("other", ["tests", "cum_cases", "positives"])
@pytest.mark.parametrize("wanted", [None, ["cases"]])
def test_a_column_that_does_not_add_up_hides_no_total(other, wanted):
    rng = np.random.default_rng(0)
    rows = [
        (t, name, x, 9000 * (t + 1) + rng.integers(5000))
        for name, values in (PARTS | {"X": SUM}).items()
        for t, x in enumerate(values)
    ]
    frame = read_data(pd.DataFrame(rows, columns=["day", "place", "cases", other]), add=True, series=wanted)
    assert frame["cases"].tolist() == SUM


@pytest.mark.parametrize(
    ("blank", "lone"),
    [
        ([[0, 1, 2, 4, 5, 6, 8, 9]], False),
        ([range(1, 10)], False),
        ([range(5), range(5, 10)], False),
        ([[0, 1, 2, 4, 5, 6, 8, 9]], True),
        ([range(4), range(6, 10)], True),
    ],
)
def test_a_total_is_found_when_parts_are_often_blank(blank, lone):
    rows = epidemics(np.random.default_rng(1), 7, times=10, size=400).astype(object)
    total = rows[[0, 2, 4] if lone else slice(None)].sum(axis=0)
    for k, times in enumerate(blank):
        rows[2 * k, list(times)] = None
    values, how, warned = added({f"g{k}": x for k, x in enumerate(rows)} | {"X": total})
    assert values == [sum(filter(None, x)) for x in rows.T] or (lone and "'X' is the sum" in warned)
    assert "totals: 'X'" in how


@pytest.mark.parametrize(
    "spans", [[(0, 5), (5, 10)], [(0, 8), (8, 10)], [(0, 6), (5, 10)], [(0, 3), (3, 7), (7, 10)]]
)
def test_a_total_is_left_out_under_each_of_its_names(spans):
    rows = epidemics(np.random.default_rng(2), 4, times=10)
    whole = rows.sum(axis=0).tolist()
    totals = {
        name: [x if first <= t < last else None for t, x in enumerate(whole)]
        for name, (first, last) in zip(["Total", "England", "ENG"], spans, strict=False)
    }
    assert added({f"g{k}": x for k, x in enumerate(rows)} | totals)[0] == whole


@pytest.mark.parametrize("count", [8, 24])
@pytest.mark.parametrize("seed", range(8))
def test_a_lone_subtotal_at_few_times_is_never_added_silently(seed, count):
    rng = np.random.default_rng(seed)
    rows = epidemics(rng, count, times=4, size=150)
    groups = rng.permutation([*rows, rows[:3].sum(axis=0)])
    values, _, warned = added({f"g{k}": x for k, x in enumerate(groups)})
    assert values == rows.sum(axis=0).tolist() or (count > 8 and "is the sum of" in warned)


def test_an_absent_row_is_no_fall_of_a_running_total():
    totals = {name: np.cumsum([0, *x]).tolist() for name, x in PARTS.items()}
    totals["B"][2] = None
    values, _, warned = added(totals, cumulative=True)
    np.testing.assert_equal(values, [0, 360, NAN, NAN, 880, 980])
    assert "B: no row at 1 time" in warned
    rows = pd.DataFrame(totals).rename_axis("day").reset_index().melt("day", value_name="cases").dropna()
    with pytest.warns(KermackWarning, match="B: no row|variance"):
        fitted = kermack.fit(
            kermack.load(INPUTS / "arrivals.epi"), rows, add=True, totals=[], cumulative=True
        )
    assert fitted.model.parameters["a"] == close(sum(SUM) / 5, 1e-4)


def test_a_group_that_begins_late_counts_from_zero_unless_it_brings_a_backlog():
    old = {"A": [0, 110, 240, 430]}
    assert added(old | {"B": [None, None, 2, 9]}, cumulative=True)[0] == [0, 110, 132, 197]
    np.testing.assert_equal(
        added(old | {"B": [None, 5000, 5040, 5090]}, cumulative=True)[0], [NAN, NAN, 170, 240]
    )


def test_a_column_of_codes_is_a_label():
    path = INPUTS / "code_column.csv"
    assert series(read_data(path)) == {"Alabama": [5, 6], "Alaska": [7, 9], "Arizona": [8, 3], "US": [20, 18]}
    assert series(read_data(path, series=["y[02]", "y[4]", "y[Alabama]"])) == {
        "y[02]": [7, 9],
        "y[4]": [8, 3],
        "y[Alabama]": [5, 6],
    }
    assert series(read_data(path, where={"location": "01"})) == {"value": [5, 6]}
    assert series(read_data(path, where={"location_name": "Alaska"})) == {"value": [7, 9]}
    with pytest.warns(KermackWarning, match="'US' is the sum"):
        assert series(read_data(path, add=True)) == {"value": [20, 18]}


@pytest.mark.parametrize("title", ["fips", "county", "cod_mun", "xyz"])
@pytest.mark.parametrize("codes", [("01001", "01003", "06037"), ("11", "24", "93"), ("1", "2", "US")])
@pytest.mark.parametrize("wide", [False, True])
def test_codes_are_labels_under_any_title(read, title, codes, wide):
    a, b, c = codes
    text = (
        f"{title},2020-03-01,2020-03-02|{a},5,6|{b},7,9|{c},1,30"
        if wide
        else f"day,{title},flu|1,{a},5|1,{b},7|1,{c},1|2,{a},6|2,{b},9|2,{c},30"
    )
    assert series(read(text)) == {a: [5, 6], b: [7, 9], c: [1, 30]}
    assert list(series(read(text, add=True)).values()) == [[13, 45]]


def test_a_table_without_times_is_indexed_by_its_codes(read):
    assert read("location,people|01,5|02,7|US,12")["people"].to_dict() == {"01": 5, "02": 7, "US": 12}


def test_a_line_list_is_fitted_by_its_counts():
    for options in ({}, {"add": True}):
        assert series(read_data(INPUTS / "line_list.csv", **options)) == {"cases": [1, 2, 3, 1]}
    fitted = kermack.fit(kermack.load(INPUTS / "arrivals.epi"), INPUTS / "line_list.csv", add=True)
    assert fitted.model.parameters["a"] == close(1.75, 1e-4)
    assert command("line_list.csv", "--line-list", "--per", "week", "--by", "age")["42"].tolist() == [1]


@pytest.mark.parametrize(
    "text",
    [
        "onset|2021-03-01|2021-03-03|2021-03-03",
        "onset|1 Mar 2021|3 Mar 2021|3 Mar 2021",
        "date,town|2021-03-03,A|2021-03-01,A|2021-03-03,B",
        "date,age|2021-03-01,20|2021-03-03,42|2021-03-03,7",
        "case,date,edad,died|1,2021-03-01,20,0|2,2021-03-03,42,1|3,2021-03-03,7,0",
        "Patient ID;date;score;Date of birth|P7;01.03.2021;3;02.05.1950|P9;03.03.2021;8;12.01.1988|P4;03.03.2021;1;30.07.2001",
        "id,time stamp,sex,contacts|7,2021-03-01 09:30,F,3|9,2021-03-03 23:10,M,3|4,2021-03-03 00:20,F,5",
        "name,date,admitted,discharged|Al,2021-03-01,2021-03-02,2021-03-09|Bo,2021-03-03,2021-03-05,|Cy,2021-03-03,,",
        "id,year,month,day,age_years|1,2021,3,1,20|2,2021,3,3,42|3,2021,3,3,7",
        "id,date,sex,cases|1,2021-03-01,F,1|2,2021-03-03,F,1|3,2021-03-03,M,1",
        "date,age,weight|2021-03-01,20,61.5|2021-03-03,42,80|2021-03-03,7,22",
        "numero,onset,Age of patient,deaths|1,2021-03-01,20,0|2,2021-03-03,42,1|3,2021-03-03,7,0",
        "patient_id,date,age,ct_value|1,2021-03-01,20,31.2|2,2021-03-03,42,22|3,2021-03-03,7,19",
        "id,week,age|1,8,20|2,10,42|3,10,7",
        "id,onset,age|1,44256,20|2,44258,42|3,44258,7",
        "id,onset,age|1,4,20|2,6,42|3,6,7",
    ],
)
def test_a_line_list_is_recognised_and_days_without_patients_are_zero(read, text):
    frame = read(text)
    assert series(frame) == {"cases": [1, 0, 2]}
    assert "line list of 3 patients" in frame.attrs["how"]
    assert read_data(frame).equals(frame)


@pytest.mark.parametrize(
    "text",
    [
        "id,date,age,cases|1,2021-03-01,5,3|2,2021-03-01,6,4|3,2021-03-02,7,9",
        "id,date,sex,flu|1,2021-03-01,F,3|2,2021-03-01,M,4|3,2021-03-02,F,8|4,2021-03-02,M,1",
        "id,date,flu|1,2021-03-01,7|2,2021-03-02,9",
        "date,hospital|2021-03-01,7|2021-03-02,9",
        "date,town,hospital|2021-03-01,A,3|2021-03-01,B,4|2021-03-02,A,8|2021-03-02,B,1",
        "date,case|2021-03-01,7|2021-03-02,9",
    ],
)
def test_a_table_of_counts_is_not_taken_for_a_line_list(read, text):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some times have only")
        assert list(series(read(text, add=True)).values()) == [[7, 9]]
    with pytest.raises(KermackError, match="--line-list"):
        read(text, per="week")


@pytest.mark.parametrize(
    ("per", "form", "rule"),
    [
        ("day", None, "D"),
        ("week", None, "W-SUN"),
        ("week", "mmwr", "W-SAT"),
        ("month", None, "M"),
        ("quarter", None, "Q"),
        ("year", None, "Y"),
    ],
)
def test_patients_are_counted_as_pandas_counts_them(per, form, rule):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2019-11-20") + pd.to_timedelta(rng.integers(0, 500, 80), "D")
    patients = pd.DataFrame(
        {"id": range(80), "onset": days, "age": rng.integers(0, 90, 80), "sex": rng.choice(["F", "M"], 80)}
    )
    periods = patients["onset"].dt.to_period(rule)
    expected = pd.crosstab(periods, patients["sex"]).reindex(
        pd.period_range(periods.min(), periods.max()), fill_value=0
    )
    frame = read_data(patients, per=per, by="sex", time_format=form)
    assert series(frame) == series(expected)
    assert frame["date"].tolist() == expected.index.start_time.tolist()
    assert frame["time"].tolist() == (expected.index.start_time - expected.index.start_time[0]).days.tolist()
    assert frame.attrs["period"] == (None if per == "day" else per)


def test_the_observed_names_choose_the_grouping_column(read):
    observing = model(
        "index sex = f, m; compartments X[sex] = 1; X[s] -> @ X[s] for s in sex",
        "observe y[s] ~ poisson(mean = X[s]) for s in sex",
    )
    text = "id,onset,age,gender|1,2021-03-01,20,F|2,2021-03-02,42,M|3,2021-03-02,7,f"
    both = read(
        "id,onset,age,Died|1,2021-03-01,20,no|2,2021-03-02,42,Yes|3,2021-03-02,7,no", series=["cases", "died"]
    )
    assert series(both) == {"cases": [1, 2], "died": [0, 1]}
    assert series(read(text, observing)) == {"y[f]": [1, 1], "y[m]": [0, 1]}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("3,,50|4,unknown,9", "2 patients with no 'onset' left out: row 3"),
        ("2,2021-03-04,42", "'id' has 2 more than once"),
        ("3,2012-03-02,50", r"year in row 3 \(line 4\)"),
    ],
)
def test_doubtful_patients_are_named(read, rows, message):
    with pytest.warns(KermackWarning, match=message):
        read("id,onset,age|1,2021-03-01,20|2,2021-03-02,42|" + rows)


def test_patients_weeks_are_counted_on_past_the_new_year(read):
    frame = read("id,week,age|1,51,1|2,52,4|3,52,7|4,1,8|5,3,9")
    assert frame.to_dict("list") == {"time": [51, 52, 53, 54, 55], "cases": [1, 2, 1, 0, 1]}


def test_ages_are_never_summed():
    with pytest.raises(KermackError, match="no column holds numbers"):
        read_data(INPUTS / "line_list.csv", line_list=False, add=True)


def test_replicates_stay_separate_rows_on_request(read):
    with pytest.raises(KermackError, match=r"replicates=True \(--replicates\)"):
        read_data(INPUTS / "replicates.csv")
    assert command("replicates.csv", "--replicates").to_dict("list") == {
        "time": [5, 5, 10, 10, 15, 15],
        "cases": [41, 47, 180, 200, 700, 740],
    }
    frame = read("day,town,rep,n|2,A,1,9|1,A,1,4|1,A,2,4|1,B,1,7|2,B,1,5|2,B,2,6", replicates=True)
    np.testing.assert_equal(
        frame.to_dict("list"), {"time": [1, 1, 2, 2], "A": [4, 4, 9, NAN], "B": [7, NAN, 5, 6]}
    )
    assert read_data(frame).equals(frame)
    with pytest.raises(KermackError, match="neither added"):
        read_data(INPUTS / "replicates.csv", replicates=True, add=True)
