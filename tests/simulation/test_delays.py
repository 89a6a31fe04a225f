"""Delay equations agree with known solutions."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import SIR, close, model, paper_cases

import kermack

LINEAR = "variables x = 1; parameters r = 1, a = -1; x' = a * delay(x, r)"


def by_steps(t, r=1.0, a=-1.0):
    """The solution of x' = a x(t - r) with a past of 1, by the method of steps."""
    return sum((a * (t - (k - 1) * r)) ** k / math.factorial(k) for k in range(min(int(t / r) + 2, 60)))


def x_at(times, *lines, **options):
    return kermack.simulate(model(*lines), times, **options).x.values


@pytest.mark.parametrize("case", paper_cases("bardina2017", has="t=10"))
def test_the_delay_system_of_bardina_follows_the_reference(case):
    times, start = [10, 30, 100, 365], dict(zip("SEIR", case["start"], strict=True))
    run = kermack.simulate(kermack.load("bardina-delay").with_values(case["parameters"] | start), times)
    expected = np.array([case["computed"][f"t={t}"] for t in times])
    assert np.transpose([run[x] for x in "SEIR"]) == close(expected)


@pytest.mark.parametrize("r", [1, 0.37, 0.01, 1e-5, 1e-12, 50])
def test_a_linear_delay_equation_follows_the_method_of_steps_however_short_the_delay(r):
    times = np.linspace(0, 6, 25)
    run = kermack.simulate(model(LINEAR).with_values(r=r), times)
    assert run.x.values == close([by_steps(t, r) for t in times], 1e-6, 1e-8)


def test_a_short_delay_does_not_limit_the_step():
    assert kermack.simulate(model(LINEAR).with_values(r=1e-5), [6]).attrs["steps"] < 1000


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_delay_of_zero_is_no_delay(method):
    delayed = model(SIR.replace("gamma * I", "gamma * delay(I, r)"), "parameters r = 0")
    runs = [kermack.simulate(x, [10, 50], method=method, seed=1) for x in (delayed, model(SIR))]
    assert runs[0].I.values == close(runs[1].I.values, 1e-12)


@pytest.mark.parametrize("lags", [(1, 2), (0.3, 2**0.5, 1e-3), (0.1, 0.2, 0.30000000000000004), (0, 1)])
def test_several_delays_keep_an_exponential_solution(lags):
    terms = " + ".join(f"exp(0.5 * {r}) * delay(x, {r})" for r in lags)
    found = x_at(
        [0.5, 3, 20], "variables x = 1; history x = exp(0.5 * t)", f"x' = 0.5 * ({terms}) / {len(lags)}"
    )
    assert found == close(np.exp([0.25, 1.5, 10]))


def test_a_history_continues_into_its_periodic_solution_from_any_start():
    times = np.linspace(5, 40, 50)
    text = "variables x = sin(5); history x = sin(t); x' = -delay(x, pi / 2); run 5 to 40"
    assert x_at(times, text) == close(np.sin(times), abs=1e-6)


def test_a_history_may_differ_from_the_starting_value():
    assert x_at([0.5, 1, 2, 3], LINEAR, "history x = 0") == close([1, 1, 0, -0.5], abs=1e-10)


def test_a_short_pulse_in_the_history_is_not_stepped_over():
    text = "variables x = 0; history x = if(-40 <= t < -39.99, 100, 0); x' = delay(x, 100)"
    assert x_at([100, 200], text) == close([1, 1 + 39.995])


def test_a_short_pulse_in_a_rate_comes_back_after_the_delay():
    text = "variables y = 0, x = 0; y' = if(10 <= t < 10.01, 1, 0) - if(10.01 <= t < 10.02, 1, 0); x' = delay(y, 50)"
    assert x_at([200], text) == close([1e-4])


@pytest.mark.parametrize(
    "text",
    [
        "x' = -delay(delay(x, 0.25), 0.75)",
        "let half = delay(x, 0.5) / 2; x' = -2 * delay(half, 0.5)",
        "let y = x + t; x' = t - 1 - delay(y, 1)",
    ],
)
def test_delays_nest_and_reach_into_formulas_and_time(text):
    assert x_at([0.7, 4.5], "variables x = 1", text) == close([by_steps(0.7), by_steps(4.5)])


def test_a_delayed_formula_can_be_reported():
    run = kermack.simulate(model(LINEAR, "let before = delay(x, 2.5)"), [0, 1, 3, 6])
    assert run.before.values == close([1, 1, by_steps(0.5), by_steps(3.5)])


def test_each_group_may_have_its_own_delay():
    text = "index g = 1..3; variables x[g] = 1; parameters r[g] = [0, 0.5, 2]; x[k]' = -delay(x[k], r[k]) for k in g"
    assert x_at([5], text)[0] == close([math.exp(-5), by_steps(5, 0.5), by_steps(5, 2)])


def test_the_delayed_logistic_equation_agrees_with_scipy_on_one_delay_at_a_time():
    past, value = lambda t: [0.5], 0.5
    for k in range(10):
        slope = lambda t, x, past=past: x * (1 - past(t - 2)[0])  # noqa: E731
        piece = solve_ivp(
            slope, (2 * k, 2 * k + 2), [value], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14
        )
        past, value = piece.sol, piece.y[0, -1]
    assert x_at([20], "variables x = 0.5; x' = x * (1 - delay(x, 2))") == close([value])


def test_the_delay_solver_has_order_five():
    text, steps = (
        "variables x = 1; history x = cos(t); x' = -delay(x, pi / 2)",
        np.array([0.2, 0.1, 0.05, 0.025]),
    )
    times = np.linspace(0, 20, 301)
    errors = [abs(x_at(times, text, rtol=0.1, atol=1, max_step=h) - np.cos(times)).max() for h in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(5, abs=0.3)


def test_a_history_of_many_steps_is_kept_whole():
    assert x_at([3.5], LINEAR, max_step=1e-4) == close([by_steps(3.5)], 1e-9)


@pytest.mark.parametrize(("method", "options"), [("ode", {"max_step": 0.01}), ("sde", {"dt": 0.01})])
def test_memory_grows_with_the_delay_and_not_with_the_run(method, options):
    def peak(r, end):
        delayed = model(LINEAR, "noise a @ 1e-6").with_values(r=r, a=-1e-4)
        kermack.simulate(delayed, [1], method=method, **options)
        tracemalloc.start()
        kermack.simulate(delayed, [end], method=method, **options)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(100, 10_000) < 1.2 * peak(100, 200) < peak(3000, 4000) / 10


def test_a_delayed_outflow_that_overdraws_its_source_is_reported():
    with pytest.warns(kermack.KermackWarning, match="E ran out at t = 1 .*onset"):
        kermack.simulate(model("compartments E = 1; onset: E -> @ delay(E, 3)"), [5])


def test_a_negative_delay_is_refused():
    with pytest.raises(kermack.KermackError, match="r is -1"):
        kermack.simulate(model(LINEAR).with_values(r=-1), [1])


def test_a_smooth_history_is_integrated_exactly():
    expected = 2 + quad(lambda t: math.exp(-((t + 3) ** 2)), -7, 0)[0]
    assert x_at([7], "variables x = 2; history x = exp(-(t + 3)^2); x' = delay(x, 7)") == close([expected])


def test_a_narrow_smooth_pulse_in_the_history_is_seen():
    text = "variables x = 1; history x = exp(-((t + 30) / 0.3)^2); x' = delay(x, 100)"
    assert x_at([100], text) == close([1 + 0.3 * math.sqrt(math.pi)])
