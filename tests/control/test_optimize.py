"""Plans against closed forms, SciPy, and optima that CasADi with IPOPT gave on 1,000 steps or more."""

import functools
import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import kermack
from kermack import KermackError

INPUTS = Path(__file__).parent / "inputs"
SIR = """compartments S = 9990, I = 10, R
parameters u = 0, b = 0.3, c = b * (1 - u), T = 10
infection: S -> I @ c * S * I / 10000
recovery: I -> R @ 0.1 * I
run 0 to 200
"""
LINEAR = "variables x = 1\nparameters u = 0\nx' = -u\nrun 0 to 1\n"


@functools.cache
def solved(name):
    return kermack.optimize(kermack.load(INPUTS / f"{name}.epi"))


def planned(text, **options):
    return kermack.optimize(kermack.parse(text), **options)


def shares_under(plan, end):
    """S, I and the integral of u in the reference SIR, at 40 times within each interval, by SciPy."""
    changes, state, found = plan.to_dict()["controls"]["u"], [0.999, 0.001, 0], []
    for span, u in zip(itertools.pairwise([*changes["time"], end]), changes["value"], strict=True):

        def slope(t, y, u=u):
            return [-0.3 * (1 - u) * y[0] * y[1], (0.3 * (1 - u) * y[0] - 0.1) * y[1], u]

        found.append(
            integrate.solve_ivp(
                slope, span, state, "DOP853", np.linspace(*span, 40), rtol=1e-11, atol=1e-14
            ).y
        )
        state = found[-1][:, -1]
    return np.hstack(found)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("vaccination", 13.39673), ("capacity", 20.07961), ("budget", 0.871709), ("doses", 1296.37)],
)
def test_the_reference_problems(name, optimum):
    plan = solved(name)
    assert plan.objective == pytest.approx(optimum, rel=2e-4)
    assert plan.converged
    json.dumps(plan.to_dict(), allow_nan=False)


def test_a_capacity_holds_between_the_points_of_the_grid():
    plan = solved("capacity")
    _, infected, spent = shares_under(plan, 300)
    assert infected.max() == pytest.approx(0.1, rel=1e-4)
    assert spent[-1] == pytest.approx(plan.objective, rel=1e-7)

    def cost(beds):
        """Nothing is done until I reaches the beds, and it is held there until S is 1/3."""
        s = optimize.brentq(lambda s: 1 - s + math.log(s / 0.999) / 3 - beds, 1 / 3, 0.999)
        return (s - 1 / 3 - math.log(3 * s) / 3) / (0.1 * beds)

    assert plan.requirements[0].worth == pytest.approx((cost(0.0999) - cost(0.1001)) / 0.0002, rel=0.01)


def test_a_budget_goes_to_one_lockdown():
    plan = solved("budget")
    assert shares_under(plan, 400)[2, -1] == pytest.approx(10, abs=1e-5)
    assert plan.controls["u"].sel(time=[33, 35, 53, 56], method="nearest").values.tolist() == [0, 0.5, 0.5, 0]


def test_a_plan_is_a_plain_model(tmp_path):
    plan = solved("doses")
    assert plan.values == {"doses[young]": 0, "doses[old]": 200_000}
    kermack.save(plan.model, tmp_path / "plan.epi")
    again = kermack.load(tmp_path / "plan.epi")
    assert float(kermack.simulate(again)["D"][-1]) == pytest.approx(plan.objective)
    assert plan.outcomes["final(D)"]["baseline"] == pytest.approx(
        float(kermack.simulate(plan.baseline_model)["D"][-1])
    )
    with pytest.raises(KermackError, match="nothing to decide"):
        kermack.optimize(again)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_a_regulator_in_any_unit(scale):
    text = f"variables x = {scale}\nparameters u = 0\nx' = -u\nrun 0 to 1\ncontrol u in 0..{30 * scale}\nminimize integral(x^2 + u^2)"
    assert planned(text).objective == pytest.approx(math.tanh(1) * scale**2, rel=2e-4)


@pytest.mark.parametrize(
    ("lines", "optimum"),
    [
        ("control u in -5..5\nminimize integral(u^2)\nrequire final(x) == 0.25", 0.75**2),
        ("control u in 0..5 from 0.5 every 0.2\nminimize integral(u^2)\nrequire final(x) <= 0", 2),
        ("control u in 0..5\nminimize peak(u)\nrequire 0.1 <= final(x) <= 0.3", 0.7),
        ("control u in -1..1\nmaximize peak(x)", 2),
        ("control u in 0..5\nminimize integral(u^2)\nrequire if(t > 0.5, x, 0) <= 0.5", 0.5),
        (
            "control u in 0..5\nminimize integral(exp(t) * u^2)\nrequire final(x) <= 0.5 * initial(x)",
            0.25 / (1 - 1 / math.e),
        ),
        ("control u in 0..1\nminimize integral(u)\nrequire if(0.502 <= t <= 0.504, u, 1) >= 0.3", 0.0006),
        ("every 0.1: x = 1\ncontrol u in 0..50\nmaximize integral(u)\nrequire x >= 0", 10),
        ("choose\n  u in 0..2\n  x in 1..3\nminimize (final(x) - 2)^2 + (u - 0.5)^2 + 1", 1),
    ],
)
def test_closed_forms(lines, optimum):
    assert planned(LINEAR + lines).objective == pytest.approx(optimum, rel=3e-4)


def test_a_constraint_on_states_and_controls():
    """Steps must stay under the curve, which costs in proportion to their length."""
    plan = planned(LINEAR + "control u in 0..5\nmaximize -final(x)\nrequire u <= x", tolerance=3e-3)
    assert -math.exp(-1) - plan.objective == pytest.approx(plan.error, rel=0.2)


def test_a_control_changes_only_when_it_may():
    changes = planned(
        SIR + "control u in 0..0.8 every 7 from 14 to 60\nminimize total(infection) + 300 * integral(u^2)"
    ).to_dict()["controls"]["u"]
    assert changes["time"] == [14, 21, 28, 35, 42, 49, 56, 60]
    assert changes["value"][-1] == 0


def test_the_least_effort_that_brings_r0_to_one():
    plan = planned(SIR + "choose u in 0..1\nminimize u\nrequire R0 <= 1")
    assert (plan.values["u"], plan.requirements[0].worth) == pytest.approx((2 / 3, 1 / 3))


def test_the_worth_of_a_supply_of_nothing_is_that_of_the_first_dose():
    model = kermack.load(INPUTS / "doses.epi").with_values(supply=0)
    none, some = (float(kermack.simulate(model.with_values(doses=[0, x]))["D"][-1]) for x in (0, 100))
    plan = kermack.optimize(model)
    assert plan.requirements[0].worth == pytest.approx((none - some) / 100, rel=1e-3)
    assert not kermack.check(plan.model)


def test_a_brief_outbreak_in_a_long_run():
    def peak(u):
        threshold = 10_000 / 3 / (1 - u)
        return 10_000 - threshold * (1 + math.log(9990 / threshold))

    plan = planned(
        SIR.replace("200", "3650") + "choose u in 0..0.6\nminimize u\nrequire peak(I) <= 2000", starts=1
    )
    assert plan.objective == pytest.approx(optimize.brentq(lambda u: peak(u) - 2000, 0, 0.6), rel=2e-4)
    assert plan.outcomes["peak(I)"]["baseline"] == pytest.approx(peak(0), rel=1e-5)


def test_an_unstable_baseline():
    """By Riccati's equation, the cost over a long run is 3/2."""
    text = "variables x = 1\nparameters u = 0\nx' = x + u\ncontrol u in -5..5\nminimize integral(3 * x^2 + u^2) / 2\nrun 0 to "
    assert planned(text + "5").objective == pytest.approx(1.5, rel=2e-4)
    with pytest.warns(kermack.KermackWarning, match="too sensitive"):
        assert not planned(text + "20").converged


def test_nobody_is_taken_from_an_empty_compartment():
    plan = planned(
        "compartments S = 100, V\nparameters u = 0\nS -> V @ u\ncontrol u in 0..50\nmaximize final(V) - integral(u^2) / 1000\nrun 0 to 10"
    )
    assert float(kermack.simulate(plan.model)["S"].min()) >= 0
    assert plan.objective == pytest.approx(99, rel=2e-4)


def test_a_model_without_gradients():
    """x(3) is 1 - 2 u."""
    text = "variables x = 1, y = 0\nparameters u = 0\ny' = u\nx' = -delay(y, 1)\nrun 0 to 3\n"
    plan = planned(text + "choose u in 0..2\nminimize final(x)^2 + u^2")
    assert plan.values["u"] == pytest.approx(0.4, rel=1e-3)
    assert "differences" in plan.notes[0]


def test_an_impossible_problem_is_named():
    with pytest.raises(KermackError, match=r"impossible.*'final\(x\) <= 0.2' by 0.3 "):
        planned(LINEAR + "control u in 0..0.5\nminimize integral(u)\nrequire final(x) <= 0.2")


def test_a_search_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("kermack.control.search._MOST_GRIDS", 1)
    with pytest.warns(kermack.KermackWarning, match="had not settled"):
        assert not kermack.optimize(kermack.load(INPUTS / "budget.epi")).converged


def test_the_mean_over_a_fits_draws():
    """The best guess at a rate, under a squared loss, is its mean."""
    text = """compartments A
parameters r = 5, u = 0
arrival: -> A @ r
observe y ~ poisson(new(arrival))
estimate r ~ gamma(2, 0.1)
choose u in 0..40
minimize (final(A) / 10 - u)^2
require final(A) <= 1000, final(A) / 10 <= u + 0.5
run 0 to 10"""
    fit = kermack.fit(
        kermack.parse(text), pd.DataFrame({"time": [1, 2, 3], "y": [9, 11, 12]}), method="nuts", seed=1
    )
    plan, (mean, sd) = kermack.optimize(fit, draws=400, runs=100), (34 / 3.1, 34**0.5 / 3.1)
    assert plan.values["u"] == pytest.approx(mean, abs=4 * sd / 20)
    assert plan.objective == pytest.approx(sd**2, rel=0.3)
    assert [x.holds for x in plan.requirements] == [1, pytest.approx(0.62, abs=0.14)]
    assert plan.requirements[1].holds_in_runs == pytest.approx(0.61, abs=0.2)


@pytest.mark.parametrize("word", ["control", "choose", "require", "minimize", "peak", "final"])
def test_the_keywords_are_still_names(word):
    text = f"compartments\n  {word}\n  B = 1\nparameters\n  k = 1\n{word} -> B @ k * {word}\nB -> {word} @ B\nestimate\n  {word} in 0..1"
    assert kermack.parse(text).compartments == (word, "B")
    assert kermack.parse(
        f"variables {word} = 1\ncompartments A\n{word}' = -{word}\n{word}: -> A @ 1"
    ).variables == (word,)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("control u in 0..1\nminimize I", r"Write integral\(I\)"),
        ("control u in 0..1\nminimize c", "c changes during a run"),
        ("control u in 0..inf\nminimize final(R)", "finite bounds"),
        ("control u in 0..S\nminimize final(R)", "must be constants"),
        ("control S in 0..1\nminimize final(R)", "not a parameter"),
        ("control T in 0..1\nminimize final(R)", "nothing depends on T"),
        ("control u in 0..1\nminimize final(R)\nrequire R0 <= 1", "R0 has no single value"),
        ("control u in 0..1\nminimize final(R)\nrequire I <= peak(R)", "one number for all"),
        ("control u in 0..1\nminimize final(R)\nrequire I", "compares formulas"),
        ("control u in 0..1\nminimize new(infection)", "belongs to the data"),
        ("control u in 0..1\nminimize final(R)\nat 3: u = 1", "set by an event"),
        ("control u in 0..1 from 300\nminimize final(R)", "no time to act"),
        ("control u in 0..1", "no objective"),
        ("let z = peak(I)", "only within 'minimize'"),
    ],
)
def test_mistakes_are_named(lines, message):
    with pytest.raises(KermackError, match=message):
        planned(SIR + lines)


@pytest.mark.long
def test_weekly_doses_for_sixteen_groups():
    plan = solved("weekly")
    assert plan.converged
    assert float(plan.controls["v"].sum("age").max()) <= 20_000 * (1 + 1e-6)
    assert plan.objective < 562
