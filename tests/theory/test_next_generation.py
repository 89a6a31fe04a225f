import pytest
from support import SIR, analysis, close, model, value_of

import kermack

CHOLERA = """
compartments S = 999, I = 1, W; parameters b = 0.0002, c = 0.0001, g = 0.25, e = 2, d = 0.5
direct: S -> I @ b * S * I; water: S -> I @ c * S * W; I -> @ g * I; shedding: -> W @ e * I; W -> @ d * W
"""


def test_f_and_v_are_shown_with_the_share_of_each_route():
    found = analysis(CHOLERA).to_dict()["next_generation"]
    assert found["infected"] == ["I", "W"]
    assert found["F"] == [["b * initial(S + I)", "c * initial(S + I)"], ["0", "0"]]
    assert found["V"] == [["g", "0"], ["-e", "d"]]
    assert [(x["source"], x["value"], x["share"]) for x in found["routes"]] == [
        ("I", close(0.8), close(1 / 3)),
        ("W", close(1.6), close(2 / 3)),
    ]


def test_new_infections_overrules_the_split():
    found = analysis(CHOLERA, "new infections direct, water, shedding")
    assert close((0.8 + (0.8**2 + 4 * 1.6) ** 0.5) / 2) == found.R0
    assert found.growth_rate == close(analysis(CHOLERA).growth_rate)
    assert found.to_dict()["next_generation"]["F"][1] == ["e", "0"]


def test_the_choice_survives_sbml(tmp_path):
    chosen = model(CHOLERA, "new infections shedding")
    kermack.save(chosen, tmp_path / "m.xml")
    assert close(8 * 0.1 / 0.5 * 0.25 / 0.05) == kermack.analyze(kermack.load(tmp_path / "m.xml")).R0


def test_a_split_that_is_no_threshold_gives_no_r0():
    found = analysis(CHOLERA.replace("b = 0.0002", "b = 0.002"), "new infections water")
    assert found.R0 is None
    assert "not new infections" in found.reasons["R0"]


def test_new_infections_must_name_flows_into_the_infected():
    with pytest.raises(kermack.KermackError, match="no flow has the label 'infektion'"):
        model(SIR, "new infections infektion")
    assert "leads into no infected" in str(analysis(SIR, "new infections recovery").notes)


def test_new_and_initial_stay_legal_names():
    subject = model("compartments new = 9, infections = 1; parameters initial = 0.1; new -> infections @ initial * new * infections; infections -> @ infections")  # fmt: skip
    assert close(1) == kermack.analyze(subject).R0


def test_a_starting_total_goes_by_name_and_follows_the_start():
    subject = model(SIR.replace(" / N", ""), "R -> S @ 0.1 * R")
    formula = kermack.analyze(subject).R0_formula
    assert formula == "beta * initial(N) / gamma"
    assert value_of(subject.with_values(S=49, R=50), formula) == close(300)


def test_initial_serves_in_rates_and_follows_a_sweep():
    subject = model(SIR.replace("I / N", "I / initial(N)"), "I -> @ 0.05 * I")
    plain = model(SIR.replace("I / N", "I / 500"), "I -> @ 0.05 * I").with_values(S=499)
    assert kermack.simulate(subject.with_values(S=499), [30]).I.item() == close(
        kermack.simulate(plain, [30]).I.item()
    )
    assert kermack.sweep(subject, {"S": [99, 4999]}, outputs=["R0"]).R0.values == close([2, 2])


@pytest.mark.parametrize("formula", ["t", "delay(I, 1)", "I, S"])
def test_initial_takes_only_what_is_known_at_the_start(formula):
    with pytest.raises(kermack.KermackError, match="'initial' takes"):
        model(SIR, f"let x = initial({formula})")


def test_exponents_may_be_parameters():
    subject = model(
        "compartments S = 90, I = 1; parameters L = 10, d = 0.1, b = 0.05, p = 1, q = 0.8, n = 2.5, g = 0.4",
        "-> S @ L; S -> @ d * S; S -> I @ b * S^q * I^p / (1 + I^n); I -> @ g * I",
    )
    formula = kermack.analyze(subject).R0_formula
    assert value_of(subject.with_values(q=0.6, n=1.5), formula) == close(0.05 * 100**0.6 / 0.4)
    assert value_of(subject.with_values(p=2), formula) == 0


def test_rates_that_are_equal_by_chance_stay_apart_in_the_formula():
    subject = model(SIR, "parameters b = 0.02, mu = 0.02, v = 0.06; -> S @ b * N; S -> R @ v * S; X -> @ mu * X for X in S, I, R")  # fmt: skip
    assert value_of(subject.with_values(b=0.04), kermack.analyze(subject).R0_formula) == close(
        0.4 * 0.3 / 0.12
    )


def test_a_formula_that_holds_on_one_branch_says_so():
    found = analysis(
        "compartments S = 90, I = 1; parameters L = 10, cap = 95, b = 0.01",
        "-> S @ L; S -> @ 0.1 * S; S -> I @ b * min(S, cap) * I; I -> @ 0.4 * I",
    )
    assert any("holds near these values" in x for x in found.remarks)


def test_repeated_parts_are_named():
    found = kermack.analyze(kermack.load("senits"))
    short = found.short_formulas
    assert len(short["R0"]) < len(found.R0_formula)
    parts = "\n".join(f"parameters {name} = {text}" for name, text in short.items() if name != "R0")
    assert kermack.parse(f"{found.model.text}\n{parts}\nparameters answer = {short['R0']}").values[
        "answer"
    ] == close(found.R0)
