import io
import json

import pandas as pd
import xarray as xr
from support import close


def test_a_sweep_prints_one_row_for_each_set(command):
    result = command(
        "sweep",
        "sir",
        "beta=0.1..0.4:4",
        "gamma=0.1,1/5",
        "--outputs",
        "R0,peak",
        "-o",
        "a.csv",
        "-o",
        "a.png",
    )
    table = pd.read_csv("a.csv")
    assert result.status == 0
    assert len(table) == 8
    assert table.R0.values == close((table.beta / table.gamma).values)


def test_a_sweep_takes_a_table(command):
    pd.DataFrame({"beta": [0.2, 0.4]}).to_csv("sets.csv", index=False)
    result = command("sweep", "sir", "--table", "sets.csv", "--outputs", "R0")
    assert pd.read_csv(io.StringIO(result.out)).R0.values == close([2, 4])


def test_sensitivity_is_printed_as_json(command):
    result = command(
        "sensitivity",
        "sir",
        "beta=0.2..0.6",
        "gamma=0.1..0.11",
        "--samples",
        "64",
        "--outputs",
        "R0",
        "--json",
    )
    assert "first_order" in json.dumps(json.loads(result.out))


def test_a_summary_is_saved_with_its_statistics(command):
    command("simulate", "sir", "--method", "ssa", "--runs", "50", "--summary", "-o", "a.nc", "-o", "a.svg")
    assert xr.load_dataset("a.nc").N.sel(statistic="mean").values == close(1000)


def test_a_malformed_range_is_refused(command):
    result = command("sweep", "sir", "beta")
    assert result.status != 0
    assert "low..high" in result.err
