import json
from pathlib import Path

import pytest
from support import SIR, close, python


def test_the_main_job(command):
    result = command("run", "burkina-flu")
    assert result.status == 0
    for fact in (
        "R0 = 2.5.",
        "kappa * nu / ((mu + nu) * (delta + mu + sigma))",
        "2,783,970 infectious",
        "in week 11",
    ):
        assert fact in result.out
    assert Path("burkina-flu-results/figure.png").read_bytes().startswith(b"\x89PNG")


def test_analyze_gives_the_contracted_keys(command):
    found = json.loads(command("analyze", "seirs-growing", "--set", "kappa=84/2", "--json").out)
    keys = "R0 R0_formula R1 R2 growth_rate population_growth_rate minor_outbreak_probability mean_square_growth_rate regime equilibria notes"
    assert set(keys.split()) <= set(found)
    assert {"kind", "scale", "state", "stable", "eigenvalues"} <= set(found["equilibria"][0])
    assert found["R0"] == close(4)


def test_check_prints_equations_and_warns(command):
    Path("m.epi").write_text(SIR + 'S -> R @ 100\ntitle "[bold]\x1b[2J"')
    result = command("check", "m.epi")
    assert "I' = beta * S * I / N - gamma * I" in result.out
    assert ("[bold]" in result.out, "\x1b" in result.out) == (True, False)
    assert "m.epi:7:10: the rate of S -> R does not vanish" in result.err


def test_simulate_prints_csv_and_reports_its_seed(command):
    result = command(
        "simulate", "sir", "--method", "ssa", "--runs", 2, "--times", "0,1", "--outputs", "N,beta"
    )
    assert result.out.splitlines()[:2] == ["run,time,N,beta", "0,0,1000,0.3"]
    assert "--seed" in result.err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [("models", "burkina-flu"), ("models sir", "infection: S -> I"), ("critical sir beta", "beta = 0.1\n"), ("analyze bucur --symbolic", "a1 * a2 - a3 > 0"),
     ("compare senis senits --set cbeta=100", "0.7397"), ("compare sir --with beta=0.15 --json", '"treatment_force": 0.5'),
     ("curves sir beta=0..1 gamma=0.1..1 -o c.svg", "I can invade"), ("curves sir beta=0..1 gamma=0.1..1 --json", '"kind": "transcritical"'),
     ("bifurcate sis-growing kappa 1 30 -o b.svg", "transcritical     11"), ("regimes sir beta=0..1 gamma=0.1..1 --points 3", "dies-out"),
     ("regimes sis-growing kappa=1..30 sigma=1..9 --points 3 -o r.pdf --json", "collapse"), ("analyze senis --set n=2 --set k=[1,2]", "k[2]")],
)  # fmt: skip
def test_each_command_answers(command, arguments, expected):
    result = command(*arguments.split())
    assert (result.status, expected in result.out) == (0, True), result


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("run nowhere.epi", "no file"), ("run .", "cannot read"), ("analyze sir --set beta", "name=value"), ("analyze sir --set beta=x", "unknown name"),
     ("simulate sir -o r.xyz", "extension"), ("simulate sir --until -3", "after the start"), ("compare sir", "nothing to compare"),
     ("simulate seirs-growing --method ssa --until 900 --max-events 1e5", "--max-events"), ("bifurcate senis n 1 5", "size")],
)  # fmt: skip
def test_a_mistake_gets_a_message_and_a_status(command, arguments, message):
    result = command(*arguments.split())
    assert (result.status, result.out, message in result.err) == (1, "", True), result


def test_help_imports_nothing_heavy():
    result = python("-X", "importtime", "-m", "kermack", "--help")
    assert "analyze" in result.stdout
    assert "numpy" not in result.stderr
