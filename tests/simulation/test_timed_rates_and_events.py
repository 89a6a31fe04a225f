"""Rates that change with time, and events, under every method."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import SIR, assert_follows, close, model

import kermack

PULSES = {
    "if": "S -> V @ if(t >= 200 and t < 201, 0.5, 0) * S",
    "steps": "S -> V @ steps(t, [0, 200, 201], [0, 0.5, 0]) * S",
    "interpolate": "S -> V @ interpolate(t, [200, 200.5, 201], [0, 1, 0]) * S",
    "at": "parameters k = 0; S -> V @ k * S; at 200: k = 0.5; at 201: k = 0",
    "when": "parameters k = 0; S -> V @ k * S; when t >= 200: k = 0.5; when t > 201: k = 0",
    "every": "parameters k = 0; S -> V @ k * S; every 1 from 200 to 201: k = 0.5 - k",
}
ARRIVALS = {
    "t": "-> X @ 2 * t",
    "if": "-> X @ if(t < 5, 0, 20)",
    "steps": "-> X @ steps(t, [0, 4, 9], [0, 10, 50])",
    "interpolate": "-> X @ interpolate(t, [0, 10], [0, 20])",
    "at": "parameters k = 0; -> X @ k; at 5: k = 20",
    "every": "parameters k = 0; -> X @ k; every 2: k = k + 5",
    "when": "parameters k = 0; -> X @ k; when t^2 > 25: k = 20",
}


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial", "sde", "langevin"])
def test_no_method_steps_over_a_short_pulse(pulse, method):
    noise = "parameters c = 0; noise c @ 1e-9; V -> @ c * V" * (method == "sde")
    options = (
        {}
        if method == "ode"
        else {"runs": 400, "seed": 1} | ({"dt": 0.05} if method not in ("ssa", "tau") else {})
    )
    final = kermack.simulate(
        model("compartments S = 1000, V = 0", PULSES[pulse], noise), [0, 365], method=method, **options
    ).V.values[..., -1]
    assert final.mean() == close(
        1000 * (1 - math.exp(-0.5)), abs={"ode": 1e-5, "sde": 0.1}.get(method, 4 * 15.5 / 20)
    )


@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_exact_simulation_is_exact_under_changing_rates(arrivals):
    run = kermack.simulate(
        model("compartments X = 0", ARRIVALS[arrivals]), [0, 10], method="ssa", runs=4000, seed=1
    )
    assert_follows(run.X.values[:, -1], stats.poisson.pmf(np.arange(200), 100))


def test_steps_and_interpolate_hold_their_ends_and_take_arrays():
    text = "compartments X; index k = 1..3; parameters day[k] = [1, 3, 4], level[k] = [5, 1, 2]; let a = steps(t, day, level), b = interpolate(t, day, level)"
    times = np.linspace(0, 5, 21)
    run = kermack.simulate(model(text), times)
    assert run.b.values == close(np.interp(times, [1, 3, 4], [5, 1, 2]))
    assert list(run.a.values) == [5 if t < 3 else 1 if t < 4 else 2 for t in times]
    with pytest.raises(kermack.KermackError, match="increasing order"):
        model(text).with_values(day=[1, 5, 4])


@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial", "langevin"])
def test_right_sides_use_the_values_from_just_before(method):
    campaign = model(
        "index age = young, old; compartments S[age] = [1000, 500], V[age] = 0; every 365 from 100: S[a] = 0.8 * S[a], V[a] = V[a] + 0.2 * S[a] for a in age"
    )
    run = kermack.simulate(campaign, [99, 100, 464, 465], method=method)
    assert run.V.values.reshape(4, 2) == close(np.outer([0, 0.2, 0.2, 0.36], [1000, 500]))


def test_counts_that_an_event_sets_are_rounded_without_bias_or_loss():
    run = kermack.simulate(
        model("compartments S = 7, V = 0; at 1: V = V + 0.3 * S, S = 0.7 * S"),
        [2],
        method="ssa",
        runs=4000,
        seed=1,
    )
    assert (run.S + run.V == 7).all()
    assert_follows(run.V.values[:, 0], [0, 0, 0.9, 0.1])


@pytest.mark.parametrize(
    "fast", ["", "compartments A = 1, B = 0; A -> B @ 1e7 * A; B -> A @ 1e7 * B"], ids=["mild", "stiff"]
)
def test_a_trigger_is_located_and_fires_each_time_it_turns_true(fast):
    text = model(
        SIR,
        "when I > 100: beta = 0.05; when I < 20 and t > 1 with changes: beta = 0.3; at 90: R = R + 1",
        fast,
    )
    run = kermack.simulate(text, [60, 90, 120])
    state, time, beta, expected = [999, 1, 0], 0, 0.3, {}
    while time < 120:

        def trigger(_, y, beta=beta):
            return y[1] - (100 if beta == 0.3 else 20)

        trigger.terminal, trigger.direction = True, 1 if beta == 0.3 else -1
        leg = solve_ivp(
            lambda _, y, b=beta: (
                np.array([-1, 1, 0]) * b * y[0] * y[1] / sum(y) + np.array([0, -0.1, 0.1]) * y[1]
            ),
            (time, 90 if time < 90 else 120),
            state,
            events=trigger,
            rtol=1e-12,
            atol=1e-12,
            dense_output=True,
        )
        expected |= {t: leg.sol(t)[1] for t in (60, 90, 120) if time < t <= leg.t[-1]}
        time, state = leg.t[-1], leg.y[:, -1] + [0, 0, leg.t[-1] == 90]
        beta = 0.35 - beta if leg.status else beta
        beta = 0.3 if beta > 0.2 else 0.05
    assert run.I.values == close(list(expected.values()), rel=1e-5)
    assert run.N.values == close([1000, 1001, 1001])
    assert ("rosenbrock" in run.attrs["solver"]) == bool(fast)


def test_under_ssa_a_trigger_acts_at_the_event_that_makes_it_true():
    run = kermack.simulate(
        model("compartments X; parameters k = 5; -> X @ k; when X >= 7: k = 0"),
        [100],
        method="ssa",
        runs=50,
        seed=1,
    )
    assert (run.X == 7).all()
    assert (run.k == 0).all()


def test_parameters_follow_one_that_an_event_changes_unless_they_were_given_a_value():
    text = model("compartments X; parameters a = 1, b = 2 * a; -> X @ b; at 1: a = 5")
    assert kermack.simulate(text, [2]).X.item() == close(12)
    assert kermack.simulate(text.with_values(b=3), [2]).X.item() == close(6)
    assert kermack.simulate(text, [0, 2], outputs=["b"]).b.values == close([2, 10])


def test_those_whom_an_event_adds_begin_an_erlang_stay():
    run = kermack.simulate(
        model("compartments E = 10, I; E -> I after erlang(3, 6); at 2: E = E + 5; at 4: E = E / 2"), [7]
    )
    assert run.E.item() == close((10 * stats.gamma.sf(7, 3, scale=2) + 5 * stats.gamma.sf(5, 3, scale=2)) / 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("at 3: N = 1", "is a let"),
        ("at I: beta = 1", "time of an event cannot depend on I"),
        ("at 3: beta = 1, beta = 2", "sets beta twice"),
        ("at 3 beta = 1", "Write an event as"),
        ("when I > 3 with chnges: beta = 1", "Did you mean 'changes'"),
        ("at 3: gamma = 1; R -> S after fixed(gamma)", "fixed stay cannot depend on gamma"),
        ("at 3: R = 1; R -> S after fixed(2)", "fixed stay"),
        ("every 0: beta = 1", "positive period"),
        ("at 3: S = 1 / (beta - 0.3)", "would set S to inf"),
        ("when beta > 0.2: beta = 0.1; when beta < 0.2: beta = 0.3", "without end"),
        ("let x = steps(t, [0, 1], [1])", "2 points and 1 values"),
        ("let x = steps(t, [2, 1], [1, 2])", "increasing order"),
    ],
)
def test_a_mistake_in_an_event_or_a_schedule_is_named(line, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.simulate(model(SIR, line), [10])


def test_the_words_of_events_are_still_names():
    assert kermack.simulate(
        model(
            "compartments at = 1, when; parameters every = 1, from = 2; at -> when @ every * at; every from from from: every = 0"
        ),
        [5],
    ).when.item() == close(1 - math.exp(-2))
