import json

import pandas as pd
import pytest
import xarray as xr
from support import SIR, TWO_GROUPS

import kermack

TEXT = 'title "Côte d\'Ivoire"\n' + SIR.replace("beta", "β") + "I -> @ 0.5 * I - 0.25 * I\n"


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", " \t\n\n")),
        *(TEXT.replace(" ", space).encode() for space in ("\t", "\xa0", "\u202f")),
        TEXT.replace("->", "→")
        .replace("-", "−")
        .replace("*", "×")
        .replace('"C', "“C")
        .replace('e"', "e”")
        .encode(),
    ],
    ids=lambda data: str(len(data)),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(data, tmp_path):
    (tmp_path / "m.epi").write_bytes(data)
    loaded, clean = kermack.load(tmp_path / "m.epi"), kermack.parse(TEXT)
    assert (loaded.title.split(), loaded.values, loaded.structure.rates) == (
        clean.title.split(),
        clean.values,
        clean.structure.rates,
    )


def test_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "m.epi").write_bytes(TEXT.replace("β", "beta").encode("cp1252"))
    with pytest.warns(kermack.KermackWarning, match="Windows-1252"):
        assert kermack.load(tmp_path / "m.epi").title == "Côte d'Ivoire"


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "no compartments"), (b"PK\x03\x04\0\0\xff", "not a text file"), (b"{\\rtf1 x}", "plain text")],
)
def test_what_is_no_model_is_refused(data, message, tmp_path):
    (tmp_path / "m.epi").write_bytes(data)
    with pytest.raises(kermack.KermackError, match=message):
        kermack.load(tmp_path / "m.epi")


def test_a_misspelt_catalogue_name_is_corrected():
    with pytest.raises(kermack.KermackError, match="Did you mean 'burkina-flu'"):
        kermack.load("burkina_flu")


@pytest.fixture
def run():
    groups = kermack.parse("time day\n" + TWO_GROUPS.replace("gamma", "γ")).with_values(I=5)
    return kermack.simulate(
        groups, [0, 0.1, 30], method="ssa", runs=3, outputs=["S", "γ", "infection"], stop="sum(I) > 40"
    )


def test_netcdf_keeps_everything(run, tmp_path):
    kermack.save(run, tmp_path / "r.nc")
    assert xr.load_dataset(tmp_path / "r.nc").identical(run)


def test_csv_and_json_keep_every_digit(run, tmp_path):
    kermack.save(run, tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv", converters={"infection[adult]": float}).set_index(["run", "time"])
    assert table.loc[(2, 30), "infection[adult]"] == run.infection.sel(run=2, time=30, age="adult")
    kermack.save(run, tmp_path / "r.json")
    assert (
        json.loads((tmp_path / "r.json").read_text())["data_vars"]["infection"]["data"]
        == run.infection.values.tolist()
    )


def test_a_failed_write_leaves_the_earlier_file_whole(run, tmp_path, monkeypatch):
    def disk_full(_, file, **__):
        file.write("partial")
        raise OSError(28, "No space left on device")

    (tmp_path / "r.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", disk_full)
    with pytest.raises(kermack.KermackError, match="No space"):
        kermack.save(run, tmp_path / "r.csv")
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("r.csv", "earlier")]


def test_a_result_that_is_saved_over_an_input_leaves_a_copy_of_it(tmp_path):
    table, source = tmp_path / "sizes.csv", tmp_path / "m.epi"
    table.write_text(text := "age,n\nyoung,5\nold,7\n")
    source.write_text(
        'index age = young, old\ncompartments N[age] = table("sizes.csv")\nparameters k = 1\nN[a] -> @ k for a in age'
    )
    loaded = kermack.load(source)
    kermack.save(loaded.with_values(k=2), source)
    assert kermack.load(source).parameters == {"k": 2}
    run = kermack.simulate(loaded, [0, 1, 2])
    with pytest.warns(kermack.KermackWarning, match="was read as an input"):
        kermack.save(run, table)
    # A program's own results are its to read and replace.
    kermack.read_data(table)
    kermack.save(run, table)
    assert [(x.name, x.read_text()) for x in tmp_path.glob("earlier-*/*")] == [("sizes.csv", text)]
