"""No method steps over a window, an equality or a threshold."""

import os
from math import exp, log

import numpy as np
import pandas as pd
import pytest
from every_method import COUNTING, FIXED_STEP, METHODS, RECORDS, fault, run
from scipy import stats
from scipy.optimize import brentq
from support import close, model

import kermack
from kermack import KermackWarning, simulate

CAMPAIGNS = [
    "if(t > t0 + 14 and t < t0 + 14 + w, 1000 / w, 0)",
    "steps(t - t0, [-1e10, 14, 15], [0, 1000, 0])",
    "1000 * (floor(t - t0) == 14)",
    "max(0, 1000 * (1 - abs(t - t0 - 14)))",
]


TRIGGERED = "compartments W, X; variables t0 = 1e9; parameters w = 0.01; -> X @ 1; when X >= 15: t0 = t"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", CAMPAIGNS)
@pytest.mark.filterwarnings("ignore:.*fell below one individual")
def test_a_window_of_time_that_a_state_sets_is_neither_missed_nor_doubled(method, rate):
    noisy = method not in ("ode", "sde")
    found = run(f"{TRIGGERED}; -> W @ {rate}", [3650], method, runs=16 if noisy else 1)
    assert found.W.mean().item() == pytest.approx(1000, abs=5 * (1000 / 16) ** 0.5 if noisy else 1e-4)


@pytest.mark.filterwarnings("ignore:.*fell below one individual")
def test_steps_that_are_cut_for_one_run_leave_the_others_alone():
    one, wide = (
        run(f"{TRIGGERED}; -> W @ {CAMPAIGNS[0]}", [99], "langevin", runs=5, width=x) for x in (1, 4)
    )
    assert (one.W == wide.W).all()


@pytest.mark.parametrize("method", ["ssa", "tau"])
@pytest.mark.parametrize(
    ("flow", "equality", "first_beyond"),
    [("S -> V @ 0.1 * S", "V / (S + V) == 0.7", 8642), ("S -> V @ 0.1 * S", "S == V", 6173),
     ("-> 2 V @ 100", "V == 501", 502), ("-> V @ 100", "V == level", 501), ("-> V @ 100", "V == 500", 500)],
)  # fmt: skip
def test_an_equality_fires_at_the_event_that_passes_it(method, flow, equality, first_beyond):
    text = f"compartments S = 12345, V; parameters level = 500.5; {flow}"
    found = run(f"{text}; variables n = 0, seen = 0; when {equality}: n = n + 1, seen = V", [100], method)
    assert (found.n.item(), found.seen.item()) == (1, first_beyond)
    assert run(text, [100], method, stop=equality).V.item() == first_beyond


def test_a_window_whose_terms_are_small_only_near_it_is_found():
    window = "(V - 500)^2 < 0.01"
    text = "compartments V, W; variables n = 0; -> V @ 37"
    assert simulate(model(text, f"when {window}: n = n + 1"), [1000]).n.item() == 1
    assert simulate(model(text, f"-> W @ if({window}, 37, 0)"), [1000]).W.item() == close(0.2)


@pytest.mark.parametrize(
    "window",
    ["since > 100 and since < 107", "abs(since - 103.5) < 3.5", "(since - 103.5)^2 < 12.25", "floor((since - 2) / 7) == 14",
     "mod(since, 365) >= 100 and mod(since, 365) < 107", "exp(-(since - 103.5)^2) > exp(-12.25)", "delay(since, 50) > 50 and delay(since, 7) < 100"],
)  # fmt: skip
@pytest.mark.parametrize("times", [[365], np.linspace(0, 365, 74)])
def test_a_window_on_a_state_is_not_stepped_over(window, times):
    text = fault("state_window_if").text.replace("since > 100 and since < 107", window)
    assert simulate(kermack.parse(text), times).V.values[-1] == close(1000 * (1 - exp(-0.7)), rel=1e-7)


def test_a_tent_on_a_state_and_an_overflow_at_the_peak_are_not_stepped_over():
    tent = model("variables x = 0, y = 0; x' = 1; y' = max(0, 1 - abs(x - 100))")
    assert simulate(tent, [365]).y.item() == close(1)
    peak = model("variables x = 0, v = 1, y = 0; x' = v; v' = -1; y' = max(0, x - 0.499999)")
    assert simulate(peak, [2]).y.item() == close(2 / 3 * 1e-6 * 2 * 2e-6**0.5, rel=1e-6, abs=0)


def test_a_branch_need_not_exist_beyond_its_threshold():
    found = simulate(
        model("variables x = 1, y = 0, z = 0; x' = -1; y' = if(x > 0, sqrt(x), 0); z' = sqrt(max(x, 0))"), [3]
    )
    assert (found.y.item(), found.z.item()) == close((2 / 3, 2 / 3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("times", [[33], [10, 20, 33], [7.7, 33]])
def test_an_equality_with_time_fires(method, times):
    found = run(fault("when_time_equals").text.replace("1000", "1000000"), times, method)
    assert found.V.values[0, -1] == pytest.approx(1e6 * (1 - exp(-1)), abs=1 if method == "ode" else 2500)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("condition", "count"),
    [("mod(t, 365) == 0", 4), ("mod(t, 365) == 100", 3), ("cos(2 * pi * t / 365) == 0", 6), ("t == 1095", 1),
     ("t == last + 100", 10), ("t > last + 100 and t < last + 100.01", 10), ("mod(t - offset, 100) == 0", 11)],
)  # fmt: skip
def test_recurring_instants_fire_each_time(method, condition, count):
    text = f"compartments X = 5; variables n = 0, last = 0, offset = 50; when {condition}: n = n + 1, last = t; at 2000: offset = 0"
    assert run(text, [1095], method).n.item() == count


def test_an_event_may_ask_for_the_time_that_it_is():
    text = "variables n = 0; every 1: n = n + if(t == 3, 10, 1); when n > 100: n = 0"
    assert simulate(model(text), [5]).n.item() == 14


def test_an_equality_with_time_in_a_rate_draws_a_warning():
    with pytest.warns(KermackWarning, match="only for an instant"):
        simulate(model("compartments I; -> I @ if(t == 10, 100, 0)"), [20])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("condition", "count"),
    [("V == 5000", 1), ("V > 5000 and V < 5002", 1), ("V > 1 and mod(V, 1000) == 0", None)],
)
def test_a_count_that_a_step_passes_fires(method, condition, count):
    found = run(f"compartments V; variables n = 0; -> V @ 1005; when {condition}: n = n + 1", [100], method)
    assert found.n.item() == (count or found.V.item() // 1000)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_a_stock_delivers_no_more_than_it_holds(method):
    assert simulate(fault("tau_when"), [100], method=method, seed=1).V.item() == close(5000)
    assert run("compartments V; -> V @ if(V < 5000, 1000, 0)", [100], method).V.item() == close(5000)


def test_leaps_stay_long_away_from_thresholds():
    found = simulate(fault("tau_when").with_values(V=6000, v=0), [100], method="tau", seed=1)
    busy = run("compartments A = 1e7, B; A -> B @ A; B -> A @ B; variables n = 0; compartments rare; -> rare @ 0.1; when rare >= 2: n = 1", [20], "tau")  # fmt: skip
    assert found.attrs["steps"] + busy.attrs["steps"] < 5000
    assert busy.n.item() == (busy.rare.item() >= 2)


@pytest.mark.parametrize("method", [x for x in COUNTING if "stop" in RECORDS[x].options])
def test_a_stop_condition_is_not_passed(method):
    found = run("compartments V; -> V @ 1000", [100], method, stop="V == 5000")
    assert 5000 <= found.V.item() < (5200 if RECORDS[method].fixed_step else 5001)


@pytest.mark.parametrize("method", FIXED_STEP)
def test_a_fixed_step_that_passes_over_a_window_in_a_rate_says_so(method):
    with pytest.warns(KermackWarning, match="passed right over"):
        run("compartments V, W; -> V @ 1e4; -> W @ if(V > 5000 and V < 5001, 100, 0)", [100], method)


def test_a_large_exact_model_sees_a_window_between_its_events():
    ring = (
        "index k = 1..100; compartments X[k] = 1; X[j] -> @ 1e-9 * X[j] for j in k; variables n = 0, last = 0"
    )
    assert (
        run(f"{ring}; when t > last + 10 and t < last + 11: n = n + 1, last = t", [95], "ssa").n.item() == 9
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("KERMACK_RANDOM_MODELS", "12"))))
@pytest.mark.filterwarnings("ignore:.*fell below one individual")
def test_random_thresholds_and_windows_under_every_method(seed):
    """X decays at one rate, and at another within a window on X itself. Events mark a narrow window, a level
    and an instant, and switch an inflow to Y on and off. All of it has a closed form."""
    random, size = np.random.default_rng(seed), 200_000
    outer, inner = random.uniform(0.02, 0.05), random.uniform(0.01, 0.1)
    high = round(size * random.uniform(0.7, 0.9))
    low, mark = round(high * random.uniform(0.6, 0.9)), round(size * random.uniform(0.45, 0.95))
    instant, stock = round(random.uniform(1, 10), 2), int(random.integers(2000, 9000))
    text = f"""compartments X = {size}, Y; parameters v = 0; variables n = 0, m = 0, at_mark = 0
        X -> @ if(X > {low} and X <= {high}, {inner}, {outer}) * X; -> Y @ v
        when X == {mark}: n = n + 1, at_mark = t; when X > {mark - 12} and X < {mark - 10}: m = m + 1
        when t == {instant}: v = 1000; when Y >= {stock}: v = 0"""

    def level(time):
        entry = log(size / high) / outer
        leaving = entry + log(high / low) / inner
        return size * exp(
            -outer * (min(time, entry) + max(time - leaving, 0))
            - inner * (np.clip(time, entry, leaving) - entry)
        )

    for method in METHODS:
        fixed = {"dt": 0.01} if method in FIXED_STEP else {}
        for times in ([100.0], np.sort([*random.uniform(0, 100, 30), 100.0])):
            found = run(text, times, method, **fixed).isel(run=0, time=-1)
            # Five standard deviations of a count, and of the time that it takes to fall so far; and one step.
            noise, step = 5 * (method not in ("ode", "sde")), fixed.get("dt", 0)
            context = f"{method}: {text}"
            assert found.X.item() == pytest.approx(
                level(100), rel=1e-6 + step * 0.2, abs=2 * noise * level(100) ** 0.5
            ), context
            assert found.at_mark.item() == pytest.approx(
                brentq(lambda t: level(t) - mark, 0, 100),
                abs=1e-6 + 5 * step + noise / (min(inner, outer) * size**0.5),
            ), context
            assert found.Y.item() == pytest.approx(stock, abs=1e-6 + 4000 * step), context
            # A path of the Langevin equation may cross a level several times.
            assert (found.n.item(), found.m.item()) == (1, 1) or (
                method == "langevin" and found.n >= 1 <= found.m
            ), context


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial", "langevin"])
def test_particles_meet_a_window_of_time_that_each_sets_for_itself(method):
    """W is Poisson with mean 1000, or normal with the same moments, and so all but normal as it is seen."""
    text = f"{TRIGGERED}; -> W @ {CAMPAIGNS[0]}; observe y ~ normal(mean = W, sd = 50)"
    data = pd.DataFrame({"time": [99.0], "y": [1000.0]})
    found = kermack.log_likelihood(model(text), data, method=method, particles=200, seed=1)
    assert found == pytest.approx(stats.norm.logpdf(0, scale=(1000 + 50**2) ** 0.5), abs=0.08)
