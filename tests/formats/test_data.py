import datetime
import random
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import SHARED, SIR, close, model, python

import kermack
from kermack import KermackError, KermackWarning, read_data

NAN = float("nan")


@pytest.fixture
def read(tmp_path):
    def reading(text, *arguments, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.replace("|", "\n").encode())
        return read_data(path, *arguments, **options)

    return reading


def shared(name, *arguments, **options):
    if not (path := SHARED / "data" / name).exists():
        pytest.skip(f"{path} is absent")
    return read_data(path, *arguments, **options)


def holds(frame, **columns):
    assert [x for x in frame if x != "date"] == list(columns)
    for name, values in columns.items():
        np.testing.assert_allclose(frame[name], values)
    return True


@pytest.mark.parametrize(
    "text",
    [
        "date,cases|2020-03-13,5|2020-03-14,1336|2020-03-16,7",
        "sep=;|date;cases|13.03.2020;5,0|14.03.2020;1.336|16.03.2020;7",
        'date,cases|3/13/20,5|3/14/20,"1,336"|3/16/20,7',
        "date\tcases|13 mars 2020\t5|14 mars 2020\t1\u202f336|16 mars 2020\t7",
        '"";"date";"cases"|"1";2020-03-13;5|"2";2020-03-14;1336|"3";2020-03-16;7',
        '"date" "cases"|"1" 2020-03-13 5|"2" 2020-03-14 1336|"3" 2020-03-16 7',
        "date cases|2020-03-13 5,0|2020-03-14 1336,0|2020-03-16 7,0",
        "Measles,|Source: WHO,2020|,|date,cases|2020-03-13,5*|2020-03-14,1336|2020-03-16,7 [a]|Total,1348|* revised, in part",
        "Exported,2021-01-01|date,cases|,(n)|2020-03-13,5|2020-03-14,1336|2020-03-16,7",
        "date,cases|2020-03-16,7|2020-03-14,1336|date,cases|2020-03-13,5",
        "date,cases,|43903,5,|43904,1336,|43906,7,",
        "date,cases|20200313,5|20200314,1336|20200316,7",
        "year,month,day,cases|2020,3,13,5|2020,3,14,1336|2020,3,16,7",
        "dateRep,day,month,year,cases,geoId|16/03/2020,16,3,2020,7,NA|14/03/2020,14,3,2020,1336,NA|13/03/2020,13,3,2020,5,NA",
        'date,cases|"Friday, March 13th, 2020",5|14 de marzo de 2020,1336|16. März 2020,7',
        "date,cases|2020-03-13T00:00:00+01:00,5|2020-03-14T00:00:00+02:00,1336|2020-03-16 00:00:00Z,7",
        "what,Lat,X3.13.20,X3.14.20,X3.16.20,Total|cases,1.5,5,1336,7,1348",
        "# date,cases|2020-03-13,5|2020-03-14,1336|2020-03-16,7",
        "# date cases|2020-03-13 5|2020-03-14 1336|2020-03-16 7",
    ],
)
def test_every_spelling_gives_the_same_series(read, text):
    frame = read(text)
    assert holds(frame, time=[0, 1, 3], cases=[5, 1336, 7])
    assert frame.attrs["start"] == "2020-03-13"
    assert frame.attrs["start_assumed"]
    again = read_data(frame)
    assert again.equals(frame)
    assert again.attrs == frame.attrs


@pytest.mark.parametrize(
    ("text", "first", "days"),
    [
        ("week,n|2020W53,1|2021W01,2", "2020-12-28", 7),
        ("year_week,n|2020-05,1|2020-06,2", "2020-01-27", 7),
        ("week,n|202005,1|202006,2", "2020-01-27", 7),
        ("epi_week,n|192801,1|192802,2", "1928-01-01", 7),
        ("YEAR,WEEK,n|2014,53,1|2015,1,2", "2014-12-28", 7),
        ("Jahr;KW;n|2019;52;1|2020;1;2", "2019-12-23", 7),
        ("Año,Mes,n|2020,enero,1|,febrero,2", "2020-01-01", 31),
        ("period,n|2019-12,1|2020-01,2", "2019-12-01", 31),
        ("date,time,n|2020-03-01,23:00,1|2020-03-02,11:00,2", "2020-03-01T23:00:00", 0.5),
        ("month,n|Feb-20,1|Mar-20,2", "2020-02-01", 29),
        ("date,n|2020-03-01 11:00 PM,1|2020-03-02 11:00 AM,2", "2020-03-01T23:00:00", 0.5),
    ],
)
def test_periods_are_dated_by_their_first_day(read, text, first, days):
    frame = read(text)
    assert holds(frame, time=[0, days], n=[1, 2])
    assert frame.attrs["start"] == first


@pytest.mark.parametrize(
    ("text", "cause", "options", "expected"),
    [
        ("date,n|03/04/2020,1|04/04/2020,2", "--monthfirst", {"dayfirst": False}, ([0, 31], [1, 2])),
        ("t;n|1;1.336|2;2.001", "1.336 or 1336.*--decimal", {"thousands": "."}, ([1, 2], [1336, 2001])),
        ("t,n|1,980|2,1.336", "--decimal", {"decimal": "."}, ([1, 2], [980, 1.336])),
        ("t,n|1,<5|2,8", r"row 1 \(line 2\).*--missing", {"missing": "<5"}, ([1, 2], [NAN, 8])),
        ("t,n|1,2|1,3", "same time.*--add", {"add": True}, ([1], [5])),
        ("when,n|2020-05,1|2020-06,2", "month or a week", {"time_format": "week"}, ([0, 7], [1, 2])),
        ("date,n|20-03-01,1|20-03-02,2", "year first", {"time_format": "%y-%m-%d"}, ([0, 1], [1, 2])),
        ("date,n|2020-03-01,1|soon,4|2020-03-02,2", "--skip 3", {"skip": [3]}, ([0, 1], [1, 2])),
        ("date,n|2020-03-01,1|2020-03-02,2|,9", "no time", {"skip": [4]}, ([0, 1], [1, 2])),
        ("t,n|1,5|2,1,336|3,4", "not equally long", {"skip": [3]}, ([1, 3], [5, 4])),
        (
            "onset,report,n|2020-03-01,2020-03-05,1|2020-03-02,2020-03-09,2",
            "--time",
            {"time": "report"},
            ([0, 4], [1, 2]),
        ),
    ],
)
def test_a_doubt_is_refused_and_its_option_settles_it(read, text, cause, options, expected):
    with pytest.raises(KermackError, match=cause):
        read(text)
    assert holds(read(text, **options), time=expected[0], n=expected[1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,n|13/03/2020,1|03/14/2020,2", "two orders"),
        ("date,n|2021-02-28,1|2021-02-29,2", "not in the calendar"),
        ("t;n|1;1.5|2;2,5", "mixes decimal marks"),
        ('t,n,c|1,2,"open|2,3,x|3,4,y', "quotation mark"),
        ("date,n|Mar-01,1|Mar-02,2", "without a year"),
        ("date,n|2020-03-01,x|2020-03-02,y|2020-03-03,4", "numbers"),
        ("date,n", "no rows"),
        ("date,n|2020-03-01,1|2020-03-02,2||date,deaths|2020-03-03,1", "second table"),
    ],
)
def test_a_faulty_file_is_refused(read, text, cause):
    with pytest.raises(KermackError, match=cause):
        read(text)


def test_times_follow_the_unit_and_start_of_the_model(read):
    weekly = model("time week", SIR, "run 10 to 20")
    dated = "date,n|2020-03-08,1|2020-03-22,2"
    assert holds(read(dated, weekly), time=[10, 12], n=[1, 2])
    assert holds(read(dated, weekly, start="2020-03-01"), time=[11, 13], n=[1, 2])
    assert holds(read_data(read(dated), weekly), time=[10, 12], n=[1, 2])
    assert holds(read_data(read(dated), start="2020-03-01"), time=[7, 21], n=[1, 2])
    assert holds(read("biweek,n|1,1|2,2", weekly), time=[2, 4], n=[1, 2])
    assert holds(read_data(read("biweek,n|1,1|2,2"), weekly), time=[2, 4], n=[1, 2])
    assert holds(read("week,n|51,1|52,2|1,3|2,4", weekly), time=[51, 52, 53, 54], n=[1, 2, 3, 4])
    assert holds(read("Epi week,n|Week 3,1|Week 4,2", weekly), time=[3, 4], n=[1, 2])
    assert holds(read("year,n|1950.5,1|1951,2", unit="year"), time=[1950.5, 1951], n=[1, 2])
    assert holds(read("year,n|1950.5,1|1951,2", unit="year", start=1950), time=[0.5, 1], n=[1, 2])


def test_observed_names_find_their_groups_and_columns(read):
    text = "day,age,Cases,deaths|1,child,1,?!|1,adult,2,0|2,child,3,0|3,adult,4,1"
    expected = {"cases[adult]": [2, NAN, 4], "cases[child]": [1, 3, NAN]}
    assert holds(read(text, series=list(expected)), time=[1, 2, 3], **expected)
    assert holds(read(text, columns={"y": "cases"}, where={"age": "child"}), time=[1, 2], y=[1, 3])
    with pytest.raises(KermackError, match="several series.*--where"):
        read(text, series=["cases"])
    assert holds(read("day,child,adult|1,2,3", series=["y[adult]"]), time=[1], **{"y[adult]": [3]})
    assert holds(read("day,count|1,2", series=["y"]), time=[1], y=[2])


def test_merged_titles_name_their_columns(read):
    frame = read("date,A,,B,|,cases,deaths,cases,deaths|2020-03-01,1,2,3,4")
    assert list(frame) == ["time", "date", "A cases", "A deaths", "B cases", "B deaths"]


def test_a_difference_over_a_missing_total_is_missing(read):
    with pytest.warns(KermackWarning, match=r"-1 in row 6 \(line 7\)"):
        frame = read("t,n|1,2|2,5|3,|4,9|5,12|6,11", cumulative=True)
    assert holds(frame, time=range(1, 7), n=[NAN, 3, NAN, NAN, 3, -1])
    assert frame.attrs["falls"] == {"n": [6]}
    assert read_data(frame, cumulative=True).equals(frame)


def test_a_repeated_row_is_read_once(read):
    with pytest.warns(KermackWarning, match="row 2"):
        assert holds(read("t,n|1,2|1,2|2,3"), time=[1, 2], n=[2, 3])


def test_a_data_frame_is_read_and_left_alone():
    given = pd.DataFrame(
        {"n": [1.336, None, 2]}, index=pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")
    )
    before = given.copy()
    assert holds(read_data(given), time=[0, 1, 2], n=[1.336, NAN, 2])
    assert given.equals(before)
    assert not given.attrs


def test_other_scripts_are_detected(read):
    with pytest.warns(KermackWarning, match="not UTF-8"):
        frame = read("day;Число новых случаев заболевания за сутки\n1;2\n".encode("cp1251"))
    assert list(frame)[1].startswith("Число")


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Cases")
    for row in (
        ["Measles"],
        [],
        ["date", "n"],
        [datetime.date(2020, 3, 4), 1.336],
        [datetime.date(2020, 4, 3), 2],
    ):
        sheet.append(row)
    sheet.merge_cells("A1:B1")
    book.save(path)
    return path


def test_a_workbook_keeps_its_dates_and_numbers(tmp_path):
    frame = read_data(workbook(tmp_path / "a.xlsx"))
    assert holds(frame, time=[0, 30], n=[1.336, 2])
    assert frame.attrs["rows"] == ["row 1 (line 4)", "row 2 (line 5)"]


def test_files_past_the_limits_are_refused(tmp_path, read):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(51_000_000))
    with pytest.raises(KermackError, match="unpacks"):
        read_data(tmp_path / "a.xlsx")
    with pytest.raises(KermackError, match="limit"):
        read("1," * 6_000_000)


def test_mutated_files_raise_only_refusals(read, tmp_path):
    seeds = [
        b"Title\ndate,town,n\n2020-03-13,A,5\n2020-03-13,B,6\n2020-03-14,A,1.5\nTotal,,12\n",
        b"Jahr;KW;n\n2020;52;1.336\n2020;53;2,5\n2021;1;.\n",
        b"who,1/22/20,1/23/20,1/24/20\na,0,2,3\nb,1,1,4\n",
        b'"n" "day"\n"1978-01-22" 1 1\n"1978-01-23" 6 2\n',
        b"week\tn\n51\t1\n52\t2\n1\t3\n2\t4\n",
        b"time,n\n1944.01,2\n1944.03,4\n",
        workbook(tmp_path / "a.xlsx").read_bytes(),
    ]
    pieces = [
        *(bytes([x]) for x in b'",;\t\n\r -./#0019W\0\xff'),
        b"",
        b"",
        b"1e308",
        b"NA",
        b"9999",
        "²".encode(),
    ]
    rng, outcomes = random.Random(7), set()
    for _ in range(1500):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 5, 12])] = rng.choice(pieces)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KermackWarning)
            try:
                frame = read(
                    bytes(data), **rng.choice([{}, {"series": ["n"]}, {"cumulative": True}, {"add": True}])
                )
                assert "start" not in frame.attrs or (np.diff(frame["time"]) > 0).all()
                outcomes.add("read")
            except KermackError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_a_model_table_takes_the_option_that_settles_a_number(tmp_path):
    (tmp_path / "n.csv").write_text("age;n\nchild;1.336\nadult;2.000\n")
    text = 'index age = child, adult\ncompartments S[age] = table("n.csv"{})\nS[a] -> @ S[a] for a in age'
    with pytest.raises(KermackError, match='table\\(..., "decimal=,"\\)'):
        kermack.parse(text.format(""), folder=tmp_path)
    assert kermack.parse(text.format(', "decimal=,"'), folder=tmp_path).start["S[child]"] == 1336


def test_model_tables_do_not_need_pandas():
    assert (
        python("-c", "import sys, kermack.formats.cells; print('pandas' in sys.modules)").stdout == "False\n"
    )


def test_the_command_writes_a_table_that_reads_back_without_formulas(tmp_path):
    (tmp_path / "a.csv").write_text("date;=1+1\n03/04/2020;980\n05/04/2020;1,336\n")
    done = python(
        "-m", "kermack", "data", "a.csv", "--dayfirst", "--decimal", ",", "-o", "b.csv", cwd=tmp_path
    )
    assert "day-first" in done.stderr
    assert holds(read_data(tmp_path / "b.csv"), time=[0, 2], **{"'=1+1": [980, 1.336]})


def test_published_files_give_their_published_figures():
    school = shared("boarding_school_flu_1978.txt")
    assert (school["time"].tolist(), school["B"][:4].tolist()) == ([*range(1, 15)], [1, 6, 26, 73])
    assert shared("consett_measles_1948.csv")["cases"].sum() == 521
    assert shared("niamey_measles_weekly.csv")["tot_cases"].sum() == 10_880
    assert shared("niamey_measles_biweekly.csv").query("C != C")["time"].tolist() == [5]
    assert np.diff(shared("london_measles_weekly.csv")["time"]) == close([7] * 1095)
    assert shared("london_births_population.csv", unit="year").iloc[-1].tolist()[::2] == [1964, 63_500]
    assert shared("ebola_west_africa_2014.csv", start="2013-12-02")["time"][0] == 110
    with pytest.warns(KermackWarning, match="-10,034 on 2020-04-24"):
        shared("jhu_covid19_confirmed_wide.csv", where={"Country/Region": "Spain"}, cumulative=True)
    with pytest.raises(KermackError, match="several series"):
        shared("jhu_covid19_confirmed_wide.csv", series=["cases"], where={"Country/Region": "Australia"})
    nowcast = shared("rki_covid19_nowcast_semicolon.csv")
    assert (len(nowcast), nowcast["Schätzer_Neuerkrankungen"].iloc[-1]) == (360, 9220)
    assert shared("rki_influenza_isoweek.tsv", where={"Altersgruppe": "00+"}, unit="week")[
        "time"
    ].tolist() == [*range(338)]
    with pytest.warns(KermackWarning, match="Absent rows"):
        ages = shared("rki_influenza_isoweek.tsv", series=["Fallzahl"], add=True)
    assert ages["Fallzahl"].equals(
        shared("rki_influenza_isoweek.tsv", where={"Altersgruppe": "00+"})["Fallzahl"]
    )
    assert max(np.linalg.eigvals(shared("contacts_polymod_uk.csv")).real) == close(12.2441, 1e-5)
    assert shared("population_uk_2020.csv")["population"].sum() == 67_886_004


def test_counts_are_not_taken_for_decimals_on_the_word_of_another_column(read):
    with pytest.raises(KermackError, match="--decimal"):
        read("t;n;rate|1;980;1.5|2;1.336;2.25")


def test_a_label_merged_down_its_rows_belongs_to_each(tmp_path):
    book = openpyxl.Workbook()
    for row in (["town", "day", "n"], ["A", 1, 5], [None, 2, 6], ["B", 1, 7], [None, 2, "=C4+1"]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(KermackWarning, match="formulas without values"):
        assert holds(read_data(tmp_path / "a.xlsx"), time=[1, 2], A=[5, 6], B=[7, NAN])


def test_an_index_keeps_the_labels_of_rows_without_values(tmp_path):
    (tmp_path / "n.csv").write_text("age,n\nchild,unknown\nadult,2\nmiddle,3\nold,\n")
    text = 'index age = table("n.csv")\ncompartments S[age] = 1\nS[a] -> @ S[a] for a in age'
    assert list(kermack.parse(text, folder=tmp_path).start) == ["S[child]", "S[adult]", "S[middle]", "S[old]"]
