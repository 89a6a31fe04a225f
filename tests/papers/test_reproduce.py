import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, close, paper_cases

import kermack
from kermack.papers.checks import formula, number, numbers, share


@pytest.fixture(scope="module")
def everything():
    return kermack.reproduce()


def item(result, paper, label):
    (found,) = (x for x in result.items if (x.paper, x.label) == (paper, label))
    return found


def check(found, quantity):
    (only,) = (x for x in found.checks if x.quantity == quantity)
    return only


def test_the_five_papers_have_no_mismatch(everything):
    assert everything.mismatches == []
    assert {x.paper for x in everything.items} == {
        "britton2018",
        "ouaro",
        "bucur",
        "bardina2017",
        "immigration2019",
    }
    for paper, figures, tables in (("britton2018", range(2, 12), (2, 3)), ("ouaro", range(3, 19), (2,))):
        assert all(item(everything, paper, f"Figure {n}").panels for n in figures)
        assert all(item(everything, paper, f"Table {n}").checks for n in tables)


def test_checks_that_say_nothing_of_a_paper_are_not_counted(everything):
    assert check(item(everything, "britton2018", "Figure 3"), "Minor outbreaks").status == "weak"
    assert {x.status for x in item(everything, "immigration2019", "Section 2").checks} == {"internal"}
    statuses = [x["status"] for found in everything.to_dict()["items"] for x in found["checks"]]
    assert Counter(everything.counts | everything.uncounted) == Counter(statuses)
    assert list(everything.counts) == ["agrees", "erratum", "mismatch"]


def test_the_manual_gives_the_counts(everything):
    text = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    for name in everything.papers:
        assert "| `{}` | {agrees} | {erratum} |".format(name, **everything.counts_of(name)) in text


def test_a_printed_number_cannot_be_left_out():
    with pytest.raises(ValueError, match="shorter"):
        list(numbers(["S", "I"], "0.4", [0.4, 0.6]))


def test_each_erratum_is_still_a_disagreement(everything):
    corrected = [x for found in everything.items for x in found.checks if x.correction]
    assert {x.status for x in corrected} == {"erratum"}


@pytest.mark.parametrize("case", paper_cases("britton2018", "R2") + paper_cases("ouaro", "R2"))
def test_the_cases_have_the_reference_parameters(everything, case):
    label, letter = re.match(
        r"(\w+ \d+)([a-d]?)", re.sub(r"Figures .* and", "Figure", case["where"])
    ).groups()
    values = [
        x.value
        for x in item(everything, case["paper"], label).checks
        if x.quantity.startswith(f"({letter})" if letter else "")
    ]
    key = next(x for x in ("endemic_fractions", "R2", "R0") if x in case["printed"])
    for expected in np.atleast_1d(case["computed"][key]):
        assert close(expected) in values


def test_in_figure_8_the_disease_dies_and_the_population_regrows(everything):
    figure = item(everything, "britton2018", "Figure 8")
    regrown, runs = map(
        int, re.search(r"(\d+) of (\d+) runs", check(figure, "Long run, random").recomputed).groups()
    )
    assert runs / 2 < regrown <= runs
    random, deterministic = figure.panels[-1].curves
    lowest = np.nanargmin(random.y, axis=1)
    recovered = [
        path[low] < 200 and np.nanmax(path[low:]) > 2000 for path, low in zip(random.y, lowest, strict=True)
    ]
    assert sum(recovered) > len(recovered) / 2
    assert np.nanmin(deterministic.y) < 1


def test_a_wrong_parameter_gives_a_mismatch_and_a_failing_status(command):
    result = command("reproduce", "britton2018", "--set", "delta=6", "--json", "-o", "values.json")
    assert result.status == 1
    found = json.loads(result.out)
    assert found == json.loads(Path("values.json").read_text())
    statuses = {(x["label"], y["quantity"]): y["status"] for x in found["items"] for y in x["checks"]}
    assert statuses["Figure 6", "R0"] == "mismatch"
    assert statuses["Figure 8", "Endemic fraction of S"] == "mismatch"  # an erratum at the right values
    assert statuses["Figure 7", "Limit of S"] == "erratum"  # this figure has delta = 6


def test_a_result_that_no_longer_exists_is_a_mismatch():
    result = kermack.reproduce("ouaro", values={"cbeta": 0})
    assert "no endemic equilibrium" in item(result, "ouaro", "Figure 3").checks[-1].recomputed
    assert item(result, "ouaro", "Figure 3").checks[-1].status == "mismatch"


def test_the_gallery_is_one_page_that_needs_nothing_else(command):
    Path("immigration").write_text("not a model")
    result = command("reproduce", "immigration2019")
    assert (result.status, "No mismatch" in result.out) == (0, True)
    html = Path("papers-results/gallery.html").read_text(encoding="utf-8")
    assert re.findall(r'src="(.{10})', html) == ["data:image"] * 3
    assert "known erratum" in html
    assert "<math" in html


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "kapa=3"], "Did you mean 'kappa'"),
        (["bucur", "--set", "kappa=3"], "unknown parameter"),
        (["--set", "kappa"], "name=value"),
        (["--set", "S=-1"], "cannot be negative"),
        (["britton"], "Did you mean 'britton2018'"),
        (["-o", "gallery.pdf"], "extension"),
    ],
)
def test_mistakes_are_refused_before_the_work(command, arguments, message):
    result = command("reproduce", *arguments)
    assert (result.status, message in result.err, list(Path().iterdir())) == (1, True, [])


@pytest.mark.parametrize(
    ("printed", "value", "status"),
    [
        ("1.81", 1.8182, "agrees"),
        ("1.81", 1.8051, "agrees"),
        ("1.81", 1.8049, "mismatch"),
        ("1.81", 1.8201, "mismatch"),
        ("-0.39", -0.3999, "agrees"),
        ("-0.39", -0.3849, "mismatch"),
        ("26e4", 261_895, "agrees"),
        ("=1", 1.001, "mismatch"),
        ("581>587", 586.9, "erratum"),
        ("581>587", 590, "mismatch"),
        ("1.81", None, "mismatch"),
    ],
)
def test_numbers_are_judged_at_the_printed_precision(printed, value, status):
    assert number("x", printed, value).status == status


def test_shares_are_judged_by_sampling_error():
    assert [share("x", "0.5", 1000, count, 20_000).status for count in (10_900, 11_100)] == [
        "agrees",
        "mismatch",
    ]


def test_a_formula_must_hold_for_every_set_of_values():
    models = [kermack.load("sir").with_values(beta=x, gamma=1) for x in (1, 2)]
    assert [formula("x", text, models, "beta / gamma").status for text in ("beta", "beta^2")] == [
        "agrees",
        "mismatch",
    ]
