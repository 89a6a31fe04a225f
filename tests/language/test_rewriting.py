import pytest

import kermack
from kermack.language.rewriting import text_with_values

TEXT = """# Notes
index age = child, adult
index stage = 1..n
compartments S[age] = [10, 20], R, E[stage] = 0, I[age]   # people
parameters
  n = 2
  gamma = (1 + 1) / (7)   # recovery
  beta = 2 * gamma
  C[age, age] = [[4, (6)],  # first row
                 [(1 + 1) * (1), 5]]
  k[stage] = [1, 2]
  w[a] = beta * C[a, a] for a in age
  u[i] = i for i in 2..(3)
  v[child] = 1, v[adult] = 2
"""


@pytest.mark.parametrize(
    ("values", "changes"),
    [
        ({"gamma": 0.25}, {"(1 + 1) / (7)": "0.25"}),
        ({"R": 3, "I": 1e-9}, {"R,": "R = 3,", "I[age]": "I[age] = 1e-09"}),
        ({"I[adult]": 2}, {"I[age]": "I[age] = [0, 2]"}),
        ({"C[adult, child]": -1, "S": [1, 2]}, {"[(1 + 1) * (1), 5]": "[-1, 5]", "[10, 20]": "[1, 2]"}),
        ({"n": 3, "k": [7, 8, 9]}, {"n = 2": "n = 3", "[1, 2]": "[7, 8, 9]"}),
        ({"w": 4}, {"beta * C[a, a]": "4"}),
        ({"w[child]": 4}, {"w[a] = beta * C[a, a] for a in age": "w[age] = [4, beta * C[adult, adult]]"}),
        ({"u[2]": 5}, {"u[i] = i for i in 2..(3)": "u[2] = 5, u[3] = 3"}),
        ({"v[adult]": 0.1 + 0.2}, {"v[adult] = 2": "v[adult] = 0.30000000000000004"}),
    ],
)
def test_only_the_set_values_change(values, changes):
    expected = TEXT
    for old, new in changes.items():
        expected = expected.replace(old, new)
    assert text_with_values(kermack.parse(TEXT).with_values(values)) == expected


def test_tables_are_found_from_the_new_folder_or_written_out(tmp_path):
    (tmp_path / "n.csv").write_text("age,n\nadult,20\nchild,10\n")
    text = 'index age = child, adult\ncompartments S[age] = table("n.csv"), R[age] = 2 * table("n.csv")\n'
    changed = kermack.parse(text, folder=tmp_path).with_values({"S[child]": 5})
    kermack.save(changed, tmp_path / "fits" / "new.epi")
    found = kermack.load(tmp_path / "fits" / "new.epi")
    assert list(found.start.values()) == [5, 20, 20, 40]
    assert 'table("../n.csv")' in found.text
