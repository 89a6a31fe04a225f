"""What the specification says, beyond the suite's sample. Expected values are worked out by hand."""

import math
import sys

import numpy as np
import pytest
from support import close

import kermack
from kermack import KermackError, KermackWarning

libsbml = pytest.importorskip("libsbml")
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def m(formula):
    if formula.startswith("<"):
        return MATH.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def par(name, value=None):
    return (
        "Parameters",
        f'<parameter id="{name}" constant="false" {"" if value is None else f"value={str(value)!r}"}/>',
    )


def cell(size=2):
    return "Compartments", f'<compartment id="cell" size="{size}" constant="false"/>'


def species(name, amount, more=""):
    kinds = 'hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"'
    return "Species", f'<species id="{name}" compartment="cell" initialAmount="{amount}" {kinds} {more}/>'


def rule(name, formula, kind="assignment"):
    return "Rules", f'<{kind}Rule variable="{name}">{m(formula)}</{kind}Rule>'


def initial(name, formula):
    return "InitialAssignments", f'<initialAssignment symbol="{name}">{m(formula)}</initialAssignment>'


def function(name, formula):
    return "FunctionDefinitions", f'<functionDefinition id="{name}">{m(formula)}</functionDefinition>'


def reaction(name, left, right, law, reversible="false", local=""):
    sides = ""
    for tag, side in (("Reactants", left), ("Products", right)):
        terms = (f'<speciesReference species="{x}" stoichiometry="{n}" constant="true"/>' for x, n in side)
        sides += f"<listOf{tag}>{''.join(terms)}</listOf{tag}>"
    local = f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    return (
        "Reactions",
        f'<reaction id="{name}" reversible="{reversible}">{sides}<kineticLaw>{m(law)}{local}</kineticLaw></reaction>',
    )


def event(trigger, sets, held="true", snapshot="true", persistent="true", more=""):
    parts = "".join(f'<eventAssignment variable="{x}">{m(y)}</eventAssignment>' for x, y in sets.items())
    head = f'<trigger initialValue="{held}" persistent="{persistent}">{m(trigger)}</trigger>{more}'
    return (
        "Events",
        f'<event useValuesFromTriggerTime="{snapshot}">{head}<listOfEventAssignments>{parts}</listOfEventAssignments></event>',
    )


def document(*parts, root="", name="x"):
    lists = "".join(
        f"<listOf{tag}>{''.join(x for kind, x in parts if kind == tag)}</listOf{tag}>" for tag in dict(parts)
    )
    return f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {root}><model name="{name}">{lists}</model></sbml>'


@pytest.fixture
def load(tmp_path):
    def read(*parts, encoding="utf-8", **options):
        text = parts[0] if isinstance(parts[0], str) else document(*parts, **options)
        (tmp_path / "model.txt").write_text(text, encoding=encoding)
        return kermack.load(tmp_path / "model.txt")

    return read


def path(model, name, times=(0, 1, 2), **options):
    return kermack.simulate(model, times, outputs=[name], **options)[name].values.ravel().tolist()


def test_every_operator_has_its_mathml_value(load):
    x = 0.3
    cases = {
        **{
            f"<apply><{op}/></apply>": value
            for op, value in {"plus": 0, "times": 1, "and": 1, "or": 0, "xor": 0}.items()
        },
        **{
            f"{op}(x)": getattr(math, op.replace("arc", "a"))(x)
            for op in ("tan", "arcsin", "arccos", "arctan", "arcsinh", "arctanh")
        },
        "sec(x) + 2*csc(x) + 3*cot(x)": 1 / math.cos(x) + 2 / math.sin(x) + 3 / math.tan(x),
        "sech(x) + 2*csch(x) + 3*coth(x)": 1 / math.cosh(x) + 2 / math.sinh(x) + 3 / math.tanh(x),
        "arcsec(1/x) + 2*arccsc(1/x) + 3*arccot(-x)": math.acos(x) + 2 * math.asin(x) + 3 * math.atan(-1 / x),
        "arcsech(x) + 2*arccsch(-x) + 3*arccoth(1/x)": math.acosh(1 / x)
        - 2 * math.asinh(1 / x)
        + 3 * math.atanh(x),
        "log(x) + ln(x) + log(3, x) + log(2, x)": math.log10(x) + math.log(x) + math.log(x, 3) + math.log2(x),
        "root(3, -x) + sqrt(x) + root(4, x)": -(x ** (1 / 3)) + x**0.5 + x**0.25,
        "factorial(ceil(x * 15))": 120,
        "quotient(-7 * x, 1) + 10 * rem(-7 * x, 1)": -3,
        "min(3, x, 1) + max(x)": 2 * x,
        "lt(0, x, 1) + 2 * lt(0, x, 0.2) + 4 * xor(x > 0, x > 0.1, x > 0.2) + 8 * implies(x > 1, false)": 13,
        "piecewise(1, x > 1, 2, x > 0)": 2,
        "piecewise(" + ", ".join(f"{k}, x < {k + 0.5} / 1000" for k in range(400)) + ", -1)": 300,
        "-x^2 - (x - 1) - -x + (-2)^2 + 2^-x + x / (2 / x)": -(x**2) + 1 + 4 + 2**-x + x * x / 2,
        "exponentiale + pi + avogadro / 1e23": math.e + math.pi + 6.02214179,
        '<cn type="rational">1<sep/>4</cn>': 0.25,
        "<apply><plus/>" + "<ci>x</ci>" * 2000 + "</apply>": 600,
        "-INF": -math.inf,
    }
    parts = [y for k, formula in enumerate(cases) for y in (par(f"y{k}"), rule(f"y{k}", formula))]
    run = kermack.simulate(load(par("x", x), *parts), [0, 1])
    assert {formula: float(run[f"y{k}"][1]) for k, formula in enumerate(cases)} == close(cases, rel=1e-12)


def test_a_piecewise_is_undefined_only_where_no_piece_holds(load):
    model = load(par("x", 0), rule("x", "piecewise(1, time < 1, 2, time < 3)", "rate"))
    assert path(model, "x") == close([0, 1, 3])
    with pytest.raises(KermackError, match="nan"):
        path(model, "x", [0, 4])


@pytest.mark.parametrize(
    "name",
    ["pi", "if", "for", "not", "and", "at", "when", "title", "with", "after", "exp", "e1", "time", "run"],
)
@pytest.mark.filterwarnings("ignore:'time' is a coordinate")
def test_an_id_may_be_a_word_of_the_language(load, name):
    me = f"<ci>{name}</ci>"
    parts = [
        par("y"),
        rule("y", f"<apply><times/><pi/>{me}</apply>"),
        par("z", 0),
        event(f"<apply><gt/><cn>0.5</cn>{me}</apply>", {"z": me}),
    ]
    model = load(
        cell(1), species(name, 1), species("B", 0), reaction("r", [(name, 1)], [("B", 2)], me), *parts
    )
    run = kermack.simulate(model, [0, 1], outputs=["y", "z", name])
    assert [float(run[x][1]) for x in ("y", "z")] == close([math.pi / math.e, 0.5])
    assert float(list(run.data_vars.values())[2][1]) == close(1 / math.e)


def test_the_id_t_is_renamed_with_a_warning(load):
    with pytest.warns(KermackWarning, match="called t_"):
        model = load(par("t", 5), par("y"), rule("y", "t + time"))
    assert path(model, "y") == [5, 6, 7]


def test_fractions_repeats_and_conversion_factors_scale_the_change(load):
    products = [("A", 0.5), ("B", 1), ("B", 2), ("C", 1), ("D", -1)]
    parts = species("A", 0), species("B", 0), species("C", 0, 'conversionFactor="f"'), species("D", -1)
    model = load(
        cell(),
        *parts,
        par("f", 7),
        par("y"),
        rule("y", "r + rateOf(B)"),
        reaction("r", [("B", 1)], products, "3"),
    )
    assert [path(model, x)[1] for x in ("A", "B", "C", "D", "r", "y")] == close([1.5, 6, 21, -4, 3, 6])


def test_a_rate_rule_on_a_concentration_in_a_growing_compartment_gives_the_amount(load):
    model = load(cell(), species("A", 2), rule("cell", "1", "rate"), rule("A", "3", "rate"))
    assert path(model, "A") == close([2, 4 * 3, 7 * 4])


def test_a_changed_compartment_size_changes_concentrations(load):
    model = load(cell(), species("A", 1), reaction("r", [("A", 1)], [], "cell * A * A"))
    assert path(model.with_values(cell=4), "A") == close([1, 0.8, 2 / 3])


def test_an_initial_assignment_does_not_follow_an_event(load):
    model = load(par("k", 1), par("y"), initial("y", "2 * k + time"), event("time >= 1", {"k": "5"}))
    assert path(model, "y") == [2, 2, 2]
    assert path(model.with_values(k=3), "y") == [6, 6, 6]


def test_initial_assignments_hold_before_the_start(load):
    parts = (
        par("x"),
        initial("x", "w * time"),
        par("w", 3),
        rule("w", "0", "rate"),
        par("y"),
        rule("y", "delay(x, lag)"),
    )
    model = load(*parts, par("z"), initial("z", "y"), par("lag"), initial("lag", "w / 2"))
    assert path(model, "y") == close([-4.5, -1.5, 0])
    assert path(model, "z") == close([-4.5] * 3)


@pytest.mark.parametrize("method", ["ode", "ssa"])
@pytest.mark.parametrize(
    ("trigger", "held", "counts"),
    [
        ("time >= 1", "true", [0, 1, 1]),
        ("1 < time", "true", [0, 0, 1]),
        ("time == 1", "true", [0, 1, 1]),
        ("time == T", "true", [0, 1, 1]),
        ("time >= T", "true", [0, 1, 1]),
        ("time > T", "true", [0, 0, 1]),
        ("2 * time == T", "true", [0, 1, 1]),
        ("time > 0", "true", [0, 1, 1]),
        ("time >= 0", "true", [0, 0, 0]),
        ("time >= 0", "false", [1, 1, 1]),
        ("time >= -1", "false", [1, 1, 1]),
        ("time <= 0", "false", [1, 1, 1]),
        ("time == 0.5 || time == 1.5", "true", [0, 1, 2]),
        ("true", "false", [1, 1, 1]),
    ],
)
def test_a_trigger_in_time_fires_when_the_specification_says(load, method, trigger, held, counts):
    model = load(cell(1), species("A", 0), par("T", 1), event(trigger, {"A": "A + 1"}, held))
    assert path(model, "A", method=method) == counts


@pytest.mark.parametrize(("snapshot", "expected"), [("true", 1), ("false", 2)])
def test_simultaneous_events_use_the_values_that_they_ask_for(load, snapshot, expected):
    events = (
        event("time >= 1", {"a": "b"}, snapshot=snapshot),
        event("time >= 1", {"b": "a"}, snapshot=snapshot),
    )
    assert path(load(par("a", 1), par("b", 2), *events), "b")[-1] == expected


def test_the_higher_priority_goes_first(load):
    events = (event("time >= 1", {"a": k}, more=f"<priority>{m(k)}</priority>") for k in "12")
    assert path(load(par("a", 0), *events), "a")[-1] == 1


def test_a_reversible_reaction_has_both_directions_under_ssa(load):
    law = reaction(
        "r", [("A", 1)], [("B", 1)], "cell * (k * A - B)", "true", '<localParameter id="k" value="3"/>'
    )
    model = load(cell(), species("A", 100), species("B", 0), par("k", 99), law)
    ends = path(model, "B", [10], method="ssa", runs=2000, seed=1)
    assert [np.mean(ends), np.var(ends)] == close([75, 18.75], rel=0.13)
    assert path(model, "r")[1] == close(300 * math.exp(-4))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([("Rules", f"<algebraicRule>{m('x - 1')}</algebraicRule>")], "algebraic rules"),
        ([("Constraints", f"<constraint>{m('x > 1')}</constraint>")], "constraints"),
        ([event("time > 1", {"x": "1"}, more=f"<delay>{m('2')}</delay>")], "event delays"),
        ([event("time > 1", {"x": "1"}, more=f"<priority>{m('x')}</priority>")], "priorities"),
        ([par("y"), rule("y", "delay(time, time / 2)")], "lag varies"),
        ([par("y"), rule("x", "y")], "y has no value"),
        ([rule("x", "w")], "'w', which the model does not define"),
        ([par("y"), rule("x", "y"), rule("y", "x")], "loop of rules"),
        ([par("x", 2)], "unique"),
        ([function("f", "lambda(a, f(a))"), rule("x", "f(1)")], "calls itself"),
        (
            [
                function("f0", "lambda(a, a + a)"),
                *(function(f"f{k + 1}", f"lambda(a, f{k}(a) * f{k}(a))") for k in range(50)),
                rule("x", "f50(time)"),
            ],
            "limit",
        ),
        ([rule("x", "<apply><abs/>" * 50_000 + "<cn>1</cn>" + "</apply>" * 50_000)], "nested deeper"),
        ([rule("x", "<apply><plus/>" + "<cn>1</cn>" * 100_000 + "</apply>")], "in a row"),
        ([rule("x", "<apply><divide/><cn>1</cn></apply>")], "divide|DIVIDE"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(load, parts, message):
    with pytest.raises(KermackError, match=message):
        load(par("x", 1), *parts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml>&a;</sbml>', "DOCTYPE"),
        ("<html></html>", "not SBML"),
        (document(par("x", 1))[:-20], "well-formed"),
        (document(par("x", "1,5")), "not valid SBML"),
        (
            document(
                par("x", 1),
                root='xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true"',
            ),
            "package 'comp'",
        ),
        (
            document(
                cell(),
                species("A", 1),
                reaction("r", [("A", 1)], [("A", 2)], "1", 'false" fast="true', '<localParameter id="k"/>'),
            )
            .replace("version2", "version1")
            .replace('version="2"', 'version="1"'),
            "fast reactions",
        ),
    ],
    ids=range(6),
)
def test_a_bad_document_is_refused(load, text, message):
    with pytest.raises(KermackError, match=message):
        load(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_names_stay_text_in_any_encoding(load, encoding):
    text = document(par("x", 1), name="Côte&quot;&#10;parameters y = 2 #")
    model = load(
        f'<?xml version="1.0" encoding="{encoding[:-4] if "sig" in encoding else encoding}"?>{text}',
        encoding=encoding,
    )
    assert (model.title, model.parameters) == ("Côte' parameters y = 2 #", {"x": 1})


def test_without_libsbml_the_message_gives_the_install_command(load, monkeypatch, tmp_path):
    text = document(par("x", 1))
    monkeypatch.setitem(sys.modules, "libsbml", None)
    for action in (lambda: load(text), lambda: kermack.save(kermack.load("sir"), tmp_path / "sir.xml")):
        with pytest.raises(KermackError, match=r'pip install "kermack\[sbml\]"'):
            action()
