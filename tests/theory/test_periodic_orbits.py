"""Orbits of seasonal and pulsed models, against Floquet multipliers from SciPy and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kermack

PUBLISHED = Path(__file__).parent / "inputs" / "published"
SIS = "compartments S = 90, I = 10\nparameters b = 2, p = 0.5\nI -> S @ I\n"


def seasonal_map(logs, b1):
    def field(t, x):
        s, e, i = np.exp(x)
        force = 1800 * (1 + b1 * np.cos(2 * np.pi * t)) * i
        return [0.02 / s - force - 0.02, force * s / e - 35.86, 35.84 * e / i - 100.02]

    return solve_ivp(field, (0, 1), logs, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]


def pulse_map(logs, p):
    def field(_, x):
        return [0.02 * np.exp(-x[0]) - 1800 * np.exp(x[1]) - 0.02, 1800 * np.exp(x[0]) - 100.02]

    return solve_ivp(field, (0, 2), logs, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1] + [np.log(1 - p), 0]


def assert_doubles(step, point, names):
    def whole(logs):
        for _ in range(point.multiple):
            logs = step(logs, point.value)
        return logs

    logs = np.log([point.state[x] for x in names])
    assert whole(logs) == pytest.approx(logs, abs=1e-6)
    jacobian = [(whole(logs + h) - whole(logs - h)) / 2e-6 for h in 1e-6 * np.eye(len(logs))]
    assert abs(np.linalg.eigvals(jacobian) + 1).min() < 1e-4


def test_the_first_doubling_under_seasons():
    found = kermack.bifurcate(kermack.load(PUBLISHED / "seasonal.epi"), "b1", (0.03, 0.07))
    (point,) = found.points
    assert (point.kind, point.criticality, point.period) == (
        "period-doubling",
        "supercritical",
        pytest.approx(2),
    )
    assert_doubles(seasonal_map, point, "SEI")
    assert [x.multiple for x in found.branches] == [1, 1, 2]


@pytest.mark.long
def test_the_cascade_under_seasons_and_its_diagram():
    found = kermack.bifurcate(kermack.load(PUBLISHED / "seasonal.epi"), "b1", (0, 0.3))
    assert [x.multiple for x in found.points] == [1, 2, 4, 8]
    for point in found.points:
        assert_doubles(seasonal_map, point, "SEI")
    assert {x.multiple for x in found.stroboscopic if 0.08 < x.value < 0.22} == {2}


@pytest.mark.long
def test_doublings_under_pulses():
    found = kermack.bifurcate(kermack.load(PUBLISHED / "pulse.epi"), "p", (0.48, 0.6))
    *doublings, threshold = found.points
    assert (threshold.kind, threshold.R0) == ("transcritical", pytest.approx(1))
    assert [x.multiple for x in doublings] == [8, 4, 2, 1]
    for point in doublings[2:]:
        assert_doubles(pulse_map, point, "SI")


@pytest.mark.parametrize(
    ("lines", "threshold"),
    [
        pytest.param("S -> I @ b * if(mod(t, 1) < 0.25, 2, 1) * S * I / 100", 0.8, marks=pytest.mark.long),
        ("S -> I @ b * S * I / 100\nevery 2 from 0.3: I = (1 - p) * I, S = S + p * I", 1 + np.log(2) / 2),
        pytest.param(
            "S -> I @ b * p * S * I / 100\nevery 1: p = 1\nevery 1 from 0.5: p = 0.25",
            1.6,
            marks=pytest.mark.long,
        ),
        pytest.param(
            "S -> I @ b * (1 + p * sin(t)) * S * I / (S + I)\n-> S @ 0.2 * (S + I)",
            1.2,
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_threshold_and_the_orbit_that_leaves_it(lines, threshold):
    model = kermack.parse(SIS + lines)
    found = kermack.bifurcate(model, "b", (0.5, 2))
    assert [(x.kind, x.value) for x in found.points] == [("transcritical", pytest.approx(threshold))]
    free, endemic = found.branches
    assert (free.kind, endemic.stable.all()) == ("disease-free", True)
    end = {"from 0.3": 200.3, "sin": 60 * np.pi}
    moment = next((x for word, x in end.items() if word in lines), 200.0)
    run = kermack.simulate(model, [moment + 1e-9])
    share = float(run["I"].values[-1] / (run["I"] + run["S"]).values[-1])
    last = endemic.values.argmax()
    assert endemic.states["I"][last] / (endemic.states["I"] + endemic.states["S"])[last] == pytest.approx(
        share, rel=1e-5
    )


@pytest.mark.long
def test_a_torus_point_and_the_json():
    # The orbit x = y = 2 has the multipliers exp(p +- i).
    model = kermack.parse("""variables x = 2.1, y = 2
    parameters p = 0
    let growth = p + 0.3 * sin(2 * pi * t) - (x - 2)^2 - (y - 2)^2
    x' = growth * (x - 2) - (y - 2)
    y' = growth * (y - 2) + (x - 2)""")
    found = json.loads(json.dumps(kermack.bifurcate(model, "p", (-0.2, 0.13)).to_dict(), allow_nan=False))
    (point,) = found["points"]
    assert (point["kind"], point["value"], point["frequency"]) == (
        "torus",
        pytest.approx(0, abs=1e-7),
        pytest.approx(1),
    )
    assert [found["stroboscopic"][k]["multiple"] for k in (0, -1)] == [1, None]


def test_orbits_with_delays_are_refused():
    model = kermack.parse(SIS + "S -> I @ b * (1 + p * sin(t)) * S * delay(I, 1) / 100")
    with pytest.raises(kermack.KermackError, match="delays"):
        kermack.bifurcate(model, "b", (0.5, 2))


@pytest.mark.long
def test_a_second_strain_invades_an_orbit():
    model = kermack.parse("""compartments S = 90, I = 5, J = 5
    parameters b = 2
    S -> I @ b * (1 + 0.5 * sin(t)) * S * I / 100
    S -> J @ 3 * S * J / 100
    J -> I @ 0.5 * b * I * J / 100
    I -> S @ I
    J -> S @ J""")
    found = kermack.bifurcate(model, "b", (0.5, 4))
    # Beside J alone, I grows on average at b / 3 + 0.5 b 2 / 3 - 1.
    assert found.points[0].value == pytest.approx(1.5)
    assert ([x.kind for x in found.points], len(found.branches)) == (2 * ["transcritical"], 4)
