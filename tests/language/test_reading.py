import math

import pytest
from support import SIR, TWO_GROUPS, close, model

import kermack


def value_of(formula):
    return model("compartments X", f"parameters p = {formula}").values["p"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2 + 3 * 4", 14), ("2 ^ 3 ^ 2", 512), ("-2 ** 2", -4), ("2 ^ -1", 0.5), ("8 / 4 / 2", 1), ("1 - 2 - 3", -4),
        ("16_000_000", 16e6), ("1.5e-3 + .5 + 2.", 2.5015), ("pi", math.pi), ("7 % 3 + mod(-1, 3)", 3),
        ("if(1 < 2 and not 2 <= 1, 5, 6)", 5), ("1 < 2 < 2", 0), ("0 or 3 != 2", 1), ("min(3, 1, 2) + max(4, 5)", 6),
        ("floor(2.5) + ceil(2.5) + round(2.5) + abs(-1) + sign(-3)", 8), ("exp(log(3)) + sqrt(16)", 7),
        ("sum(k^2 for k in 1..4)", 30), ("prod(k for k in 1..5 if k != 3)", 40), ("sum(k for k in 1..0)", 0),
    ],
)  # fmt: skip
def test_formulas_mean_what_they_do_on_paper(formula, expected):
    assert value_of(formula) == close(expected, 1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "E",
        "Q",
        "N",
        "lambda",
        "zeta",
        "gamma",
        "β",
        "λ",
        "R0",
        "pi",
        "exp",
        "sum",
        "if",
        "for",
        "in",
        "and",
        "or",
        "not",
        "to",
        "at",
        "index",
        "let",
        "parameters",
        "infected",
        "title",
        "e",
    ],
)
def test_any_identifier_is_a_name(name):
    as_parameter = model("compartments X = 1", f"parameters {name} = 2", f"X -> @ {name} * X")
    assert kermack.simulate(as_parameter, [1]).X.item() == close(math.exp(-2))
    as_compartment = model(f"compartments {name} = 1", f"{name} -> @ 2 * {name}")
    assert kermack.simulate(as_compartment, [1])[name].item() == close(math.exp(-2))


@pytest.mark.parametrize("name", ["time", "run"])
def test_a_name_that_results_use_gets_an_underscore_there(name):
    with pytest.warns(kermack.KermackWarning, match=f"'{name}_'"):
        run = kermack.simulate(
            model(f"compartments {name} = 7", f"{name} -> @ 0 * {name}"), [1], method="ssa"
        )
    assert run[f"{name}_"].item() == 7


def test_statements_come_in_any_order():
    backwards = kermack.parse("\n".join(reversed(SIR.splitlines())))
    assert close(3) == kermack.analyze(backwards).R0


def test_blocks_comments_and_continued_lines():
    parsed = kermack.parse("""
        title "Cost in $ # not a comment"
        parameters
          a = 1, b = 2   # the second
          c = a +
              b          # their sum
          time = 4
        compartments X = c, Y
        2 X -> Y @ a * X
            * (X - 1)    # pairing
    """)
    assert parsed.title == "Cost in $ # not a comment"
    assert parsed.values == {"a": 1, "b": 2, "c": 3, "time": 4, "X": 3, "Y": 0}
    assert [parsed.structure.families[x].description for x in "abc"] == ["", "the second", "their sum"]
    assert (parsed.flows[0].changes, parsed.flows[0].description) == ({"X": -2, "Y": 1}, "pairing")


def test_indices_expand_in_row_major_order():
    groups = kermack.parse(TWO_GROUPS)
    assert groups.values["C[child, adult]"] == 6
    assert [flow.name for flow in groups.flows][:2] == [
        f"infection[{a}] (S[{a}] -> I[{a}])" for a in ("child", "adult")
    ]


def test_labels_have_neighbours_and_loops_have_conditions():
    ageing = model(
        'index age = "0-4", "5-14", old; index patch = 1..2',
        "parameters size[age] = [1, 2, 3] * 10; compartments S[age, patch] = size + patch",
        "S[a, p] -> S[a + 1, p] @ S[a, p] for a in age for p in patch if a != old",
        "S[a, p] -> S[a, q] @ S[a, p] for a in age for p in patch for q in patch if p != q",
    )
    assert ageing.start['S["5-14", 2]'] == 22
    assert len(ageing.flows) == 4 + 6
    assert ageing.flows[2].arrow == 'S["5-14", 1] -> S[old, 1]'


def test_an_array_can_be_defined_piece_by_piece():
    chain = model("compartments X; parameters w[1] = 1; parameters w[m] = 2 * w[m - 1] for m in 2..4")
    assert list(chain.parameters.values()) == [1, 2, 4, 8]


def test_an_unknown_name_is_quoted_underlined_and_corrected():
    with pytest.raises(kermack.KermackError) as error:
        kermack.parse(
            "compartments S, E\nparameters kappa = 1\ninfection: S -> E @ 0.5 * kapa * S", name="flu.epi"
        )
    assert str(error.value) == (
        "flu.epi:3:27: unknown name 'kapa'\n"
        "  infection: S -> E @ 0.5 * kapa * S\n"
        "                            ^^^^\n"
        "Did you mean 'kappa'?"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("S -> I", "has no rate"), ("S I @ 1", "has no arrow"), ("S -> I @ beta S", "operator"), ("S -> I @ (beta", "never closed"),
        ("S -> I @ beta)", "no opening bracket"), ("S -> I @ beta(1 + I)", "To multiply"), ("S -> N @ 1", "not a compartment"),
        ("0.5 S -> I @ 1", "whole number"), ("-> @ 1", "at least one side"), ("S -> I @ β * S", "Did you mean 'beta'"),
        ("parameters t = 1", "'t' is the time"), ("parameters beta = 1", "declared twice"), ("parameters p", "has no value"),
        ("parameters p = S", "let p"), ("parameters p = q, q = p", "depends on itself"), ("parameters p = 1 / 0", "divides by zero"),
        ("parameters p = 0 / 0", "divides by zero"), ("parameters p = 0,5", "decimal point"), ("parameters p = 1e999", "too large"),
        ("compartments X = -1", "cannot be negative"), ("paramters p = 1", "Did you mean 'parameters'"), ("p = 1", "no declaration"),
        ("infected gamma", "not a compartment"), ("run 5 to 1", "must end after"), ("recovery: R -> S @ R", "two flows have the label"),
        ("S -> I @ exp(1, 2)", "takes 1 argument"), ("S -> I @ if(S = 1, 1, 0)", "=="), ("S -> I @ I²", "superscript"),
        ("S -> I @ __import__('os')", "unexpected"), ("S[1] -> I @ 1", "subscripts"), ("index k = 1..2.5", "whole number"),
        ("index k = a, b; parameters p[k] = [1, 2, 3]", "3 entries"), ("index k = a, b; parameters p[k] = 1; S -> I @ p", r"sum\(p\)"),
        ("index k = 1..2; parameters p[k] = 1; S -> I @ p[3]", "not in index k"), ("index k = 0-4, 5-9", "Quote it"),
        ("index k = 1..1e12", "limit"), ("index k = 1..2000; parameters p[k, k] = 1", "limit"),
        ("let x = " + "(" * 99 + "1" + ")" * 99, "limit"), ("let x = " + "-" * 5000 + "1", "limit"),
    ],
)  # fmt: skip
def test_a_mistake_is_named(line, message):
    with pytest.raises(kermack.KermackError, match=message):
        model(SIR, line)


def test_a_long_sum_does_not_exhaust_the_stack():
    assert value_of(" * ".join(["1.0001"] * 5000)) == close(1.0001**5000)
