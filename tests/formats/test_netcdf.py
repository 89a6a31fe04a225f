from pathlib import Path

import pytest
import xarray as xr

import kermack

TEXT = """
index group = "HIV/TB", "HIV\u2215TB", other
compartments I[group] = [10, 20, 30]
parameters gamma[group] = 0
I[g] -> @ gamma[g] * I[g] for g in group
run 0 to 1
"""


def test_an_element_with_a_slash_is_saved_by_the_command(command):
    Path("m.epi").write_text(TEXT, encoding="utf-8")
    assert command("simulate", "m.epi", "--outputs", 'I["HIV/TB"]', "-o", "x.nc").status == 0
    assert (kermack.load_result("x.nc")['I["HIV/TB"]'] == 10).all()
    assert (xr.load_dataset("x.nc")['I["HIV\u2215TB"]'] == 10).all()


@pytest.mark.parametrize("outputs", [["I"], ['I["HIV/TB"]', 'I["HIV\u2215TB"]']])
def test_labels_variables_and_dimensions_come_back(outputs, tmp_path):
    swept = kermack.sweep(kermack.parse(TEXT), {'gamma["HIV/TB"]': [1, 2]}, [0, 1], outputs=outputs)
    before = swept.copy(deep=True)
    kermack.save(swept, tmp_path / "s.nc")
    assert kermack.load_result(tmp_path / "s.nc").identical(before)
    assert swept.identical(before)


@pytest.mark.parametrize(
    ("name", "message"), [("absent.nc", "No such file"), ("text.nc", "not a .nc result")]
)
def test_what_is_no_result_is_refused(name, message, tmp_path):
    (tmp_path / "text.nc").write_text("time,S\n0,1\n")
    with pytest.raises(kermack.KermackError, match=message):
        kermack.load_result(tmp_path / name)
