"""The command `forecast`."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

import kermack

PLAIN, RANDOM = (ROOT / "tests" / "released" / f"{x}-1.fit" for x in ("deterministic", "particle"))
MODEL = """time month
compartments A = 200
parameters k = 0.2
out: A -> @ k * A
observe y ~ poisson(data(share) * new(out))
estimate k in 0.02..1
"""
pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")


def test_it_goes_on_from_the_folder_of_a_fit(command):
    Path("m.epi").write_text(MODEL)
    Path("m.csv").write_text("month,y,share\n2024-01,35,1\n2024-02,31,1\n2024-03,22,1\n")
    assert (
        command("fit", "m.epi", "--starts", 1, "--until", 5, "-o", "d/saved.fit", "-o", "first.csv").status
        == 0
    )
    Path("m.epi").unlink()
    Path("m.csv").unlink()
    assert "2024-05-01" in command("forecast", "d", "--until", "2024-05-01", "-o", "again.csv").out
    assert Path("again.csv").read_text() == Path("first.csv").read_text()
    options = [
        "--horizons",
        2,
        "--data",
        "share=1,0",
        "--scenario",
        "k=0",
        "--quantiles",
        "0.5,0.9",
        "--json",
    ]
    found = json.loads(command("forecast", "d/saved.fit", *options).out)["data_vars"]
    assert [[y > 0 for y in x] for x in found["y"]["data"]] == [[True, False]] * 2
    assert found["y_scenario"]["data"] == [[0, 0]] * 2


def test_it_writes_for_a_hub_from_newer_data(command):
    days = pd.date_range("2024-01-02", periods=5)
    pd.DataFrame({"date": days, "count": [35, 31, 22, 21, 15]}).to_csv("new.csv", index=False)
    hub = ["--hub", "--location", "06", "--target", "day inc death", "--horizons", 2, "--draws", 20]
    done = command(
        "forecast",
        RANDOM,
        "--update",
        "new.csv",
        "--column",
        "y=count",
        *hub,
        "-o",
        "new.fit",
        "-o",
        "hub.csv",
    )
    assert "from 2024-01-05 to 2024-01-06 without a new fit" in done.err
    table = pd.read_csv("hub.csv", dtype={"location": str})
    assert table.groupby(
        ["location", "target", "reference_date", "horizon", "target_end_date"]
    ).size().to_dict() == {
        ("06", "day inc death", "2024-01-07", 0, "2024-01-07"): 23,
        ("06", "day inc death", "2024-01-07", 1, "2024-01-08"): 23,
    }
    assert pd.read_csv(io.StringIO(command("forecast", "new.fit", *hub).out), dtype={"location": str}).equals(
        table
    )
    assert kermack.load_fit("new.fit").observed.count == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--update new.csv", "Fit again"),
        ("--until 9 --horizons 2", "not both"),
        ("--until soon", "a time, or a date"),
        ("--until 2024-01-05", "first report to forecast is of 2024-01-06"),
        ("--horizons 0", "horizons"),
        ("--location US", "for --hub"),
        ("--cumulative", "for --update"),
        ("--data new.csv", "use --update"),
        ("--quantiles half", "takes numbers"),
        ("--hub -o a.nc", "extension"),
    ],
)
def test_it_refuses(command, options, message):
    done = command("forecast", PLAIN, *options.split())
    assert done.status == 1
    assert message in done.err
