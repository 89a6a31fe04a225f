"""What a file states about its dates, in text and in workbooks."""

import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import kermack
from kermack import KermackError, read_data

INPUTS = Path(__file__).parent / "inputs"


def read(folder, text, **options):
    (folder / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
    return read_data(folder / "a.csv", **options)


def dates(frame):
    return frame["date"].dt.strftime("%Y-%m-%d").tolist()


def test_a_date_beside_a_year_and_a_month_is_the_day():
    for options in ({}, {"time": "year,month,date"}):
        frame = read_data(INPUTS / "year_month_date.csv", **options)
        assert dates(frame) == ["2020-02-08", "2020-02-09", "2020-02-10", "2020-03-01"]
        assert (list(frame)[2:], frame["cases"].tolist()) == (["cases"], [3, 5, 9, 20])


@pytest.mark.parametrize("title", ["SE 0{}", "W{}", "Epi week {}", "sem_{}", "S0{}", "KW{}"])
def test_numbered_weeks_are_titles_of_a_wide_table(tmp_path, title):
    text = (INPUTS / "week_columns.csv").read_text()
    for week in "1234":
        text = text.replace(f"SE 0{week}", title.format(week))
    frame = read(tmp_path, text)
    assert frame.to_dict("list") == {"time": [1, 2, 3, 4], "Alfa": [3, 5, 9, 14], "Beta": [0, 2, 1, 6]}
    assert frame.attrs["unit_days"] == 7


def test_titles_of_a_wide_table_pass_the_new_year(tmp_path):
    frame = read(tmp_path, "town,SE 51,SE 52,SE 01,SE 02|A,1,2,3,4|B,5,6,7,8")
    assert (frame["time"].tolist(), frame["B"].tolist()) == ([51, 52, 53, 54], [5, 6, 7, 8])
    frame = read(tmp_path, "year,Sep,Oct,Nov,Dec|2019,1,2,3,4|2020,5,6,7,8")
    assert (dates(frame)[3:5], frame["value"].tolist()) == (["2019-12-01", "2020-09-01"], [*range(1, 9)])


def test_iso_weeks_stay_so_beside_the_word_epi():
    assert dates(read_data(INPUTS / "iso_week.csv")) == ["2025-12-29", "2026-01-05"]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("epi week,n|2026-W01,1", "2025-12-29"),
        ("ECDC week,n|202601,1", "2025-12-29"),
        ("iso_year,epiweek,n|2026,1,1", "2025-12-29"),
        ("# Counts by ISO week|epi week,n|202601,1", "2025-12-29"),
        ("year,epiweek,iso_code,n|2026,1,USA,1", "2026-01-04"),
        ("MMWR week,n|2026-W01,1", "2026-01-04"),
        ("Cases by MMWR week|year,week,n|2026,1,1", "2026-01-04"),
    ],
)
def test_a_stated_calendar_beats_a_guess(tmp_path, text, first):
    assert dates(read(tmp_path, text)) == [first]


def test_a_week_that_the_stated_calendar_lacks_is_refused(tmp_path):
    with pytest.raises(KermackError, match="not in the calendar"):
        read(tmp_path, "ISO week,n|2014-W52,1|2014-W53,2")


@pytest.mark.parametrize(
    ("text", "period", "days"),
    [
        ("year,n|2020,1|2021,2", "year", 366),
        ("town,2020,2021|A,1,2", "year", 366),
        ("quarter,n|2020-Q1,1|2020-Q2,2", "quarter", 91),
        ("month,n|2020-02-01,1|2020-03-01,2", "month", 29),
        ("date,year,month,n|2020-02-01,2020,2,1|2020-03-01,2020,3,2", "month", 29),
        ("week_start,n|2020-03-01,1|2020-03-08,2", "week", 7),
        ("year,week,date,n|2020,10,2020-03-02,1|2020,11,2020-03-09,2", "week", 7),
        ("week ending,n|2020-03-02,1|2020-03-09,2", None, 7),
        ("month,n|2020-02-29,1|2020-03-31,2", None, 31),
        ("date,n|2020-02-01,1|2020-03-01,2", None, 29),
        ("year,n|2020.5,1|2021.5,2", None, 365.25),
    ],
)
def test_the_period_is_recorded_where_the_file_names_it(tmp_path, text, period, days):
    frame = read(tmp_path, text)
    assert (frame.attrs["period"], frame["time"].tolist()) == (period, [0, days])


@pytest.mark.parametrize(
    ("rule", "period"), [("W", "week"), ("M", "month"), ("Q", "quarter"), ("Y", "year"), ("D", None)]
)
def test_a_data_frame_names_its_periods(rule, period):
    frame = pd.DataFrame({"n": [1, 2]}, pd.period_range("2020-01-01", periods=2, freq=rule))
    assert read_data(frame).attrs["period"] == period


def test_plain_numbers_follow_the_epoch_of_an_xlsx_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in (["date", "n"], [42429, 1], [42430, 2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert dates(read_data(tmp_path / "a.xlsx")) == ["2020-03-01", "2020-03-02"]


def ods(path, rows, settings=""):
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(x)}</table:table-row>" for x in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet>{settings}<table:table table:name="Cases">{body}</table:table></office:spreadsheet></office:body></office:document-content>',
        )
    return path


def cell(value, more=""):
    if isinstance(value, str):
        return (
            f'<table:table-cell office:value-type="string" {more}><text:p>{value}</text:p></table:table-cell>'
        )
    return f'<table:table-cell office:value-type="float" office:value="{value}" {more}/>'


@pytest.mark.parametrize("name", ["cases.xls", "cases_1904.xls", "cases.ods", "cases_1904.ods"])
def test_old_and_open_workbooks_keep_their_dates_numbers_and_merged_labels(tmp_path, name):
    path = INPUTS / name
    if name.endswith("ods"):
        first, spans, covered = (
            cell(42429 if "1904" in name else 43891),
            'table:number-rows-spanned="2"',
            "<table:covered-table-cell/>",
        )
        second = '<table:table-cell office:value-type="date" office:date-value="2020-03-02"/>'
        rows = [
            ["<table:table-cell/>"],
            map(cell, ["town", "date", "n"]),
            [cell("A", spans), first, cell(5)],
            [covered, second, cell(1.336)],
            [cell("B", spans), first, cell(7)],
            [covered, second, cell(8)],
        ]
        epoch = '<table:calculation-settings><table:null-date table:date-value="1904-01-01"/></table:calculation-settings>'
        path = ods(tmp_path / name, rows, epoch * ("1904" in name))
    frame = read_data(path)
    assert dates(frame) == ["2020-03-01", "2020-03-02"]
    assert (frame["A"].tolist(), frame["B"].tolist()) == ([5, 1.336], [7, 8])
    assert frame.attrs["rows"][0] == "row 1 (line 3)"
    with pytest.raises(KermackError, match="unknown sheet 'Case'"):
        read_data(path, sheet="Case")


def test_a_model_reads_its_tables_from_any_workbook(tmp_path):
    for path in (
        INPUTS / "sizes.xls",
        ods(tmp_path / "a.ods", [map(cell, x) for x in (["age", "n"], [0, 1000], [1, 3000])]),
    ):
        text = f'index age = table("{path.name}")\ncompartments N[age] = table("{path.name}")'
        assert kermack.parse(text, folder=path.parent).start == {"N[0]": 1000, "N[1]": 3000}


def test_a_workbook_that_is_too_large_or_damaged_is_refused(tmp_path):
    wide = ods(tmp_path / "a.ods", [[cell(1, 'table:number-columns-repeated="16000"')]] * 400)
    with pytest.raises(KermackError, match="limit of 5,000,000 cells"):
        read_data(wide)
    assert read_data(INPUTS / "stray_cell.xls")["n"].tolist()[:2] == [1000, 3000]
    (tmp_path / "cut.xls").write_bytes((INPUTS / "cases.xls").read_bytes()[:2000])
    with pytest.raises(KermackError, match="damaged"):
        read_data(tmp_path / "cut.xls")


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_errors_in_a_workbook_are_never_taken_for_empty_cells(tmp_path, kind):
    div, absent, ref = (cell(x, 'table:formula="of:=A1"') for x in ("#DIV/0!", "#N/A", "#REF!"))
    # LibreOffice gives a failed formula an empty value beside its text.
    div = div.replace("table:formula", 'office:string-value="" table:formula')
    rows = [
        map(cell, ["day", "cases", "rate"]),
        map(cell, [1, 5, 0.5]),
        [cell(2), div, ref],
        [cell(3), absent, cell(1.5)],
    ]
    path = INPUTS / "errors.xls" if kind == "xls" else ods(tmp_path / "a.ods", rows)
    frame = read_data(path, series=["cases"])
    assert frame["cases"].isna().tolist() == [False, True, True]
    assert "'#DIV/0!' read as missing; '#N/A' read as missing" in frame.attrs["how"]
    with pytest.raises(KermackError, match="'#REF!' is not a number"):
        read_data(path, series=["rate"])


@pytest.mark.parametrize(
    "text", ["before 2020-03-01", "ca. 1 Mar 2020", "< 1 Mar 2020", "1 Mar 2020?", "avant 01.03.2020"]
)
def test_a_bound_on_a_date_is_not_that_day(text):
    frame = pd.DataFrame({"id": [1, 2, 3], "onset": [text, "2020-03-02", "2020-03-02"], "age": [4, 50, 61]})
    with pytest.raises(KermackError, match="row 1: .* is not one known day"):
        read_data(frame)
    with pytest.warns(kermack.KermackWarning, match="1 patient with no 'onset'"):
        assert read_data(frame, missing=text)["cases"].tolist() == [2]


@pytest.mark.parametrize("words", [("dimanche", "lundi"), ("Sun,", ""), ("Cases", "Cases")])
def test_a_weekday_before_a_date_changes_nothing(words):
    frame = pd.DataFrame({"date": [f"{words[0]} 2020-03-01", f"{words[1]} 2020-03-02"], "n": [4, 5]})
    assert dates(read_data(frame)) == ["2020-03-01", "2020-03-02"]
