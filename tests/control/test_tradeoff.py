import numpy as np
import pytest
from support import model

import kermack

#: x(1) is exp(-integral(u)), so the best is exp(-budget), and a unit of budget is worth as much.
DECAY = "variables x = 1; parameters u = 0, budget = 1; x' = -u * x; run 0 to 1; minimize final(x)"


def test_the_curve_and_its_slope_have_their_closed_form():
    decay = model(DECAY, "control u in 0..5; require integral(u) <= budget")
    curve = kermack.tradeoff(decay, {"budget": [1.01, 0.99, 1, 6]}, starts=2)
    assert curve.objective.values == pytest.approx(np.exp([-0.99, -1, -1.01, -5]), rel=1e-4)
    slope = (curve.objective[2] - curve.objective[0]).item() / 0.02
    assert curve.worth.values[[1, 3], 0] == pytest.approx([-slope, 0], rel=2e-3)
    assert curve.outcome.sel(measure="integral(u)").values == pytest.approx([0.99, 1, 1.01, 5], rel=1e-4)
    spent = (curve.u.values[:, :-1] * np.diff(curve.time)).sum(axis=1)
    assert spent == pytest.approx([0.99, 1, 1.01, 5], rel=1e-4)


def test_an_impossible_value_has_a_reason_and_a_warning():
    decay = model(DECAY, "choose u in 1..5; require u <= budget")
    with pytest.warns(kermack.KermackWarning, match="at budget = 0.5, there is no plan"):
        curve = kermack.tradeoff(decay, {"budget": [0.5, 2]}, starts=2)
    assert curve.chosen.values[:, 0] == pytest.approx([np.nan, 2], nan_ok=True)
    assert "impossible" in curve.reason.values[0]
    assert "impossible" in curve.attrs["warnings"]
    with pytest.raises(kermack.KermackError, match="impossible"):
        kermack.tradeoff(decay, {"budget": [0.5]}, starts=2)


def test_a_weight_and_a_control_may_have_the_names_of_results():
    text = "variables x; parameters worth = 0, time = 1; x' = worth; run 0 to 1; control worth in 0..9"
    curve = kermack.tradeoff(model(text, "maximize final(x) - time * integral(worth^2)"), {"time": [0.25, 1]})
    assert curve.objective.values == pytest.approx([1, 0.25], rel=1e-5)
    assert curve.worth_.sel(time=0.5, time_=0.25).item() == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"u": [1]}, "for the plan to decide"),
        ({"budgt": [1]}, "budget"),
        ({"budget": []}, "a list of"),
        ({"budget": [np.nan]}, "a value of budget"),
        ({"budget": [1], "x": [1]}, "one parameter"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.tradeoff(model(DECAY, "choose u in 1..5"), values)
