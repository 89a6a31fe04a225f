"""Splines, and covariates from tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from support import model

import kermack
from kermack import KermackError, KermackWarning, simulate
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.printing import to_text
from kermack.views.html.mathml import formula_math

POINTS, VALUES = [0, 1, 3.5, 4, 9], [2, -1, 4, 4.5, 0]
TIMES = np.linspace(-1, 10, 45)
NATURAL = CubicSpline(POINTS, VALUES, bc_type="natural")(TIMES.clip(0, 9))


def course(subject, name="x", times=TIMES):
    return evaluate_arrays([subject.structure.definitions[name]], {**subject.values, "t": np.array(times)})[0]


@pytest.fixture
def read(tmp_path):
    def reading(table, text):
        (tmp_path / "f.csv").write_text(table.replace(";", "\n"))
        return kermack.parse(f"compartments I = 1\n{text}".replace("; ", "\n"), folder=tmp_path)

    return reading


def test_a_spline_is_the_natural_one_and_follows_its_values():
    subject = model(
        f"compartments I; index k = 1..5; parameters p[k] = {POINTS}, v[k] = 0; let x = spline(t, p, v)"
    )
    assert course(subject.with_values(v=VALUES)) == pytest.approx(NATURAL)
    assert course(model(f"compartments I; let x = spline(t, {POINTS}, {VALUES})")) == pytest.approx(NATURAL)
    assert to_text(subject.structure.definitions["x"]).startswith("spline(t, [p[1], p[2],")
    with pytest.raises(KermackError, match="points of a spline are fixed"):
        subject.with_values(p=[0, 1, 2, 3, 4])
    assert course(subject.with_values({"v": VALUES, "p[2]": 2}), times=[2]) == pytest.approx(-1)


def test_a_spline_is_read_again_for_other_points_and_may_be_short():
    subject = model(
        "compartments I; parameters end = 2; let x = spline(t, [0, end], [0, 1]), y = spline(t, [1], [3])"
    )
    assert course(subject.with_values(end=4), times=[1]) == pytest.approx(0.25)
    assert course(subject, "y") == 3
    with pytest.raises(KermackError, match="increasing order"):
        subject.with_values(end=0)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        ("spline", NATURAL),
        ("interpolate", np.interp(TIMES, POINTS, VALUES)),
        ("steps", np.array(VALUES)[np.searchsorted(POINTS[1:], TIMES, side="right")]),
    ],
)
def test_rows_are_sorted_and_blanks_and_repeats_skipped(read, function, expected):
    table = "time,a,b;9,0,1;1,-1,1;2,,1;0,2,1;3,NA,1;3.5,4,1;4,4.5,1;4,4.5,1"
    subject = read(table, f'let x = {function}(t, table("f.csv", "a"))')
    assert course(subject) == pytest.approx(expected)
    assert to_text(subject.structure.definitions["x"]) == f'{function}(t, table("f.csv", "a"))'
    assert len(formula_math(subject.structure.definitions["x"])) < 400
    assert len(subject.to_latex()) < 200


@pytest.mark.parametrize(
    "table",
    [
        "time,old,young;0,3,1;2,5,2",
        "time,age,pop;0,young,1;0,old,3;2,young,2;2,old,5",
        "group,0,2;young,1,2;old,3,5",
    ],
)
def test_each_group_has_its_own_series(read, table):
    for declaration in ("x[age] = {}", "x[a] = {} for a in age"):
        text = declaration.format('interpolate(t, table("f.csv"))')
        subject = read(table, f"index age = young, old; let {text}")
        assert [course(subject, name, 1) for name in ("x[young]", "x[old]")] == [1.5, 4]
    with pytest.raises(KermackError, match="no values for middle"):
        read(table, f"index age = young, middle; let {text}")
    assert course(read(table, 'let x = interpolate(t, table("f.csv", "old"))'), times=1) == 4


def test_dates_count_from_the_start_of_the_run(read):
    text = 'time week; run 10 to 12; let x = interpolate(t, table("f.csv", "start=2020-02-26"))'
    assert course(read("date,v;2020-02-19,0;2020-03-11,3", text), times=[10, 11]) == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("table", "unit", "message"),
    [
        ("date,v;2020-02-19,0;2020-03-11,3", "time day", "start=2020-02-19"),
        ("date,v;2020-02-19,0;2020-03-11,3", "", "unit of time"),
        ("year,v;1950,0;1951,3", "time day", "start=1950"),
        ("time,v;0,1;1,2;1,3", "", "line 3.*line 4.*different values"),
        ("time,a,b;0,1,2;1,2,3", "", "2 columns of numbers"),
        ("time,v;0,1;1,many;2,3", "", "'many' is not a number"),
    ],
)
def test_doubtful_tables_are_refused(read, table, unit, message):
    with pytest.raises(KermackError, match=message):
        read(table, f'{unit}; let x = interpolate(t, table("f.csv"))')


def test_a_covariate_serves_everywhere_and_travels(read, tmp_path):
    use = 'interpolate({}, table("f.csv"))'
    text = f"compartments S = 2 * {use.format(1951)}; variables y; -> I @ {use.format('t')}"
    text += f"; at 1951.5: y = {use.format('t')}; time year; run 1950 to 1952"
    subject = read("time,pop;1950,10;1952,30", text)
    kermack.save(subject.with_values(I=0), tmp_path / "other" / "m.epi")
    saved = kermack.load(tmp_path / "other" / "m.epi")
    (tmp_path / "f.csv").unlink()
    for copy in (saved, pickle.loads(pickle.dumps(subject.with_values(I=0)))):
        result = simulate(copy, [1952])
        assert [result[x].item() for x in ("S", "I", "y")] == pytest.approx([40, 40, 25])
    with pytest.warns(KermackWarning, match="covers the times 1950 to 1952") as caught:
        simulate(subject, [1960])
    assert len(caught) == 1


def test_dated_data_keep_the_clock_of_a_dated_covariate(read):
    use = 'interpolate(t, table("f.csv", "start=2020-02-15"))'
    subject = read("date,v;2020-02-15,0;2020-03-16,30", f"time day; observe y ~ poisson({use})")
    data = pd.DataFrame({"date": ["2020-03-01", "2020-03-02"], "y": 0})
    assert kermack.log_likelihood(subject, data) == pytest.approx(-15 - 16)
    with pytest.raises(KermackError, match="has the run start on 2020-02-15"):
        kermack.log_likelihood(subject, data, start="2020-03-01")
