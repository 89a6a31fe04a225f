"""The deterministic solver is accurate, and explains its failures."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import SIR, TWO_GROUPS, close, model

import kermack
from kermack.simulation.ode.solve import solve_ode
from kermack.simulation.request import Request
from kermack.simulation.system import System

DEEP_TROUGH = (
    "compartments S = 99, I = 1, R; parameters beta = 0.5, gamma = 0.1, mu = 1 / 25550; let N = S + I + R",
    "-> S @ mu * N; S -> I @ beta * S * I / N; I -> R @ gamma * I; X -> @ mu * X for X in S, I, R",
)


def test_sir_agrees_with_scipy_between_steps():
    times = np.linspace(0, 160, 1001)

    def field(_, y):
        return [-0.3 * y[0] * y[1] / 1000, 0.3 * y[0] * y[1] / 1000 - 0.1 * y[1]]

    expected = solve_ivp(field, (0, 160), [999, 1], t_eval=times, method="DOP853", rtol=1e-12, atol=1e-12).y
    run = kermack.simulate(kermack.parse(SIR), times)
    np.testing.assert_allclose([run.S, run.I], expected, rtol=2e-7)


@pytest.mark.parametrize("stiffening", ["", "compartments A = 1, B; A -> B @ 1e6 * A; B -> A @ 1e6 * B"])
def test_a_tiny_epidemic_stays_positive_and_comes_back(stiffening):
    infectious = kermack.simulate(model(*DEEP_TROUGH, stiffening), np.arange(15001.0)).I.values
    assert infectious.min() > 0
    assert (math.log10(infectious.min()), infectious.argmin()) == (pytest.approx(-110.72, abs=0.005), 5563)
    assert (infectious[6000:].max(), 6000 + infectious[6000:].argmax()) == (
        pytest.approx(4.525, abs=1e-3),
        11529,
    )


def test_a_tiny_import_into_an_empty_compartment_is_followed():
    run = kermack.simulate(model("compartments S = 1000, I; -> I @ 1e-40; -> I @ I"), [100])
    assert run.I.item() == close(1e-40 * math.expm1(100), abs=0)


def test_a_rate_that_would_cancel_keeps_its_digits():
    run = kermack.simulate(model("compartments I = 1e-30; -> I @ 1 - exp(-I)"), [10])
    assert run.I.item() == close(1e-30 * math.exp(10), abs=0)


def test_a_stiff_model_is_handed_over_and_stays_accurate():
    robertson = model("compartments A = 1, B, C; A -> B @ 0.04 * A; B -> C @ 3e7 * B^2; B -> A @ 1e4 * B * C")
    run = kermack.simulate(robertson, [40, 1e11])
    assert "rosenbrock" in run.attrs["solver"]
    # Reference values of the Test Set for IVP Solvers (Mazzia and Magherini).
    assert [run[x].values[-1] for x in "ABC"] == close(
        [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050], abs=0
    )


def test_a_smooth_model_is_not_handed_over():
    flu = kermack.load("burkina-flu")
    assert kermack.simulate(flu).attrs["solver"] == "taylor"
    assert kermack.simulate(flu, max_step=10).attrs["solver"] == "dormand-prince"


def test_a_long_chain_agrees_with_the_matrix_exponential():
    chain = model("index k = 1..60; compartments E[k] = k == 1; E[m] -> E[m + 1] @ 3 * E[m] for m in 1..59")
    generator = 3 * (np.eye(60, k=-1) - np.diag([1] * 59 + [0]))
    np.testing.assert_allclose(
        kermack.simulate(chain, [15]).E[0], expm(15 * generator)[:, 0], rtol=1e-6, atol=1e-14
    )


@pytest.mark.parametrize(
    ("condition", "exposure"),
    [("t >= 200 and t < 201", 1), ("floor(t) == 200", 1), ("abs(t - 200) < 0.001", 0.002), ("mod(t, 100) < 0.25", 1),
     ("(t - 200.003)^2 < 1e-8", 2e-4), ("sin(2 * pi * t / 365) > 0.999999", 365 / math.pi * math.acos(0.999999))],
)  # fmt: skip
def test_a_short_pulse_is_not_stepped_over(condition, exposure):
    run = kermack.simulate(model(f"compartments S = 1000, V; S -> V @ if({condition}, 0.5 * S, 0)"), [0, 365])
    assert run.V.values[-1] == close(-1000 * math.expm1(-0.5 * exposure))


def test_a_flow_that_overdraws_its_source_is_named_with_the_time():
    with pytest.warns(kermack.KermackWarning, match=r"S ran out at t = 2\.5 .*vaccination"):
        kermack.simulate(model("compartments S = 250, V; vaccination: S -> V @ 100"), [0, 5])


def test_a_flow_that_stops_with_its_source_is_not_remarked():
    run = kermack.simulate(model("compartments S = 250, V; S -> V @ if(S > 0, 100, 0)"), [1, 5])
    assert run.V.values == close([100, 250])
    assert run.S.values[-1] == 0


@pytest.mark.parametrize("method", ["ode", "ssa"])
@pytest.mark.parametrize("rate", ["beta * S * I / N", "beta / N * S * I", "beta * S * (I / N)"])
def test_an_empty_population_stays_empty(method, rate):
    empty = kermack.parse(SIR.replace("beta * S * I / N", rate)).with_values(S=0, I=0)
    assert not kermack.simulate(empty, [0, 10], method=method).to_dataarray().values.any()


@pytest.mark.parametrize(
    ("flow", "message"),
    [("growth: -> X @ X^2", r"without bound at t = 1\b.*growth"), ("odd: -> X @ sqrt(2 - X - t)", r"odd .* is nan at t = .*X = "),
     ("odd: -> X @ 1 / (X - 1)", r"odd .* is inf at t = 0")],
)  # fmt: skip
def test_a_breakdown_names_flow_time_and_state(flow, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.simulate(model("compartments X = 1", flow), [5])


@pytest.mark.parametrize("max_step", [None, 10])
def test_lanes_give_the_same_bits_as_width_one(max_step):
    flu = kermack.load("burkina-flu")
    single, lanes = (
        solve_ode(
            Request(flu, System.of(flu), np.linspace(0, 2, 9), np.arange(4), runs=5, width=w),
            max_step=max_step,
        )
        for w in (1, 4)
    )
    assert np.array_equal(single.values, lanes.values)


def test_the_run_starts_where_the_model_says():
    late = model("compartments X = 1; X -> @ X; run 2020 to 2021")
    assert kermack.simulate(late, [2021]).X.item() == close(math.exp(-1))
    assert kermack.simulate(late, [2020]).X.item() == 1


def test_results_are_labelled_and_record_their_origin():
    groups = kermack.parse(TWO_GROUPS).with_values(I=1)
    run = kermack.simulate(groups, [0, 50], flows=True)
    assert run.infection.dims == run.S.dims == run.N.dims == ("time", "age")
    assert run.infection.sel(age="adult")[-1].item() == close(3000 - run.S.sel(age="adult")[-1].item())
    again = kermack.parse(run.attrs["model"]).with_values(json.loads(run.attrs["values"]))
    assert kermack.simulate(again, [0, 50], flows=True).identical(run)


def test_outputs_take_parameters_rates_and_elements():
    run = kermack.simulate(
        kermack.parse(TWO_GROUPS).with_values(I=8), [0], outputs=["recovery", "C", "S[adult]"]
    )
    assert list(run.data_vars) == ["recovery", "C", "S[adult]"]
    assert (run.recovery.values.tolist(), run.C.values[0].tolist(), run["S[adult]"].item()) == (
        [[2, 2]],
        [[4, 6], [2, 5]],
        3000,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"times": []}, "at least one"), ({"times": [2, 1]}, "increase"), ({"times": [np.nan]}, "finite"), ({"times": [-1]}, "before"),
     ({"times": None}, "no 'run'"), ({"times": "abc"}, "numbers"), ({"method": "sse"}, "Did you mean"), ({"runs": 5}, "same path"),
     ({"rtol": 0}, "positive"), ({"rtoll": 1}, "Did you mean 'rtol'"), ({"max_events": 5}, "option of method 'ssa'"),
     ({"outputs": ["Z"]}, "unknown output"), ({"method": "ssa", "runs": 10**12}, "would take"), ({"seed": -1}, "seed")],
)  # fmt: skip
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.simulate(kermack.parse(SIR), **{"times": [1]} | arguments)


def test_a_result_is_the_dataset_that_xarray_would_build():
    groups = kermack.parse(TWO_GROUPS)
    quick = kermack.sweep(groups, {"I": [1, 2]}, [0, 50])
    xr.testing.assert_identical(quick, xr.Dataset(dict(quick.data_vars), quick.coords, quick.attrs))
    assert (dict(quick.sizes), set(quick.xindexes)) == (
        {"I_start": 2, "time": 2, "age": 2},
        {"I_start", "time", "age"},
    )


def test_movement_between_all_pairs_agrees_with_the_matrix_exponential():
    moves = np.random.default_rng(0).uniform(0, 0.1, (45, 45)) * (1 - np.eye(45))
    places = model(
        f"index p = 1..45; compartments X[k] = k for k in p; parameters M[p, p] = {moves.tolist()}",
        "X[k] -> X[j] @ M[k, j] * X[k] for k in p for j in p if j != k",
        "X[k] -> @ X[k] * t for k in p",
    )
    expected = math.exp(-0.5) * expm(moves.T - np.diag(moves.sum(axis=1))) @ np.arange(1, 46)
    np.testing.assert_allclose(kermack.simulate(places, [1]).X[0], expected, rtol=1e-8)
