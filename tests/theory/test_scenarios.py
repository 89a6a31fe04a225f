import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from support import SIR, close, model

import kermack


def cases(reproduction):
    return brentq(lambda z: 999 * (1 - math.exp(-reproduction * (z + 1) / 1000)) - z, 1, 1000)


def test_deterministic_outcomes_are_those_of_the_final_size_relation():
    result = kermack.scenarios(
        model(SIR), {"masks": {"beta": 0.2}}, np.linspace(0, 600, 60_001), method="ode"
    )
    assert result.outcome("baseline", "peak").mean == close(1000 - 1000 / 3 * (1 + math.log(2.997)))
    assert result.outcome("masks", "infections").mean == close(cases(2))
    assert result.outcome("masks", "cases_averted").mean == close(cases(3) - cases(2))
    assert result.outcome("masks", "deaths") is None


@pytest.mark.parametrize("change", ["; at 30: beta = 0.1", "* steps(t, [0, 30], [1, 1 / 3])"])
def test_scenarios_share_each_run_until_they_differ(change):
    later = model(SIR.replace("S * I / N", f"S * I / N {change}"))
    result = kermack.scenarios(model(SIR), {"same": {}, "later": later}, np.arange(200.0), runs=200, seed=1)
    baseline, same, changed = result.runs["infectious"].values
    assert (baseline == same).all()
    assert (baseline[:, :30] == changed[:, :30]).all()
    averted = result.outcome("later", "cases_averted")
    # Independent runs would pair minor outbreaks with major ones, and give a lower end of hundreds below 0.
    assert averted.lower >= 0
    assert result.outcome("baseline", "infections").mean == close(2 / 3 * cases(3), abs=4 * 450 / 200**0.5)


@pytest.mark.parametrize(
    ("name", "infections", "deaths"),
    [
        ("burkina-flu", "infection", "fatality"),
        ("seir-ages", "infection", "death"),
        ("vector-host", "infection", None),
        ("linked-towns", "infection", None),
    ],
)
def test_the_flows_to_count_are_found_and_said(name, infections, deaths):
    loaded = kermack.load(name)
    result = kermack.scenarios(loaded, {}, [0, 5], method="ode")
    run = kermack.simulate(loaded, [5], flows=True)
    assert result.outcome("baseline", "infections").mean == close(run[infections].sum().item())
    assert f"Counted as infections: {infections}." in result.notes
    found = result.outcome("baseline", "deaths")
    assert (found and found.mean) == (deaths and close(run[deaths].sum().item()))


def test_the_command_prints_a_table_and_draws_a_figure(command):
    done = command(
        "compare",
        "seir-ages",
        "--with",
        "q=0.025",
        "--runs",
        30,
        "--seed",
        1,
        "--deaths",
        "D",
        "-o",
        "a.png",
        "-o",
        "a.json",
        "-o",
        "a.csv",
    )
    assert "Cases averted" in done.out
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert Path("a.csv").read_text().startswith("scenario,run,peak,")
    averted = json.loads(Path("a.json").read_text())["scenarios"]["outcomes"]["alternative"]["deaths_averted"]
    assert 0 < averted["lower"] < averted["mean"] < averted["upper"]


def test_compare_takes_times_as_the_other_verbs_do():
    result = kermack.compare(model(SIR), {"beta": 0.2}, [0, 600], method="ode").scenarios
    assert result.outcome("alternative", "cases_averted").mean == close(cases(3) - cases(2))
