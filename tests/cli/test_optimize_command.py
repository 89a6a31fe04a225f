import json
import math
from pathlib import Path

import pandas as pd
import pytest
from support import model

import kermack

#: All of the budget is spent at once, at the highest rate.
DECAY = """
variables x = 1
parameters u = 0, budget = 1, most = 4
x' = -u * x
control u in 0..most every 0.25
minimize integral(x)
require integral(u) <= budget
run 0 to 1
"""


def test_the_default_folder_has_a_plan_that_other_commands_take(command):
    Path("decay.epi").write_text(DECAY)
    result = command("optimize", "decay.epi", "--starts", 2, "--tradeoff", "budget=0.5..1:2")
    assert result.status == 0
    shown = " ".join(result.out.split())
    assert "u 0 to 0.25 4 (the most allowed) 0.25 to 1 0" in shown
    assert "easing it by 0.1 lowers the objective" in shown
    best = [(1 - math.exp(-x)) / (4 * x) + 0.75 * math.exp(-x) for x in (0.5, 1)]
    assert json.loads(Path("decay-plan/plan.json").read_text())["objective"] == pytest.approx(
        best[1], rel=1e-4
    )
    assert pd.read_csv("decay-plan/tradeoff.csv").objective.tolist() == pytest.approx(best, rel=1e-4)
    assert pd.read_csv("decay-plan/controls.csv").u.iloc[[0, -1]].tolist() == [4, 0]
    assert kermack.simulate(kermack.load("decay-plan/plan.epi")).x.values.min() == pytest.approx(1 / math.e)
    assert Path("decay-plan/report.html").read_text().count("<img") == 2


@pytest.mark.long
def test_a_saved_fit_is_planned_for(command):
    text = "variables x = 1; parameters u = 0, k = 1, cap = 2; x' = -k * u * x; run 0 to 1"
    stated = model(text, "estimate k ~ uniform(0.5, 1.5); target k ~ normal(1, 0.001)")
    kermack.save(kermack.fit(stated, method="map", seed=1), "a.fit")
    kermack.save(model(text, "choose u in 0..5; minimize final(x); require u <= cap"), "b.epi")
    asked = ["optimize", "a.fit", "--model", "b.epi", "--draws", 2, "--runs", 0, "--starts", 1, "--json"]
    found = json.loads(command(*asked, "--set", "cap=1", "-o", "c.csv").out)
    assert found["objective"] == pytest.approx(1 / math.e, rel=0.005)
    assert pd.read_csv("c.csv").values.tolist() == [["u", 1]]
    assert "k was estimated" in command(*asked, "--set", "k=3").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model", "sir"], "goes with a saved fit"),
        (["--draws", "3"], "goes with a saved fit"),
        (["--tradeoff", "u=0..1"], "for the plan to decide"),
        (["-o", "a.docx"], "the extension picks the format"),
        (["-o", "decay.epi"], "would lose an input"),
        (["--set", "budget=-1"], "impossible"),
    ],
)
def test_refusals_write_nothing(command, options, message):
    Path("decay.epi").write_text(DECAY)
    assert message in command("optimize", "decay.epi", *options).err
    assert [x.name for x in Path().iterdir()] == ["decay.epi"]


def test_the_statements_of_a_problem_are_listed_and_count_as_uses():
    decay = kermack.parse(DECAY)
    assert kermack.check(decay) == []
    for statement in ("control u in 0..most every 0.25", "minimize integral(x)", "integral(u) &lt;= budget"):
        assert statement in decay._repr_html_()
    assert "Requirement" in kermack.optimize(decay, starts=1)._repr_html_()
