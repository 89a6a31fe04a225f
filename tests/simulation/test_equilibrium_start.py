"""`start at equilibrium`, against closed forms."""

import json

import numpy as np
import pytest
from every_method import METHODS, run
from support import model

import kermack
from kermack import KermackError, simulate
from kermack.simulation.equilibrium_start import settled

START = "start at equilibrium"
SIS = (
    f"compartments S = 999, I = 1; parameters b = 0.3; S -> I @ b * S * I / (S + I); I -> S @ I / 10; {START}"
)
SIR = f"""compartments S = 1e6, I = 1, R; parameters b = 2, g = 1, m = 1 / 25000; -> S @ m * 1e6
S -> I @ b * S * I / 1e6; I -> R @ g * I; X -> @ m * X for X in S, I, R; {START}"""


def start_of(text, **values):
    return settled(model(text).with_values(values)).start


@pytest.mark.parametrize("values", [{}, {"I": 1e-120}, {"b": 0.1001}, {"b": 0.1001, "I": 1e-30}, {"b": 3e4}])
def test_any_seed_reaches_the_endemic_state(values):
    size, b = 999 + values.get("I", 1), values.get("b", 0.3)
    assert start_of(SIS, **values) == pytest.approx({"S": size * 0.1 / b, "I": size * (1 - 0.1 / b)}, 1e-8)


@pytest.mark.parametrize("values", [{"b": 0.05}, {"b": 0.1}, {"I": 0, "S": 1000}])
def test_what_dies_out_is_zero(values):
    assert start_of(SIS, **values) == {"S": pytest.approx(1000, 1e-8), "I": 0}


def test_a_trough_below_the_least_real_number_is_no_extinction():
    m = 1 / 25000
    found = start_of(SIR)
    assert found["S"] == pytest.approx(1e6 * (1 + m) / 2, 1e-8)
    assert found["I"] == pytest.approx(1e6 * m * (1 / (1 + m) - 1 / 2), 1e-8)


def test_time_is_held_and_totals_and_initial_values_are_kept():
    text = f"""compartments X = 1, D = 7, C = 3; -> X @ t + initial(X); X -> D @ delay(X, 3) / 2; -> C @ D
    let first = initial(X); at 10.5: X = 0; run 10 to 11; {START}"""
    result = simulate(model(text), [10])
    assert [result[x].item() for x in ("X", "D", "C", "first")] == pytest.approx([22, 7, 3, 1], 1e-8)


def test_signed_variables_settle_too():
    text = f"variables x = 1, v, y = 5; x' = v; v' = -x - v / 5; y' = -3 - y + x; {START}"
    assert start_of(text) == {"x": 0, "v": 0, "y": pytest.approx(-3, 1e-8)}


def test_the_stages_of_a_stay_start_filled():
    text = f"compartments E, I; -> E @ 10; E -> I after erlang(shape = 4, mean = 3); I -> @ I / 2; {START}"
    result = simulate(model(text), [0, 1, 2])
    assert np.allclose(result.E, 30, rtol=1e-7)
    assert np.allclose(result.I, 20, rtol=1e-7)
    assert simulate(model(text), [0], method="ssa").E.item() == 30


@pytest.mark.parametrize("method", METHODS)
def test_every_method_starts_there(method):
    result = run(SIS, [0, 1], method).isel(time=0, run=0)
    expected = (333, 667) if method in ("ssa", "tau", "binomial") else (1000 / 3, 2000 / 3)
    assert (result.S.item(), result.I.item()) == pytest.approx(expected, 1e-8)


def test_rounding_keeps_each_population():
    text = "index k = 1..4; compartments A[k] = 10, B[k], C[k]; A[j] -> B[j] @ A[j] for j in k"
    text += f"; B[j] -> C[j] @ B[j] for j in k; C[j] -> A[j] @ C[j] for j in k; {START}"
    result = simulate(model(text), [0], method="ssa")
    assert (result.A + result.B + result.C == 10).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("variables x = 1, y = 2; x' = x - x * y; y' = x * y - y", "oscillate for ever"),
        ("variables x = 1, y; x' = y; y' = 5 * (1 - x^2) * y - x", "x and y would .*oscillat"),
        ("compartments X = 1; -> X @ X / 10", "X would grow for ever"),
        ("compartments X = 1; -> X @ 1 + 1 / X", "X would grow for ever"),
        ("compartments X = 1; X -> after fixed(2)", "fixed stay"),
        ("compartments X = 1; environment e = a, b; switch a -> b @ 1; X -> @ X", "switching environment"),
    ],
)
def test_no_equilibrium_is_refused(text, message):
    with pytest.raises(KermackError, match=message):
        simulate(model(text, START), [1])


def test_sweeps_moments_and_provenance_follow(tmp_path):
    subject = model(SIS, "run 0 to 5")
    swept = kermack.sweep(subject, {"b": [0.2, 0.4, 0.5]})
    assert swept.I.values[:, 0] == pytest.approx([500, 750, 800], 1e-8)
    result = simulate(subject)
    again = kermack.parse(result.attrs["model"]).with_values(json.loads(result.attrs["values"]))
    assert simulate(again).equals(result)
    small = subject.with_values(S=8)
    assert kermack.distribution(small, [0])["marginal"].sel(compartment="I").values[0, 6] == 1
    assert kermack.moments(subject, [0])["mean"].values[0] == pytest.approx([1000 / 3, 2000 / 3], 1e-8)
    with pytest.raises(KermackError, match="start at equilibrium"):
        kermack.save(subject, tmp_path / "model.xml")


def test_theory_keeps_the_declared_start():
    seasonal = SIS.replace("b * S", "b * (1 + cos(t) / 2) * S")
    for text in (SIS, seasonal):
        analysis = kermack.analyze(model(text))
        assert pytest.approx(3, 1e-6) == analysis.R0
        assert analysis.disease_free["state"]["I"] == 0
        assert (analysis.R_at_start, analysis.minor_outbreak_probability, analysis.final_size) == (None,) * 3
        assert "starts at equilibrium" in analysis.reasons["final_size"]
