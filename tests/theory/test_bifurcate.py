"""Points along one parameter that lie close together, or in variables of any sign, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import kermack

PUBLISHED = Path(__file__).parent / "inputs" / "published"


def listed(found):
    return [(x.kind, x.value) for x in found.points]


def near(*points):
    return [(kind, pytest.approx(value, abs=1e-7)) for kind, value in points]


@pytest.mark.parametrize("births", [11.632, pytest.param(13.5, marks=pytest.mark.long)])
def test_a_fold_beside_a_hopf_point(births):
    def beta(cases):
        leaving = 0.42 + 2 / (1 + 2 * cases)
        return 0.1 * leaving * (1 + 0.01 * cases) / (births - leaving * cases)

    model = kermack.load(PUBLISHED / "zhang_liu.epi").with_values(A=births)
    fold, hopf = kermack.bifurcate(model, "beta", (0, 0.015)).points
    assert (fold.kind, hopf.kind) == ("fold", "hopf")
    assert fold.value == pytest.approx(minimize_scalar(beta, bounds=(0.01, 15)).fun, rel=1e-9)


FITZHUGH = [("hopf", (v + 0.7) / 0.8 - v + v**3 / 3) for v in (-(0.936**0.5), 0.936**0.5)]


@pytest.mark.parametrize(
    ("start", "equations", "ends", "points"),
    [
        ("x = 0.5", "x' = a - x^2", (-1, 1), [("fold", 0)]),
        ("x = 0.5", "x' = a + 3 * x - x^3", (-20, 20), [("fold", -2), ("fold", 2)]),
        ("x = 0.1", "x' = a + 0.0003 * x - x^3", (-1, 1), [("fold", -2e-6), ("fold", 2e-6)]),
        ("x = -1, y = -0.5", "x' = x - x^3/3 - y + a\ny' = 0.08 * (x + 0.7 - 0.8 * y)", (0, 2), FITZHUGH),
    ],
)
def test_variables_of_any_sign(start, equations, ends, points):
    found = kermack.bifurcate(kermack.parse(f"variables {start}\nparameters a = 0\n{equations}"), "a", ends)
    assert listed(found) == near(*points)
    assert len(found.branches) == 1


@pytest.mark.long
def test_crossing_branches_are_equilibria_and_share_one_point():
    model = kermack.parse("variables x = -0.5\nparameters a = 0.5\nx' = x * (a - (x + 1)^2)")
    found = kermack.bifurcate(model, "a", (-1, 2))
    assert listed(found) == near(("fold", 0), ("transcritical", 1))
    assert len(found.branches) == 2
    for branch in found.branches:
        x = branch.states["x"]
        assert np.allclose(x * (branch.values - (x + 1) ** 2), 0, atol=1e-8)


def test_no_reproduction_number_where_all_rates_vanish():
    model = kermack.parse("variables x = 0.1\nparameters a = -0.5\nx' = a * x - x^2")
    found = kermack.bifurcate(model, "a", (-1, 1))
    assert listed(found) == near(("transcritical", 0))
    assert found.points[0].R0 is None
    assert len(found.branches) == 2


@pytest.mark.long
def test_a_line_of_equilibria_is_one_point_and_an_asymptote_is_none():
    model = kermack.parse("variables x = 1\nparameters a = 0.5\nx' = (1 - a) * x * (1 - x / 12)")
    assert listed(kermack.bifurcate(model, "a", (0.1, 1.5))) == near(("transcritical", 1))
    model = kermack.parse("variables x = 1\nparameters a = 0.5\nx' = 1 - (1 - a) * x")
    assert kermack.bifurcate(model, "a", (0.1, 1.5)).points == []


def test_the_infected_stay_above_zero_with_implicit_susceptibles():
    model = kermack.parse(
        "variables E = 0.1, I = 0.1\nparameters b = 1\nE' = b * (1 - E - I) * I - E\nI' = E - I / 2"
    )
    found = kermack.bifurcate(model, "b", (0.1, 2))
    assert listed(found) == near(("transcritical", 0.5))
    assert all((branch.states["I"] >= 0).all() for branch in found.branches)
