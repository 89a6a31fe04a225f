"""Ouaro and Ouédraogo's SEIS model with n latent stages and treatment in a growing population."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import kermack
from kermack.model.model import Model
from kermack.papers.checks import EXACT, INTERNAL, WEAK, PaperCheck, claim, number, uncounted
from kermack.papers.paper import Bench, Entry, Paper, Parts, Values, equilibrium, needed, values_of
from kermack.papers.paths import fate, from_many_starts, grid, limits, path_panel, states, thresholds
from kermack.papers.stability_theorems import latent_stages
from kermack.papers.uniqueness import uniqueness

_START = {"S": 1000, "E": [200, 100, 200], "I": 100}
_TREATMENT = {"r_latent": [10, 7, 4], "r": 10, "theta": 10}
_UNTREATED = {"R0", "R1"}


def _case(cbeta: float, nu: list[float], k: list[float], delta: float, d: float, **more: Any) -> Values:
    return {"b": 3, "mu": 1, "cbeta": cbeta, "nu": nu, "k": k, "delta": delta, "d": d} | _START | more


def _treated(cbeta: float, delta: float = 4, **more: Any) -> Values:
    return _case(cbeta, [10, 5], [8, 5, 1], delta, 6, **(_TREATMENT | more))


def _severe(cbeta: float, k3: float, d: float) -> Values:
    return _case(cbeta, [100, 50], [40, 35, k3], 4, d, b=6, **(_TREATMENT | {"r": 5, "theta": 5}))


def _model(bench: Bench, values: Values) -> Model:
    return bench.model("senits" if "theta" in values else "senis", values)


def _balancing_k3(model: Model, printed: str) -> PaperCheck:
    return number("k[3] at which R2 = 1", printed, kermack.critical(model, "k[3]", quantity="R2"))


def _deduced(model: Model, name: str, printed: str, quantity: str, target: float) -> PaperCheck:
    """A parameter of a caption, against the value that the same caption's result requires."""
    value = kermack.critical(model, name, quantity=quantity, target=target)
    return number(f"{name} in the caption, from its {quantity} = {target:g}", printed, value)


@dataclass(frozen=True)
class _Run:
    """A figure of one run from the paper's usual start. R0 and R1 are those without treatment."""

    values: Values
    scenario: str
    until: float
    printed: dict[str, str]
    limit: str = ""
    #: A check of a parameter that the paper deduces or misprints, on the model without treatment.
    parameter: Callable[[Model], PaperCheck] | None = None

    def __call__(self, bench: Bench) -> Parts:
        model = _model(bench, self.values)
        untreated = _model(bench, {x: y for x, y in self.values.items() if x not in _TREATMENT})
        yield values_of(model)
        yield from thresholds(untreated, {x: y for x, y in self.printed.items() if x in _UNTREATED})
        yield from thresholds(model, {x: y for x, y in self.printed.items() if x not in _UNTREATED})
        if self.limit:
            yield from limits(model, self.limit)
        yield fate(model, self.scenario)
        yield uniqueness(model)
        run = kermack.simulate(model, grid(self.until))
        yield path_panel("(a) Numbers", model, run, log=self.scenario == "outgrown")
        if self.scenario in ("dies-out", "critical"):
            yield path_panel("(b) Numbers without S", model, run, omit=["S"])
        else:
            yield path_panel("(b) Fractions", model, run, fractions=True)
        if self.parameter:
            yield self.parameter(untreated)


_GROWTH = "population_growth_rate"
_RUNS = {
    5: _Run(_case(10, [10, 5], [15, 8, 4], 4, 6), "dies-out", 3, {"R0": "0.82"}),
    6: _Run(
        _case(14.10429, [10, 5], [8, 5, 1], 4, 6),
        "critical",
        3,
        {"R0": "=1", "R1": "0.66"},
        "61 55 137 81",
        lambda model: number("cbeta at which R0 = 1", "14.10429", kermack.critical(model, "cbeta")),
    ),
    7: _Run(_case(25, [20, 5], [8, 5, 1], 4, 10), "outgrown", 3, {"R0": "1.24", "R1": "0.84"}),
    8: _Run(
        _case(50, [10, 5], [8, 5, 1], 4, 6),
        "endemic-growing",
        3,
        {"R0": "3.55", "R1": "2.35", "fractions": "0.35 0.15 0.12 0.21 0.17", "R2": "1.50", _GROWTH: "0.99"},
    ),
    9: _Run(
        _case(100, [50, 40], [5, 3, 4.107866], 2, 10),
        "endemic-stable",
        2,
        {"R0": "6.18", "R1": "3.84", "fractions": "0.16 0.06 0.07 0.51 0.20", "R2": "=1", _GROWTH: "=0"},
        "331 118 134 1051 408",
        lambda model: _deduced(model, "delta", "=4>2.0", "R2", 1),
    ),
    10: _Run(
        _case(50, [20, 5], [15, 8, 4], 4, 10),
        "collapse",
        10,
        {"R0": "2.98", "R1": "2.21", "fractions": "0.31 0.11 0.16 0.18 0.25", "R2": "0.86", _GROWTH: "-0.48"},
    ),
    13: _Run(_treated(50), "dies-out", 3, {"R0": "3.55", "R1": "2.35", "RT": "0.92", "R1T": "0.76"}),
    14: _Run(_treated(60), "outgrown", 3, {"R0": "4.25", "R1": "2.81", "RT": "1.11", "R1T": "0.91"}),
    15: _Run(
        _treated(100),
        "endemic-growing",
        2,
        {"R0": "7.09", "R1": "4.69", "RT": "1.85", "R1T": "1.52"}
        | {"fractions": "0.64 0.09 0.05 0.03 0.04 0.14", "R2": "2.37", _GROWTH: "1.73"},
    ),
    16: _Run(
        _severe(200, 31.55076, 25),
        "endemic-stable",
        1,
        {"R0": "6.48", "R1": "4.88", "RT": "4.69", "R1T": "3.66"}
        | {"fractions": "0.21 0.06 0.06 0.08 0.20 0.39", "R2": "=1"},
        "255 67 73 99 239 462",
    ),
    17: _Run(
        _severe(190, 30, 30),
        "collapse",
        20,
        {"R0": "5.27", "R1": "4.04", "RT": "3.89", "R1T": "3.08"}
        | {"fractions": "0.25 0.06 0.06 0.09 0.17 0.37", "R2": "0.97"},
        parameter=lambda model: _deduced(model, "d", "=25>30.0", "R0", 5.27),
    ),
}


def _constant(bench: Bench, *, values: Values, k3: str, sizes: tuple[int, int]) -> Parts:
    model = _model(bench, values)
    yield values_of(model)
    yield from thresholds(model, {"R2": "=1"})
    yield uniqueness(model)
    state = equilibrium(model).state
    for letter, size in zip("ab", sizes, strict=True):
        begun = model.with_values({name: size * x / state["E[3]"] for name, x in state.items()})
        run = kermack.simulate(begun, grid(5, 21))
        drift = float(abs(states(begun, run) / states(begun, run)[:, :1] - 1).max())
        # Over five lifetimes, with k[3] given to seven digits.
        found = "constant" if drift < 5 * EXACT else "changing"
        # The run starts from Kermack's own equilibrium.
        yield uncounted(
            INTERNAL, claim(f"({letter}) Sizes", "constant", found, detail=f"relative drift {drift:.0e}")
        )
        yield path_panel(f"({letter}) Numbers from E[3] = {size}", begun, run)
    yield _balancing_k3(model, k3)


def _figure_4(bench: Bench) -> Parts:
    case = partial(_case, nu=[30, 20], k=[5, 3, 1], delta=4, d=6)
    cases = [
        (case(20), 3, {"R1": "0.58"}),
        (case(34), 20, {"R1": "0.98"}),
        (case(100), 2, {"R1": "2.88", "fractions": "0.31 0.07 0.09>0.08 0.46 0.08"}),
        (case(150), 2, {"R1": "4.32", "fractions": "0.20 0.08 0.09 0.53 0.10"}),
    ]
    return from_many_starts(bench, "senis", cases)


def _figure_12(bench: Bench) -> Parts:
    cases = [
        (_treated(30), 2, {"R1T": "0.45"}),
        (_treated(65), 10, {"R1T": "0.99"}),
        (_treated(200), 1, {"R1T": "3.03", "fractions": "0.31 0.17 0.09 0.06 0.08 0.28"}),
        (_treated(100), 1.5, {"R1T": "1.52", "fractions": "0.64 0.09 0.05 0.03 0.04 0.14"}),
    ]
    return from_many_starts(bench, "senits", cases)


def _figure_18(bench: Bench) -> Parts:
    for letter, theta, fractions, r2, in_text in (
        ("(a)", 15, "0.54 0.14 0.07 0.05 0.05 0.15", "2.273", "0.05"),
        ("(b)", 150, "0.53 0.20 0.10 0.07 0.08 0.02", "2.06", "0.8>0.08"),
    ):
        model = _model(bench, _treated(150, 10, theta=theta))
        yield values_of(model, letter)
        yield from thresholds(model, {"R1T": "1.80", "fractions": fractions, "R2": r2}, f"{letter} ")
        yield uniqueness(model, f"{letter} ")
        yield number(f"{letter} Endemic fraction of I, in the text", in_text, equilibrium(model).state["I"])
        yield path_panel(f"{letter} Fractions", model, kermack.simulate(model, grid(1)), fractions=True)
    yield _deduced(model, "b", "=6>3.0", "R1", 1.8)


def _side(analysis: kermack.Analysis, name: str) -> str:
    excess = needed(getattr(analysis, name), name) - 1
    return f"{name} {'=' if abs(excess) <= EXACT else '>' if excess > 0 else '<'} 1"


def _table_2(bench: Bench) -> Parts:
    rows = {
        5: "R1 < 1, R0 < 1",
        6: "R1 < 1, R0 = 1",
        7: "R1 < 1, R0 > 1",
        8: "R1 > 1, R0 > 1, R2 > 1",
        9: "R1 > 1, R0 > 1, R2 = 1",
        10: "R1 > 1, R0 > 1, R2 < 1",
    }
    yield "Each row of the table is tried on the figure that illustrates it. Its fate is read from a run."
    for row, (figure, sides) in enumerate(rows.items(), 1):
        model = _model(bench, _RUNS[figure].values)
        analysis = kermack.analyze(model)
        found = ", ".join(_side(analysis, x) for x in ("R1", "R0", "R2") if getattr(analysis, x) is not None)
        yield claim(f"Row {row}: thresholds of Figure {figure}", sides, found)
        # The figure's own entry has counted this already.
        yield uncounted(WEAK, fate(model, _RUNS[figure].scenario, f"Row {row}: long run"))


def _theorem_3_11(bench: Bench) -> Parts:
    model = _model(bench, _RUNS[17].values)
    yield "Tried on Figure 17. R2T is a ratio of positive rates, so it cannot be below 0."
    yield uncounted(WEAK, fate(model, "collapse"))
    found = _side(kermack.analyze(model), "R2").replace("R2", "R2T")
    yield claim("The population vanishes with", "R2T < 0", found, "R2T < 1")


_figure_3 = partial(
    _constant, values=_case(60, [30, 20], [5, 3, 5.367041], 2, 10), k3="5.367041", sizes=(200, 1000)
)
_figure_11 = partial(_constant, values=_RUNS[16].values, k3="31.55076", sizes=(200, 100))
_theorem_2_11, _theorem_3_8 = (partial(latent_stages, name=x) for x in ("senis", "senits"))

PAPER = Paper(
    "ouaro",
    "Ouaro and Ouédraogo, on an SEIS model with n latent stages and treatment in a growing population",
    ["senis", "senits"],
    [
        Entry("Figure 3", "Constant solutions", _figure_3),
        Entry("Figure 4", "R1 decides where the fractions go", _figure_4),
        Entry("Figure 5", "The disease dies out", _RUNS[5]),
        Entry("Figure 6", "At the threshold", _RUNS[6]),
        Entry("Figure 7", "The population outgrows the disease", _RUNS[7]),
        Entry("Figure 8", "The disease slows the population's growth", _RUNS[8]),
        Entry("Figure 9", "The disease stops the population's growth", _RUNS[9]),
        Entry("Figure 10", "The population collapses", _RUNS[10]),
        Entry("Figure 11", "Constant solutions under treatment", _figure_11),
        Entry("Figure 12", "R1T decides where the fractions go", _figure_12),
        Entry("Figure 13", "Treatment ends the disease", _RUNS[13]),
        Entry("Figure 14", "With treatment, the population outgrows the disease", _RUNS[14]),
        Entry("Figure 15", "Endemic under treatment, in a growing population", _RUNS[15]),
        Entry("Figure 16", "Growth stops despite treatment", _RUNS[16]),
        Entry("Figure 17", "Collapse despite treatment", _RUNS[17]),
        Entry("Figure 18", "A quicker cure raises the infectious fraction", _figure_18),
        Entry("Table 2", "The six scenarios", _table_2),
        Entry("Theorem 2.11", "With R1 at most 1, the infected fraction always dies out", _theorem_2_11),
        Entry("Theorem 3.8", "The same under treatment", _theorem_3_8),
        Entry("Theorem 3.11", "When a treated population vanishes", _theorem_3_11),
    ],
)
