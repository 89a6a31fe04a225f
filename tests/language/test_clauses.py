import pytest
from support import model

import kermack

BASE = "compartments S = 9, I = 1; parameters a = 1; let N = S + I"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S -> I @ delay(S)", "takes 2 arguments"),
        ("S -> I @ delay(S, I)", "lag of a delay cannot depend on I"),
        ("S -> I @ delay(S, t)", "lag of a delay cannot depend on t"),
        ("S -> I @ delay(Z, 1)", "unknown name 'Z'"),
        ("parameters b = delay(S, 1)", "parameter b depends on S"),
        ("compartments R = delay(S, 1)", "starting value of R cannot use a delay"),
        ("history S = delay(a * t, 1)", "history cannot use a delay"),
        ("history a = 1", "'a' is a parameter"),
        ("history N = 1", "'N' is a let"),
        ("history S", "needs a formula"),
        ("history S = I", "history cannot depend on I"),
        ("history S = 1; history S = 2", "already has a history"),
        ("S' = -S", "'S' is a compartment, not a variable"),
        ("variables x = 1; x' = 1; x' = 2", "already has an equation"),
        ("variables x = 1; x -> I @ 1", "'x' is a variable, not a compartment"),
        ("S -> I after fixd(3)", "Did you mean 'fixed'"),
        ("S -> I after fixed(3, 4)", "fixed takes duration"),
        ("S -> I after fixed(I)", "length of a stay cannot depend on I"),
        ("S -> I after erlang(shape = 3)", "takes shape and mean"),
        ("S -> I after erlang(shape = 3, rate = 1)", "takes shape and mean"),
        ("S -> I after erlang(shape = 2.5, mean = 1)", "whole number"),
        ("S -> I after erlang(shape = 0, mean = 1)", "from 1 to 1000"),
        ("-> I after fixed(1)", "exactly one source"),
        ("S + I -> I after fixed(1)", "exactly one source"),
        ("S -> I after fixed(1); S -> after fixed(2)", "already has a stay"),
        ("S -> I after fixed(1); 2 S -> @ S", "only one individual"),
        ("noise a @ delay(S, I)", "lag of a delay cannot depend on I"),
        ("noise S @ 1", "'S' is a compartment, not a parameter"),
        ("noise b @ 1", "unknown name 'b'"),
        ("environment e = dry, wet; switch dry -> wte @ 1", "Did you mean 'wet'"),
        ("switch dry -> wet @ 1", "Declare it"),
        ("environment e = dry, wet; switch dry -> @ 1", "from one state to another"),
        ("environment e = dry, wet; switch dry -> wet after fixed(1)", "at a rate"),
        (
            "environment e = dry, wet; environment f = dry, wet; switch dry -> wet @ 1",
            "exactly one environment",
        ),
        (
            "environment e = dry, wet; environment f = hot, cold; switch dry -> hot @ 1",
            "exactly one environment",
        ),
    ],
)
def test_a_mistaken_statement_is_refused_at_its_line(text, message):
    with pytest.raises(kermack.KermackError, match=message) as refusal:
        model(BASE, text)
    assert any(f"<model>:{line}:" in str(refusal.value) for line in range(4, 5 + text.count(";")))


def test_the_new_keywords_stay_free_as_names():
    system = model(
        "compartments history = 1, switch = 0; parameters noise = 2, after = 3; history -> switch @ noise * after"
    )
    assert system.values == {"history": 1, "switch": 0, "noise": 2, "after": 3}


def test_a_loop_makes_one_wiener_process_for_each_turn():
    text = "index g = 1..3; compartments X = 1; parameters b[g] = 1; X -> @ sum(b) * X"
    assert len(model(text, "noise b @ 1").structure.noises) == 1
    assert len(model(text, "noise b[k] @ 1 for k in g").structure.noises) == 3
