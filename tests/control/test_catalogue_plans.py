"""The catalogue's problems, against the optima that CasADi with IPOPT gave."""

import pytest

import kermack


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("seirs-control", 1251.459),
        ("senits-budget", 1.687098),
        ("lockdown-beds", 2.873178),
        ("doses-ages", 6714.783),
    ],
)
def test_a_catalogue_problem_is_solved(name, optimum):
    plan = kermack.optimize(kermack.load(name))
    assert plan.objective == pytest.approx(optimum, rel=1e-4)
    assert plan.warnings == []
