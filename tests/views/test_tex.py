import itertools
import re
from xml.etree import ElementTree

import pytest
from support import SIR, model

import kermack
from kermack.model.expressions.expression import call, symbol, total
from kermack.model.expressions.latex import to_latex
from kermack.theory.proofs.statement import Math, Statement
from kermack.views.html.mathml import paragraph_html
from kermack.views.tex.document import document, references, theorem
from kermack.views.tex.escaping import escape
from kermack.views.tex.formulas import formula, matrix

LONG = "W" * 90
HOSTILE = rf"""
title "\input{{secret}} 100% $x^2$ ^^5cinput & #1 ~ Ouédraogo Việt Ж 感染 🦠 \end{{document}}"
time \day
index place = "\input{{secret}}", "<5 $_%", "[x]*"
compartments Sé_1_a[place] = 99, 感染[place] = 1, {LONG} = 0   # [1cm] \\ }} ^^M \def\x{{ {LONG}
parameters β[place] = 0.3, γ_ж = 0.1, _ = 0.01, ϑ = 1e-9   # *\write18{{x}} ½ ﬁ ǖ µ ά e{chr(0x301) * 2} {chr(0x200F)}
é_ж[p]: Sé_1_a[p] -> 感染[p] @ β[p] * Sé_1_a[p] * sum(感染) / 300 for p in place   # %
感染[p] -> Sé_1_a[p] @ γ_ж * 感染[p] for p in place
感染[p] -> {LONG} @ _ * 感染[p] + ϑ for p in place
at 5: γ_ж = 2 * γ_ж   # \stop
"""
TOWNS = """
index town = 1..30
compartments S[town] = 999, E[town] = 0, I[town] = 1, R[town] = 0
parameters beta = 0.3, gamma = 0.1, away = 0.01
S[a] -> E[a] @ beta * S[a] * (I[a] + away * sum(I)) / 1000 for a in town
E[a] -> I[a] after erlang(shape = 2, mean = 4) for a in town
I[a] -> R[a] @ gamma * I[a] for a in town
"""
ENDEMIC = f"{SIR}\nparameters mu = 0.01\n-> S @ 1000 * mu\nX -> @ mu * X for X in S, I, R"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sis-growing", "R_{1} &="),
        pytest.param("vector-host", r"\begin{pmatrix}", marks=pytest.mark.long),
        ("bardina-noise", r"E\left(t - r\right)"),
        ("immigration-seasons", "There is no $R_0$"),
        pytest.param("measles-seasonal", "Wang and Zhao (2008)", marks=pytest.mark.long),
        (TOWNS, "116 more equations are left out"),
    ],
    ids=lambda x: x.split()[0],
)
def test_unlike_models_compile(typeset, tmp_path, name, words):
    kermack.save(kermack.analyze(model(name) if "\n" in name else kermack.load(name)), tmp_path / "a.tex")
    assert words in typeset()


@pytest.mark.long
@pytest.mark.parametrize("name", kermack.models())
def test_the_whole_catalogue_compiles(typeset, tmp_path, name):
    kermack.save(kermack.analyze(kermack.load(name)), tmp_path / "a.tex")
    assert r"\section{The model}" in typeset()


def test_the_command_writes_every_statement(typeset, command, tmp_path):
    (tmp_path / "m.epi").write_text(ENDEMIC)
    said = " ".join(command("analyze", "m.epi", "-o", "a.tex", "-o", "a.json").out.split())
    assert "List of equilibria proved complete" in said
    assert "Bifurcation at R0 = 1 forward (numerical)" in said
    assert "Global stability proved of the endemic state" in said
    text, statements = typeset(), kermack.analyze(model(ENDEMIC)).statements
    assert r"R_{0} &= \frac{{\beta}}{{\gamma} + {\mu}}" in text
    assert text.count(r"\begin{theorem}") == sum(x.proved for x in statements)
    assert text.count(r"\begin{numerical}") == sum(not x.proved for x in statements)
    assert '"R0": 2.727' in (tmp_path / "a.json").read_text()


def test_text_from_the_model_stays_text_and_warnings_travel(typeset, tmp_path):
    kermack.save(kermack.analyze(kermack.parse(HOSTILE)), tmp_path / "a.tex")
    text = typeset()
    assert r"\textbackslash{}input\{secret\} 100\% \$x\textasciicircum{}2\$" in text
    assert r"Ou\'{e}draogo" in text
    assert text.count(r"\end{document}") == 1
    assert re.search(r"Warning\..*does not vanish", text)


def test_formulas_of_any_width_and_any_character_stay_on_the_page(typeset, tmp_path):
    names = [symbol(f"{x}{k}*") for k in range(15) for x in ("W", "mu")]
    wide = total(x * y for x, y in itertools.pairwise(names))
    formulas = [
        wide / (1 + wide),
        call("sqrt", wide),
        call("pow", wide, wide),
        call("max", wide, -wide) * wide,
    ]
    argument = [
        ["So ", Math((symbol("L'"), "<=", x), displayed), ", then."] for x in formulas for displayed in (0, 1)
    ]
    numerical = Statement(
        "[a]", ["100% ", Math((wide, ",", wide))], argument, False, ['A and B (1999), "C_d"']
    )
    characters = escape(" ".join(map(chr, [*range(0x500), *range(0x1E00, 0x2200), 0xD800, 0x1F9A0])))
    blocks = [theorem(numerical), *matrix("F", [[wide, names[0] * names[1] * names[2]] * 4] * 8), characters]
    (tmp_path / "a.tex").write_text(
        document("T", "S", [*blocks, *references(numerical.sources)]), encoding="utf-8"
    )
    text = typeset()
    assert r"\begin{theorem}" not in text
    assert r"A and B (1999). \emph{C\_d}." in text


def test_a_broken_fraction_keeps_its_meaning():
    a, b, c = map(symbol, "abc")
    assert formula((a + b) / c, room=2) == r"\frac{1}{c}\,\*\Bigl(a + b\Bigr)"
    assert formula(a / (b + c) * a, room=2) == r"a\,\*\bigl[b + c\bigr]^{-1}\,\*a"


def test_derivatives_and_values_at_an_equilibrium_are_marked():
    square = call("pow", symbol("I_h[2]*"), 2)
    assert to_latex(symbol("V'") + square) == r"V^{\prime} + {\left(I_{h,2}^{*}\right)}^{2}"
    page = paragraph_html(["<b> ", Math((symbol("V'"), "<=", square), displayed=True), ". So"])
    read = ElementTree.fromstring(f"<p>{page}</p>".replace("<wbr>", "").replace("class=v", ""))
    assert "".join(read.itertext()) == "<b> V′≤(Ih,2∗)2. So"


def test_the_report_shows_the_same_theorems_with_their_proofs_folded(tab, tmp_path):
    subject = model(ENDEMIC)
    kermack.save(kermack.report(subject, until=10), tmp_path / "report.html")
    tab.goto((tmp_path / "report.html").as_uri())
    titles = re.findall(r"(?:Theorem|Numerical result) \d+ \((.*?)\)\. ", tab.inner_text("#proofs"))
    assert titles == [x.title for x in kermack.analyze(subject).statements]
    assert "LaSalle" not in tab.inner_text("#proofs")
    tab.eval_on_selector_all("#proofs details", "all => all.forEach(x => x.open = true)")
    assert "LaSalle" in tab.inner_text("#proofs")
    assert tab.query_selector("#proofs details math")
