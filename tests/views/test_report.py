import html
import itertools
import json
import re
import shlex
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from support import SIR, TWO_GROUPS, model

import kermack
from kermack.views.html.mathml import formula_math

HOSTILE = r"""
title "</title><script>alert(1)</script> $\frac$ {{ 7 * 7 }}"
time <b>day
index place = "<img src=//example.invalid/a>", "$x_$"
compartments S[place] = 99, I[place] = 1   # <i>ill</i> $5 & $6
parameters beta[place] = 0.3, gamma = 0.1   # "><script>alert(2)</script>
S[p] -> I[p] @ beta[p] * S[p] * sum(I) / 200 for p in place   # <u>contact
I[p] -> S[p] @ gamma * I[p] for p in place
"""
TANGLE = """
compartments S = 990, Infected, Diagnosed, Ailing, Recognised, Threatened = 10, Healed, Extinct
a_rather_long_label_for_a_flow: S -> Infected @ 0.5 * S * (Infected + Ailing + Threatened) / 1000
Infected -> X @ 0.1 * Infected for X in Diagnosed, Ailing, Healed
X -> Healed @ 0.03 * X for X in Diagnosed, Ailing, Recognised, Threatened
X -> Recognised @ 0.1 * X for X in Diagnosed, Ailing
X -> Threatened @ 0.02 * X for X in Ailing, Recognised
Threatened -> Extinct after fixed(9)
Healed -> S @ 0.01 * Healed
"""


def opened(tab, tmp_path, page):
    kermack.save(page, tmp_path / "report.html")
    tab.goto((tmp_path / "report.html").as_uri())
    return tab.inner_text("main")


def test_the_report_leads_with_the_finding_and_needs_nothing_from_outside(tab, tmp_path):
    text = opened(tab, tmp_path, kermack.report(kermack.load("burkina-flu")))
    assert tab.inner_text(".lead").startswith("R0 = 2.5. The disease can invade")
    assert "2,783,970" in tab.inner_text("#finding")
    sections = tab.eval_on_selector_all("section", "all => all.map(x => x.id)")
    assert sections == [
        "finding",
        "flows",
        "equations",
        "parameters",
        "thresholds",
        "sensitivity",
        "equilibria",
        "proofs",
        "chance",
        "repeat",
    ]
    assert [url for url in tab.asked if not url.startswith("data:")] == [tab.url]
    assert tab.errors == []
    assert tab.eval_on_selector_all("img", "all => all.map(x => x.naturalHeight > 50)") == [True] * 4
    assert "\\" not in text
    # A fraction is set as one: its numerator stands above its denominator.
    above, below = (x.bounding_box() for x in tab.query_selector_all("#thresholds mfrac > mrow")[:2])
    assert above["y"] + above["height"] <= below["y"]
    for width in (900, 380):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", tab.pdf())) <= 8


def test_what_a_model_says_stays_text(tab, tmp_path):
    hostile = kermack.parse(HOSTILE)
    text = opened(tab, tmp_path, kermack.report(hostile))
    assert tab.title() == tab.inner_text("h1") == hostile.title
    assert "<i>ill</i> $5 & $6" in text
    assert tab.query_selector_all("script, i, u, img:not([src^='data:'])") == []
    for shown in (hostile, kermack.analyze(hostile)):
        assert not re.search("<script|<img|<i>", shown._repr_html_())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SIR, "method ssa"),
        (SIR.replace("999", "16_000_000_000"), "method tau"),
        (SIR + "noise beta @ 0.01", "method sde"),
        (SIR.replace("999", "0.999"), "not whole numbers"),
        (
            SIR.replace("999", "1e10").replace("@ gamma * I", "after fixed(1 / gamma)"),
            "too long at this size",
        ),
        ("variables x = 0.5; x' = x * (1 - delay(x, 2))", "no flows of individuals"),
    ],
)
def test_random_runs_use_the_method_that_suits_the_model(text, expected):
    assert expected in kermack.report(model(text)).html


def test_the_command_in_a_report_repeats_it(command):
    Path("first.epi").write_text(TWO_GROUPS.replace("1e-7", "1"))
    assert (
        command(
            "run",
            "first.epi",
            "--set",
            "C=[[4,6],[2,7]]",
            "--set",
            "S[child]=900",
            "--until",
            50,
            "-o",
            "one",
        ).status
        == 0
    )
    line, text = map(
        html.unescape, re.findall("<pre>(.*?)</pre>", Path("one/report.html").read_text(), re.DOTALL)
    )
    Path("model.epi").write_text(text)
    assert command(*shlex.split(line)[1:], "-o", "two").status == 0
    one, two = (
        re.findall('<img src="(.*?)"', Path(folder, "report.html").read_text()) for folder in ("one", "two")
    )
    assert one == two
    assert (
        json.loads(Path("one/analysis.json").read_text())["R0"]
        == json.loads(Path("two/analysis.json").read_text())["R0"]
    )


def test_a_doubt_about_the_model_is_on_the_page():
    with pytest.warns(kermack.KermackWarning):
        page = kermack.report(model("compartments S = 250, V = 0; jab: S -> V @ 100; run 0 to 5"))
    assert "S ran out at t = 2.5" in page.html


@pytest.mark.parametrize("name", [*kermack.models(), TANGLE, HOSTILE], ids=lambda name: name.strip()[:20])
def test_no_label_of_a_flow_diagram_covers_another_or_a_box(name):
    figure = kermack.plot_flows(kermack.parse(name) if "\n" in name else kermack.load(name))
    renderer, (ax,) = FigureCanvasAgg(figure).get_renderer(), figure.axes
    figure.draw(renderer)
    boxes = [x.get_window_extent(renderer) for x in ax.patches if hasattr(x, "get_boxstyle")]
    labels = [x.get_window_extent(renderer) for x in ax.texts[len(boxes) :]]
    assert not any(one.overlaps(other) for one, other in itertools.combinations([*boxes, *labels], 2))
    assert all(figure.bbox.contains(*corner) for x in labels for corner in x.corners())


@pytest.mark.parametrize("draw", [kermack.plot_flows, kermack.plot_elasticities])
def test_figures_draw_into_given_axes_and_save_in_each_format(draw, tmp_path):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert draw(model(SIR), ax=right) is figure
    assert right.patches
    assert not left.patches
    for suffix, start in ((".png", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")):
        kermack.save(figure, tmp_path / f"a{suffix}")
        assert (tmp_path / f"a{suffix}").read_bytes().startswith(start)


def test_equations_export_to_latex_that_can_be_set(command):
    assert r"\frac{dI}{dt} &= \frac{{\beta}\, S\, I}{N} - {\gamma}\, I \\" in model(SIR).to_latex()
    for name in ("senits", "bardina-delay", "bardina-fixed"):
        lines = command("check", name, "--latex").out.splitlines()
        assert (lines[0], lines[-1]) == (r"\begin{align*}", r"\end{align*}")
        for line in lines[1:-1]:
            assert (
                MathTextParser("path").parse(f"${line.removesuffix(chr(92) * 2).replace('&', '')}$").width > 0
            )


@pytest.mark.parametrize(
    ("formula", "read"),
    [
        ("a - (b + c)", "a−(b+c)"),
        ("a * (b - c)", "a(b−c)"),
        ("-(a + b) * 2", "(−(a+b))·2"),
        ("delay(x, a + b)", "x(t−(a+b))"),
        ("if(a < b, 1e-9, c)", "if(a<b,1×10−9,c)"),
    ],
)
def test_typesetting_keeps_the_brackets_that_matter(formula, read):
    expression = model(f"variables x; parameters a = 1, b = 1, c = 1; x' = {formula}").structure.derivatives[
        "x"
    ]
    markup = str(formula_math(expression)).replace("<wbr>", "").replace("class=v", "")
    assert "".join(ElementTree.fromstring(f"<p>{markup}</p>").itertext()) == read


def test_the_summary_neither_adds_people_to_vectors_nor_belies_the_run():
    from kermack.views.text.analysis import summary

    assert "I = 119.4, Ev = 233.2" in summary(kermack.analyze(kermack.load("vector-host")))[-1]
    words = " ".join(summary(kermack.analyze(kermack.load("measles-niamey"))))
    assert "at the start, each case causes 1.429 more. In the settled population" in words
