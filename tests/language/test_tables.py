import pickle

import numpy as np
import pytest
from support import ROOT, SHARED, TWO_GROUPS, close, model

import kermack

AGES = 'index age = "0-4", "5+"\nindex town = A, B, C\ncompartments S\n'


def read(tmp_path, declaration, content):
    (tmp_path / "in").mkdir(exist_ok=True)
    (tmp_path / "in" / "x.csv").write_text(content, encoding="utf-8")
    (tmp_path / "m.epi").write_text(f"{AGES}parameters {declaration}", encoding="utf-8")
    return list(kermack.load(tmp_path / "m.epi").parameters.values())


@pytest.mark.parametrize(
    ("declaration", "content", "expected"),
    [
        ("C[age, age]", "age,5+,0-4\n5+,4,3\n0–4,2,1\n", [1, 2, 3, 4]),
        ("C[age, age]", ";0-4;5+\n0-4;1,5;2\n5+;3;4\n", [1.5, 2, 3, 4]),
        ("C[age, age]", "0-4,5+\n1,2\n3,4\n", [1, 2, 3, 4]),
        ("C[age, age]", "1 2\n3 4\n", [1, 2, 3, 4]),
        ("C[age, age]", "from,to,n\n5+,0-4,3\n0-4,0-4,1\n0-4,5+,2\n5+,5+,4\n", [1, 2, 3, 4]),
        ("C[age, town]", "town,0-4,5+\nc,3,6\nA,1,4\nB,2,5\n", [1, 2, 3, 4, 5, 6]),
        ("C[a, p]", "x,A,B,C\n0-4,1,2,3\n5+,4,5,6\n", [1, 2, 3, 4, 5, 6]),
        ("n[town]", "town,people\nB,2\nC,3\nA,1\n", [1, 2, 3]),
        ("n[town]", "B,2\nC,3\nA,1\n", [1, 2, 3]),
        ("n[town]", "town,2020\nB,2\nC,3\nA,1\n", [1, 2, 3]),
        ("n[town]", "C,B,A\n3,2,1\n", [1, 2, 3]),
        ("n[town]", "area,n,town\n9,2,B\n8,3,C\n7,1,A\n", [1, 2, 3]),
    ],
)
def test_labels_are_matched_by_name_in_every_layout(tmp_path, declaration, content, expected):
    loops = " for a in age for p in town" * ("[a," in declaration)
    assert read(tmp_path, f'{declaration} = table("in/x.csv"){loops}', content) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("town,n\nA,1\nB,2\nZ,3\n", r"no value for v\[C\](.|\n)*labels Z"),
        ("town,n\nA,1\nB,2\nC,3\nC,4\n", "twice"),
        ("town,n\nA,1\nB,\nC,3\n", "not a number"),
        ("town,n,m\nA,1,1\nB,2,2\nC,3,3\n", "Name one"),
        ("town,n\nX,1\nY,2\nZ,3\n", "labels of index town"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, content, message):
    with pytest.raises(kermack.KermackError, match=message):
        read(tmp_path, 'v[town] = table("in/x.csv")', content)


@pytest.mark.parametrize(
    ("names", "content"),
    [
        ('"Japan"', "country,5+,0-4\nItaly,9,8\nJapan,2,1\n"),
        ('"japan"', "code,country,year,0-4,5+,all\nIT,Italy,2020,8,9,17\nJP,Japan,2020,1,2,3\n"),
        ('"Japan"', "country,age,n\nItaly,0-4,8\nJapan,0-4,1\nItaly,5+,9\nJapan,5+,2\n"),
        ('"Japan", "2020"', "country,year,0-4,5+\nJapan,2019,8,9\nJapan,2020,1,2\n"),
        ('"Japan", "2020"', "country,age,2019,2020\nJapan,0-4,8,1\nJapan,5+,9,2\nItaly,5+,7,7\n"),
    ],
)
def test_a_name_may_be_that_of_rows(tmp_path, names, content):
    assert read(tmp_path, f'N[age] = table("in/x.csv", {names})', content) == [1, 2]


def test_a_row_gives_labels_or_one_number_and_must_be_one(tmp_path):
    (tmp_path / "people.csv").write_text("country,young,old\nItaly,8,9\nJapan,1,2\n")
    text = 'index age = table("people.csv", "Japan")\ncompartments S[age] = table("people.csv"{})'
    assert kermack.parse(text.format(', "Japan"'), folder=tmp_path).start == {"S[young]": 1, "S[old]": 2}
    assert read(tmp_path, 'n = table("people.csv", "Japan", "old")', "") == [2]
    for names, message in (("", "2 rows of numbers"), (', "Japn"', r"no column or row(.|\n)*'Japan'")):
        with pytest.raises(kermack.KermackError, match=message):
            kermack.parse(text.format(names), folder=tmp_path)


def test_numbers_are_labels_however_they_are_written(tmp_path):
    expected = {"N[0]": 1000, "N[1]": 3000, "N[2]": 2000}
    assert kermack.load(ROOT / "tests/formats/inputs/float_labels.epi").start == expected
    np.savetxt(tmp_path / "n.csv", [[2, 2000], [0, 1000], [1, 3000]])
    text = 'index age = table("n.csv")\ncompartments N[age] = table("n.csv")'
    assert kermack.parse(text, folder=tmp_path).start == expected
    (tmp_path / "n.csv").write_text("fips,n\n01,5\n02,7\n")
    assert kermack.parse(text, folder=tmp_path).start == {'N["01"]': 5, 'N["02"]': 7}


def test_rows_that_are_left_out_are_named(tmp_path):
    with pytest.warns(kermack.KermackWarning, match="labels Total"):
        assert read(
            tmp_path, 'v[town] = 2 * table("in/x.csv", "m")', "town,n,m\nA,0,1\nB,0,2\nC,0,3\nTotal,0,6\n"
        ) == [2, 4, 6]


def test_a_model_keeps_its_tables_and_a_confined_one_reads_none_from_outside(tmp_path):
    (tmp_path / "n.csv").write_text("town,n\nA,1\nB,2\n")
    text = 'index town = table("../n.csv")\ncompartments S[town] = table("../n.csv")'
    (tmp_path / "in").mkdir()
    with pytest.raises(kermack.KermackError, match="outside the folder"):
        kermack.parse(text, folder=tmp_path / "in", confined=tmp_path / "in")
    saved = pickle.dumps(kermack.parse(text, folder=tmp_path / "in"))
    (tmp_path / "n.csv").unlink()
    assert pickle.loads(saved).start == {"S[A]": 1, "S[B]": 2}


def test_a_matrix_is_doubted_only_if_the_flows_use_it_the_unbalanced_way():
    with pytest.warns(kermack.KermackWarning, match="C may be transposed"):
        model(TWO_GROUPS.replace("[[4, 6], [2, 5]]", "[[4, 2], [6, 5]]"))
    assert (
        close(1.6)
        == kermack.analyze(
            model(
                TWO_GROUPS.replace("[[4, 6], [2, 5]]", "[[4, 2], [6, 5]]").replace("C[a, b] *", "C[b, a] *")
            )
        ).R0
    )


@pytest.mark.skipif(not SHARED.exists(), reason=f"{SHARED} is absent")
@pytest.mark.parametrize(
    ("contacts", "people"),
    [
        ("contacts_polymod_uk.csv", "population_uk_2020.csv"),
        ("contacts_prem2021_burkina_faso.csv", "population_burkina_faso_2020.csv"),
    ],
)
def test_real_contact_matrices_give_the_r0_and_attack_rates_of_numpy(contacts, people):
    text = f"""
index age = table("{people}")
parameters C[age, age] = table("{contacts}"), N[age] = table("{people}"), q = 0.03
compartments S[age] = N[age] - 1e-6, E[age] = 1e-6, I[age] = 0, R[age] = 0
S[a] -> E[a] @ q * S[a] * sum(C[a, b] * I[b] / N[b] for b in age) for a in age
E[a] -> I[a] @ 0.4 * E[a] for a in age
I[a] -> R[a] @ 0.2 * I[a] for a in age
"""
    seir = kermack.parse(text, folder=SHARED / "data")
    matrix = np.loadtxt(SHARED / "data" / contacts, delimiter=",", skiprows=1, usecols=range(1, 17))
    attack = np.ones(16)
    for _ in range(2000):
        attack = 1 - np.exp(-0.15 * matrix @ attack)
    found = kermack.analyze(seir)
    assert close(0.15 * abs(np.linalg.eigvals(matrix)).max()) == found.R0
    assert list(found.attack_rates.values()) == close(attack)
    assert 1 - kermack.simulate(seir, [3000]).S.values[0] / np.array(list(seir.start.values())[:16]) == close(
        attack
    )
    with pytest.warns(kermack.KermackWarning, match="transposed"):
        kermack.simulate(seir.with_values(C=matrix.T), [1])
