"""No method steps over a condition, and a solution that sticks to a threshold slides along it."""

import os
from math import exp, log
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import close, model

import kermack
from kermack import KermackError, KermackWarning, simulate

COUNTING = ("ssa", "tau", "binomial")
METHODS = ("ode", *COUNTING, "sde", "langevin")
#: Under `sde` a model needs noise. This reaches a class of its own.
NOISE = "variables aside = 0; parameters unused = 0; aside' = unused; noise unused @ 1"


def fault(name):
    return kermack.load(Path(__file__).parent / "inputs" / f"{name}.epi")


def run(text, times, method, **options):
    """Over (run, time)."""
    result = simulate(model(text, NOISE if method == "sde" else ""), times, method=method, seed=1, **options)
    return result if "run" in result.dims else result.expand_dims("run")


def lockdown_oracle(times):
    """The free epidemic up to I = 1000, then S' = -200 while beta S / N >= gamma, then free again."""

    def free(beta):
        return lambda _, x: (-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - 0.2 * x[1])

    def reached(_, x):
        return x[1] - 1000

    reached.terminal = True
    first = solve_ivp(free(0.5), (0, 400), [99990, 10], "DOP853", events=reached, rtol=1e-13, atol=1e-12)
    begin, level = first.t[-1], first.y[0, -1]
    end = begin + (level - 40000) / 200
    last = solve_ivp(
        free(0.5), (end, 400), [40000, 1000], "DOP853", dense_output=True, rtol=1e-13, atol=1e-12
    )
    return np.array([(level - 200 * (t - begin), 1000) if t < end else last.sol(t) for t in times]).T


def test_a_lockdown_holds_the_cases_at_its_threshold_until_it_is_no_longer_needed():
    found = simulate(fault("sliding_if"), [100, 200, 400])
    assert found.S.values[:2] == close([81419.0, 61419.0])
    assert np.array([found.S, found.I]) == close(lockdown_oracle([100, 200, 400]), rel=1e-7)


@pytest.mark.parametrize(
    "rates",
    ["S -> I @ S * I / 1e5 / if(I <= 1000, 2, 10)",
     "S -> I @ 0.5 * S * I / 1e5 * (I < 1000); S -> I @ 0.1 * S * I / 1e5 * (I / (S + I + R) >= 0.01)",
     "S -> I @ steps(I, [0, 1000, 5000], [0.5, 0.1, 0]) * S * I / 1e5",
     "S -> I @ max(0.1, 0.5 - 0.4 * floor(I / 1000)) * S * I / 1e5"],
)  # fmt: skip
def test_sliding_does_not_depend_on_how_the_switch_is_written(rates):
    found = simulate(model("compartments S = 99990, I = 10, R; I -> R @ 0.2 * I", rates), [100, 400])
    assert np.array([found.S, found.I]) == close(lockdown_oracle([100, 400]), rel=1e-7)


@pytest.mark.parametrize("left", ["S > 0", "S != 0", "S", "not S <= 0"])
def test_doses_go_to_whoever_is_left(left):
    found = simulate(kermack.parse(fault("sliding_doses").text.replace("S > 0", left)), [5, 50, 100])
    assert (found.V.values, found.S.values) == (close([500, 1250, 1500]), close([525, 0, 0], abs=1e-9))


def test_towns_fill_their_beds_each_in_its_own_time():
    """H' = a - H / 10 up to the capacity; from t = 60 demand is a tenth, and the beds empty again."""
    towns = model(
        "index town = 1..4; compartments H[town] = 0; parameters a[town] = [30, 20, 20, 5], beds = 100",
        "-> H[k] @ if(H[k] < beds, a[k], 0) * steps(t, [0, 60], [1, 0.1]) for k in town; H[k] -> @ H[k] / 10 for k in town",
    )
    times, demand = np.array([3.0, 5, 50, 70])[:, None], np.array([30, 20, 20, 5])
    early = np.minimum(10 * demand * (1 - np.exp(-np.minimum(times, 60) / 10)), 100)
    expected = np.where(times > 60, demand + (early - demand) * np.exp(6 - times / 10), early)
    assert simulate(towns, times[:, 0]).H.values == close(expected, rel=1e-7)


def test_two_policies_that_share_a_class_slide_together():
    both = model(
        "compartments A, B; -> A @ if(A < 10, 9, 0); A -> B @ if(B < 20, 0.5, 0) * A; B -> @ 0.1 * B; A -> @ 0.1 * A",
    )
    found = simulate(both, [100, 200])
    assert (found.A.values, found.B.values) == (close([10, 10]), close([20, 20]))


def test_a_threshold_may_move_and_an_event_may_end_a_slide():
    rising = model(
        "variables x = 0; parameters push = 5; x' = if(x < 10 + t, push, -1); at 20: x = 0; at 30: push = 0.5"
    )
    assert simulate(rising, [2, 10, 22, 29, 40]).x.values == close([10, 20, 10, 39, 45])


def test_a_lockdown_that_acts_through_a_latent_class_settles_on_its_threshold():
    text = "compartments S = 99990, E, I = 10, R; S -> E @ if(I > 1000, 0.1, 0.5) * S * I / 1e5; E -> I @ 0.3 * E; I -> R @ 0.2 * I"
    found = simulate(model(text), [200, 300, 500])
    assert (found.I.values[:2], found.E.values[:2]) == (close([1000, 1000]), close([2000 / 3] * 2, rel=1e-5))
    assert found.S.values[0] - found.S.values[1] == close(20000)
    assert found.I.values[2] < 900

    def field(_, x):
        infection = (0.3 - 0.2 * np.tanh((x[2] - 1000) / 0.01)) * x[0] * x[2] / 1e5
        return -infection, infection - 0.3 * x[1], 0.3 * x[1] - 0.2 * x[2]

    smooth = solve_ivp(field, (0, 200), [99990, 0, 10], "LSODA", rtol=1e-9, atol=1e-9).y[0, -1]
    assert found.S.values[0] == close(smooth, rel=1e-5)


def test_sweeps_and_random_environments_slide_too():
    swept = kermack.sweep(model("compartments H; parameters beds = 1; -> H @ if(H < beds, 30, 0); H -> @ H / 10"), {"beds": [50, 100, 400]}, times=[300])  # fmt: skip
    assert swept.H.values.ravel() == close([50, 100, 300])
    weather = "environment sky = dry, wet; switch dry -> wet @ 1; switch wet -> dry @ 1; parameters a[sky] = [20, 30]"
    runs = simulate(model(weather, "compartments H; -> H @ if(H < 100, a[sky], 0); H -> @ H / 10"), [0, 1, 50], runs=5, seed=1)  # fmt: skip
    assert runs.H.values[:, [0, 2]] == close(np.tile([0, 100], (5, 1)))
    assert (runs.H.values[:, 1] < 30).all()


def test_a_stiff_model_keeps_its_thresholds():
    stiff = model(
        "variables x = 0, y = 0, z = 0; x' = if(x < 5, 1, -1); y' = 1e7 * (x - y); z' = if(y > 2 and y < 2.001, 1000, 0)"
    )
    found = simulate(stiff, [3, 1000])
    assert "lsoda" in found.attrs["solver"]
    assert (found.y.values, found.z.values) == (close([3, 5]), close([1, 1], rel=1e-4))


def test_a_stiff_model_with_a_delay_takes_the_steps_that_its_message_asks_for():
    """The delay changes a rate by 1e-5 at most, so this is Robertson's problem, whose A(1e4) is 0.1073004."""
    with pytest.raises(KermackError, match="stiff, raise max_steps"):
        simulate(fault("stiff_delay"), [1e4], max_steps=100_000)
    assert simulate(fault("stiff_delay"), [1e4], max_steps=10**8).A.item() == close(0.1073004, rel=1e-5)


BEDS = "compartments H, W, R; -> H @ if(H < 100, 30, 0)"


@pytest.mark.parametrize(
    "discharge",
    ["H -> R after fixed(10)", "H -> R @ if(t > 10, delay(if(H < 100, 30, 0), 10), 0)",
     "history H = 200; H -> R @ if(delay(H, 10) >= 100, 0, 30)"],
)  # fmt: skip
def test_a_delay_reads_back_what_a_switch_let_through(discharge):
    """A hundred patients enter in the first 10 / 3 days of every ten, and leave ten days later."""
    found = simulate(model(BEDS, discharge), [30, 45, 99, 1002])
    assert (found.H.values, found.R.values) == (close([100] * 4), close([200, 400, 900, 9960]))


def test_a_chain_of_fixed_stays_reads_back_a_switch():
    found = simulate(model(BEDS, "H -> W after fixed(10); W -> R after fixed(3)"), [48, 102])
    assert (found.W.values, found.R.values) == (close([0, 60], abs=1e-9), close([400, 900]))


def test_a_delay_reads_back_the_rate_of_a_slide():
    found = simulate(model(BEDS, "H -> @ H / 10; -> R @ delay(if(H < 100, 30, 0), 5)"), [45])
    full = 10 * log(1.5)
    assert found.R.item() == close(30 * (5 + full) + 10 * (40 - full))


def test_a_slide_with_a_fixed_stay_and_a_competing_exit_matches_a_ward_kept_by_cohorts():
    step, cohorts, discharged = 0.002, np.zeros(5000), 0.0
    for k in range(22500):
        cohorts *= exp(-0.05 * step)
        discharged, cohorts[k % 5000] = discharged + cohorts[k % 5000], 0.0
        cohorts[k % 5000] = min(30 * step, 100 - cohorts.sum())
    found = simulate(model(BEDS, "H -> R after fixed(10); H -> @ 0.05 * H"), [45])
    assert (found.H.item(), found.R.item()) == (close(100), close(discharged, rel=1e-4))


def test_a_slide_that_would_need_the_slope_of_the_past_is_refused_in_the_names_of_the_model():
    text = "compartments H, R; -> H @ if(H + delay(H, 1) < 100, 30, 0); H -> R after erlang(2, mean = 10)"
    with pytest.raises(KermackError, match="sticks to the threshold H.*Smooth") as refusal:
        simulate(model(text), [100])
    assert "#" not in str(refusal.value)


@pytest.mark.parametrize(
    "contact",
    ["if(I > 500 or J > 500, 0.1, 1)", "if(max(I, J) > 500, 0.1, 1)", "if(500 > I and J <= 500, 1, 0.1)"],
)
def test_a_slide_passes_from_one_strain_to_the_other(contact):
    """Whatever the contacts, I / J^2 falls at the rate 0.3 - 2 * 0.1."""
    strains = "S -> I @ c * 0.6 * S * I / 1e5; S -> J @ c * 0.3 * S * J / 1e5; I -> @ 0.3 * I; J -> @ 0.1 * J"
    found = simulate(model(f"compartments S = 99980, I = 10, J = 10; let c = {contact}", strains), [20, 100])
    assert found.I.values == close([500, 500**2 * 0.1 * exp(-10)])
    assert found.J.values == close([(5000 * exp(2)) ** 0.5, 500])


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


@pytest.mark.parametrize("method", METHODS)
def test_an_event_that_sets_its_next_time_may_recur_within_a_step(method):
    text = "variables next = 1, n = 0; when t >= next: next = next + 0.003, n = n + 1"
    assert run(text, [10.001], method).n.item() == 3001


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "event", ["t >= next: next = next + gap, gap = gap / 2", "next < t: next = t + gap, gap = 0.9 * gap"]
)
def test_times_that_pile_up_are_refused_with_what_to_write(method, event):
    with pytest.raises(KermackError, match="(?s)pile up without end.*least gap"):
        run(f"variables next = 1, gap = 1; when {event}", [30], method)


@pytest.mark.parametrize(
    "event", ["I > 100: I = 100", "I >= 100: I = 100", "100 <= I and t > 1: I = min(I, 100)"]
)
def test_an_event_that_resets_to_its_threshold_holds_it_or_is_refused(event):
    text = f"compartments I = 10; -> I @ 70; when {event}"
    for method in METHODS[1:]:
        assert run(text, [5, 20], method).I.values.max() == 100
    with pytest.raises(KermackError, match="(?s)without end.*write it in the rate"):
        run(text, [5, 20], "ode")


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_reset_that_also_ends_the_flow_acts_once(method):
    text = "compartments S = 10; parameters v = 1; variables n = 0; S -> @ v; when S <= 0: S = 0, v = 0, n = n + 1"
    assert run(text, [99], method).n.item() == 1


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
    ("text", "expected"),
    [("compartments A = 99, I = 1, R; A -> I @ 0.1 * I * A^0.9; I -> R after fixed(5)", 100),
     ("compartments A = 4, R; A -> @ sqrt(A); -> R @ sqrt(delay(A, 2))", 8),
     ("compartments A = 4, B, R; A -> R @ A / sqrt(A + B)", 4),
     ("compartments A = 4, B = 1, R; A -> R @ A * (A + B)^-0.5; B -> R @ B / sqrt(A + B)", 5),
     ("compartments A = 300, B, R; A -> R @ 30 * A / (A + B)", 300),
     ("compartments A = 200, B = 100, R; A -> R @ if(t > 1, 30 * A / (A + B), 0); B -> R @ 30 * B / (A + B); at 50: A = 600", 900)],
)  # fmt: skip
def test_roots_and_shares_empty_a_class_and_leave_it_empty(text, expected):
    found = simulate(model(text), [100])
    assert (found.A.item(), found.R.item()) == (close(0, abs=1e-9), close(expected))


def test_a_share_that_cannot_be_stopped_is_named_as_the_cause():
    text = "compartments S = 200, R = 100; -> S @ 3; S -> @ 30 * S / (S + R); R -> @ 30 * R / (S + R)"
    with pytest.warns(KermackWarning, match="stays finite as . empties"):
        simulate(model(text), [20])


@pytest.mark.parametrize("times", [[100], np.linspace(0, 100, 101)])
def test_langevin_warns_of_a_low_count_between_the_reported_times(times):
    with pytest.warns(KermackWarning, match="I fell below one individual in 3 of 3"):
        run("compartments I = 20; I -> @ I; -> I @ if(t > 50, 1000, 0)", times, "langevin", runs=3)


@pytest.mark.parametrize(
    "subject",
    [fault("sliding_when"), fault("zeno"),
     model("compartments S = 99990, E, I = 10; parameters b = 0.5; S -> E @ b * S * I / 1e5; E -> I @ 0.3 * E; I -> @ 0.2 * I",
           "when I > 1000: b = 0.1; when I < 1000: b = 0.5; run 0 to 400"),
     model("variables x = 0, v = 1; x' = v; when x > 1: x = 0, v = 1.1 * v; run 0 to 20")],
)  # fmt: skip
def test_events_that_chatter_or_pile_up_are_refused_with_what_to_write(subject):
    with pytest.raises(KermackError, match="(?s)without end.*write it in the rate"):
        simulate(subject, max_steps=100_000)


def test_a_ball_bounces_until_then():
    assert simulate(fault("zeno"), [0.9]).h.item() == close(
        0.5 * 19.6**0.5 * (late := 0.9 - (2 / 9.8) ** 0.5) - 4.9 * late**2
    )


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


@pytest.mark.parametrize("method", COUNTING)
def test_a_stop_condition_is_not_passed(method):
    found = run("compartments V; -> V @ 1000", [100], method, stop="V == 5000")
    assert 5000 <= found.V.item() < (5200 if method == "binomial" else 5001)


@pytest.mark.parametrize("method", ["binomial", "sde", "langevin"])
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


def test_a_class_that_empties_in_finite_time_stays_empty():
    found = simulate(fault("power_law"), [40, 99, 101, 150])
    assert (found.S.values, found.V.values[-1]) == (close([36, 0.01, 0, 0], rel=1e-5), close(100))


@pytest.mark.parametrize("power", ["0.1", "0.5", "0.9", "q"])
@pytest.mark.parametrize("form", ["compartments S = 99, I = 1; S -> I @ 0.1 * S^{0} * I", "variables S = 99, I = 1; S' = -0.1 * S^{0} * I; I' = 0.1 * S^{0} * I"])  # fmt: skip
def test_nonlinear_incidence_may_use_up_the_susceptible(power, form):
    found = simulate(model("parameters q = 0.7", form.format(power)), [200, 1000])
    assert (found.S.values, found.I.values) == (close([0, 0], abs=1e-9), close([100, 100]))


def test_it_stays_empty_under_noise_too():
    found = run(fault("power_law").text, [40, 150], "sde")
    assert (found.S.values[0], found.V.values[0, 1]) == (close([36, 0], rel=1e-4), close(100))


def test_a_root_of_a_negative_number_is_still_refused():
    with pytest.raises(KermackError, match="nan"):
        simulate(model("variables x = 1, y = 0; x' = -1; y' = sqrt(x)"), [2])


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
        fixed = {"dt": 0.01} if method in ("binomial", "sde", "langevin") else {}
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
