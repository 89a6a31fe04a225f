"""Values by place and vintage."""

import numpy as np
import pandas as pd
import pytest

import kermack
from kermack import KermackError, KermackWarning
from kermack.formats.data.reports.reading import read_reports

CHANGES = """as_of,date,location,value
2024-01-13,2024-01-06,01,10
2024-01-13,2024-01-13,01,11
2024-01-13,2024-01-13,02,5
2024-01-20,2024-01-13,01,14
2024-01-20,2024-01-20,01,20
2024-01-20,2024-01-27,01,99
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read_reports(tmp_path / "data.csv", **options)

    return read


def test_each_value_is_known_as_it_then_stood(read):
    reports = read(CHANGES, series=["cases"])
    assert (reports.places, reports.series, len(reports.vintages)) == (("01", "02"), ("cases",), 2)
    assert reports.known("2024-01-12").empty
    assert reports.known("2024-01-19", "01")["cases"].tolist() == [10, 11]
    assert reports.known("2024-01-20")["cases"].tolist() == [10, 14, 20, 5]
    assert reports.known(None, "01")["cases"].tolist() == [10, 14, 20, 99]


def test_known_agrees_with_a_search_of_shuffled_rows():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        random.integers(0, 8, (200, 3)), columns=["version", "day", "region"]
    ).drop_duplicates()
    rows["cases"] = random.random(len(rows))
    reports = read_reports(rows)
    for moment in range(8):
        seen = rows[(rows["version"] <= moment) & (rows["day"] <= moment)].sort_values("version")
        assert (
            reports.known(moment)["cases"].tolist()
            == seen.groupby(["region", "day"])["cases"].last().tolist()
        )


def test_a_continental_file_with_a_column_for_each_date(read):
    reports = read(
        "Datenstand;Kreis;30.12.2023;06.01.2024;13.01.2024\n14.01.2024;01;0;1,5;2\n21.01.2024;01;0;1,5;3,25\n"
    )
    assert reports.known("2024-01-14", "01")["value"].tolist() == [0, 1.5, 2]
    assert reports.known()["value"].tolist() == [0, 1.5, 3.25]


def test_a_vintage_of_one_target_leaves_the_other_as_it_was(read):
    text = "as_of,target_end_date,location,location_name,target,observation,weekly_rate\n" + "".join(
        f"2024-01-{a},2024-01-{b},01,Alabama,{name},{value},0.5\n"
        for a, b, name, value in [
            (13, 13, "hosp", 1),
            (13, 13, "death", 2),
            (20, 13, "hosp", 3),
            (20, 20, "hosp", 4),
        ]
    )
    known = read(text, series=["admitted", "death"], columns={"admitted": "hosp"}).known()
    np.testing.assert_equal(known[["admitted", "death"]].to_numpy(), [[3, 2], [4, np.nan]])


def test_oracle_output_gives_amounts_only(read):
    text = "target_end_date,location,horizon,output_type,output_type_id,oracle_value\n" + "".join(
        f"2024-01-{day},US,{horizon},{kind}\n"
        for day in (13, 20)
        for horizon in (0, 1)
        for kind in (f"quantile,NA,{day}", "pmf,large,1")
    )
    assert read(text, series=["cases"]).known()["cases"].tolist() == [13, 20]


def test_a_week_is_not_known_before_it_ends(read):
    reports = read("week,state,cases\n2024-W01,a,1\n2024-W02,a,2\n2024-W01,b,3\n2024-W02,b,4\n")
    assert reports.known("2024-01-13")["cases"].tolist() == [1, 3]


def test_labels_that_name_series_are_not_places(read):
    text = "date,kind,n\n2024-01-01,cases,5\n2024-01-01,deaths,1\n2024-01-02,cases,6\n2024-01-02,deaths,2\n"
    assert read(text, series=["cases", "deaths"]).places == ("",)
    model = kermack.parse(
        "index region = a, b\ncompartments I[region] = 1\nI[r] -> @ I[r] for r in region\n"
        "observe cases[r] ~ poisson(I[r]) for r in region"
    )
    reports = read(text.replace("kind", "region").replace("cases", "a").replace("deaths", "b"), model=model)
    assert (reports.places, reports.known()["cases[b]"].tolist()) == (("",), [1, 2])


def test_patients_are_counted_whole_or_by_place(read):
    text = "case_id,onset,town\n1,2024-01-01,a\n2,2024-01-01,a\n3,2024-01-01,b\n4,2024-01-03,b\n"
    assert read(text).known()["cases"].tolist() == [3, 0, 1]
    assert read(text, by="town").known(None, "a")["cases"].tolist() == [2, 0, 0]


def test_snapshots_of_a_line_list_are_not_counted_twice(read):
    text = "as_of,case_id,onset\n2024-01-13,1,2024-01-01\n2024-01-20,1,2024-01-01\n2024-01-20,2,2024-01-02\n"
    with pytest.raises(KermackError, match="no column holds values"):
        read(text)
    with pytest.raises(KermackError, match="line list cannot be read in vintages"):
        read(text, line_list=True)


def test_running_totals_are_marked_but_not_differenced(read):
    for text in (CHANGES, "date,total\n2024-01-06,10\n2024-01-13,14\n"):
        reports = read(text, series=["cases"], cumulative=True)
        assert (reports.cumulative, reports.known()["cases"].tolist()[:2]) == (("cases",), [10, 14])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-01-13,2024-01-13,02,6", r"line 4\) and row 7 \(line 8\).*5 and 6"),
        (",2024-01-13,02,6", "line 8"),
        ("2024-01-13,2024-01-13,,6", "line 8.*blank"),
        ("2024-01-20,2024-01-13,02,many", "line 8.*not a number"),
    ],
)
def test_a_faulty_row_is_named(read, row, message):
    with pytest.raises(KermackError, match=message):
        read(f"{CHANGES}{row}\n")


def test_a_reporting_triangle_is_doubted(read):
    rows = (f"2024-01-{x},2024-01-{x + k},{n}\n" for x in range(13, 18) for k, n in enumerate((9, 4, 1)))
    with pytest.warns(KermackWarning, match="only the cases added"):
        read("date,report_date,cases\n" + "".join(rows))
