"""Britton and Ouédraogo, "SEIRS epidemics with disease fatalities in growing populations"."""

import math
from functools import partial
from typing import Any

import numpy as np

import kermack
from kermack.model.model import Model
from kermack.papers.checks import INTERNAL, WEAK, claim, formula, number, numbers, share, uncounted
from kermack.papers.panels import Curve, Panel
from kermack.papers.paper import Bench, Entry, Paper, Parts, Values, values_of
from kermack.papers.paths import fate, from_many_starts, grid, limits, path_panel, thresholds
from kermack.papers.stability_theorems import seirs
from kermack.papers.uniqueness import uniqueness

_SEIRS, _TIME = "seirs-growing", "Time (lifetimes)"
_SUBMODELS = ("seirs", "seir", "seis", "sei", "sirs", "sir", "sis", "si")
_THIN = "Thin lines are one exact random run; thick lines are deterministic."
#: Keeps a random run short if changed values make the population explode.
_TOO_MANY = "N >= 1e6"


def _case(rates: tuple[float, ...], start: tuple[int, ...] = (999, 1, 0, 0)) -> dict[str, float]:
    """In the order of the paper's captions."""
    names = ("lambda", "mu", "sigma", "delta", "kappa", "nu", "rho", *"SEIR")
    return dict(zip(names, (*rates, *start), strict=True))


def _minor_outbreaks(bench: Bench, model: Model, runs: int) -> int:
    """An outbreak is minor if the infected never number the square root of the population."""
    stop = f"E + I == 0 or E + I >= {math.ceil(math.sqrt(sum(model.start.values())))} or {_TOO_MANY}"
    end = kermack.simulate(model, [100], method="ssa", runs=runs, seed=bench.seed, stop=stop)
    return int((end.E + end.I == 0).sum())


def _ten_outbreaks(bench: Bench, model: Model, until: float) -> Curve:
    """Up to `until`, or to a little after the last of them ends."""
    times, stop = grid(until, round(400 * until) + 1), f"E + I == 0 or {_TOO_MANY}"
    run = kermack.simulate(model, times, method="ssa", runs=10, seed=bench.seed, stop=stop)
    infected = (run.E + run.I).values
    shown = slice(int(1.1 * infected.any(axis=0).sum()) + 2)
    return Curve("E + I in each of ten runs", times[shown], infected[:, shown])


def _figure_2(bench: Bench) -> Parts:
    for letter, rates, r0, growth in (
        ("(a)", (3, 1, 7, 15, 10, 20, 5), "0.414", "-7.82"),
        ("(b)", (1.2, 1, 7, 5, 10, 20, 5), "0.733", "-2.30"),
    ):
        model = bench.model(_SEIRS, _case(rates))
        yield values_of(model, letter)
        yield from thresholds(model, {"R0": r0, "growth_rate": growth, "minor": "=1"}, f"{letter} ")
        yield uniqueness(model, f"{letter} ")
        yield share(f"{letter} Minor outbreaks", "1.0", 10, _minor_outbreaks(bench, model, 2000), 2000)
        yield Panel(f"{letter} Infected", [_ten_outbreaks(bench, model, 6)], _TIME)


def _figure_3(bench: Bench) -> Parts:
    model = bench.model(_SEIRS, _case((3, 1, 4, 5, 21, 20, 5)))
    yield values_of(model)
    yield from thresholds(model, {"R0": "=2", "R1": "1.52", "growth_rate": "5.72", "minor": "0.52"})
    yield share("Minor outbreaks", "0.6", 10, _minor_outbreaks(bench, model, 2000), 2000)
    yield uniqueness(model)
    whole = _ten_outbreaks(bench, model, 1.5)
    yield Panel("(a) Infected", [whole], _TIME)
    early = Curve(whole.label, whole.x[:241], np.where(whole.y <= 20, whole.y, np.nan)[:, :241])
    yield Panel("(b) The first cases", [early], _TIME)


def _figure_4(bench: Bench) -> Parts:
    cases = [
        (_case((2, 1, 8, 5, 9, 10, 10)), 3, {"R1": "=0.5"}),
        (_case((2, 1, 8, 5, 18, 10, 10)), 20, {"R1": "=1"}),
        (_case((2, 1, 8, 5, 30, 15, 2)), 3, {"R1": "1.76", "fractions": "0.50>0.49 0.13 0.14 0.24"}),
        (_case((2, 1, 8, 5, 100, 8, 20)), 1.5, {"R1": "5.33", "fractions": "0.12 0.49 0.31 0.08"}),
    ]
    return from_many_starts(bench, _SEIRS, cases)


def _both_ways(bench: Bench, model: Model, until: float, *, log: bool = False, **second: Any) -> Parts:
    run = kermack.simulate(model, grid(until))
    random = kermack.simulate(model, grid(until), method="ssa", seed=bench.seed, stop=_TOO_MANY)
    yield uniqueness(model)
    yield f"{values_of(model)} {_THIN}"
    yield path_panel("(a) Numbers", model, run, random, log=log)
    title = "(b) Numbers without S" if second else "(b) Fractions"
    yield path_panel(title, model, run, random, **(second or {"fractions": True}))


def _figure_5(bench: Bench) -> Parts:
    model = bench.model(_SEIRS, _case((3, 1, 3, 5, 12, 20, 3), (800, 100, 100, 0)))
    yield from thresholds(model, {"R0": "1.27", "R1": "0.95", "minor": "0.80", "growth_rate": "1.61"})
    yield fate(model, "outgrown")
    yield from _both_ways(bench, model, 3, log=True)


def _figure_6(bench: Bench) -> Parts:
    model = bench.model(_SEIRS, _case((2, 1, 4, 5, 21, 20, 5), (980, 10, 10, 0)))
    yield from thresholds(model, {"R0": "=2", "R1": "1.74", "minor": "0.52", "growth_rate": "5.72"})
    yield from thresholds(model, {"population_growth_rate": "0.16", "fractions": "0.51 0.11 0.21 0.17"})
    yield fate(model, "endemic-growing")
    yield from _both_ways(bench, model, 10)


def _figure_7(bench: Bench) -> Parts:
    values = _case((1.73, 1, 5, 6, 23.02, 20, 3), (900, 70, 20, 10))
    kappa = kermack.critical(bench.model(_SEIRS, values), "kappa", quantity="R2")
    yield number("kappa at which R2 = 1", "23.02", kappa)
    model = bench.model(_SEIRS, values, kappa=kappa)
    yield from thresholds(model, {"R0": "1.83", "R1": "1.66", "growth_rate": "5.42"})
    # kappa was solved for to make these two hold.
    yield from (
        uncounted(INTERNAL, x) for x in thresholds(model, {"R2": "=1", "population_growth_rate": "=0"})
    )
    yield from thresholds(model, {"fractions": "0.55 0.09 0.15 0.22"})
    yield from limits(model, "581>587 94 157 235")
    yield fate(model, "endemic-stable")
    yield from _both_ways(bench, model, 10)


def _figure_8(bench: Bench) -> Parts:
    model = bench.model(_SEIRS, _case((2, 1, 8, 5, 30, 20, 3), (980, 10, 10, 0)))
    yield from thresholds(model, {"R0": "2.04", "R1": "1.81", "minor": "0.51", "growth_rate": "7.24"})
    yield from thresholds(model, {"population_growth_rate": "-0.39", "R2": "0.84"})
    yield from thresholds(model, {"fractions": "0.48>0.47 0.12 0.17 0.24"})
    yield fate(model, "collapse", "Long run, deterministic")
    yield uniqueness(model)

    runs, start, times = 500, sum(model.start.values()), grid(30, 301)
    top = 3 * start
    run = kermack.simulate(model, times)
    random = kermack.simulate(model, times, method="ssa", runs=runs, seed=bench.seed, stop=f"N >= {top}")
    sizes, cleared = random.N.values, (random.E + random.I).values[:, -1] == 0
    regrown = int((cleared & (sizes.min(axis=1) < start / 2) & (sizes[:, -1] >= top)).sum())
    expected, tally = "the disease dies and the population regrows", f"{regrown} of {runs} runs"
    # The paper shows one such run, so one among hundreds is enough to pass.
    yield uncounted(
        WEAK, claim("Long run, random", expected, expected if regrown else "no regrowth", detail=tally)
    )
    yield (
        f"{values_of(model)} {_THIN} In {tally}, the population falls below half its start, loses the "
        f"disease and regrows to {top:,.0f}, where the run is stopped. In {(sizes[:, -1] == 0).sum()} it "
        "dies out with the disease."
    )
    moving = random.where(top > random.N)
    yield path_panel("(a) Numbers", model, run, moving.isel(run=0))
    yield path_panel("(b) Fractions", model, run, moving.isel(run=0), fractions=True)
    lines = [
        Curve("N in the first 30 runs", times, moving.N.values[:30], 7, "random"),
        Curve("N, deterministic", times, run.N.where(run.N > 0.5).values, 6, "dashed"),
    ]
    yield Panel("The population, on a logarithmic scale", lines, _TIME, log=True)


def _figure_9(bench: Bench) -> Parts:
    model = bench.model(_SEIRS, _case((2, 1, 8, 9, 19.2, 15, 3), (90, 5, 3, 2)))
    yield from thresholds(model, {"R0": "=1"})
    yield from limits(model, "1.73 1.44 3.24")
    yield fate(model, "critical", "Long run, deterministic")
    end = kermack.simulate(model, [5], method="ssa", runs=200, seed=bench.seed, stop="E + I == 0 or N >= 1e5")
    gone = int((end.E + end.I == 0).sum())
    found = "the disease dies" if gone > 100 else "the disease stays"
    yield claim("Long run, random", "the disease dies", found, detail=f"{gone} of 200 runs by time 5")
    yield from _both_ways(bench, model, 5, omit=["S"])


def _influenza(bench: Bench, *, kappa: float, printed: Values, peaks: Values, end: str = "") -> Parts:
    model = bench.model("burkina-flu", kappa=kappa)
    yield from thresholds(model, printed)
    yield uniqueness(model)
    # The paper's peaks are maxima over steps of 0.01 year. Judging seven digits needs a tight tolerance.
    run = kermack.simulate(model, grid(10, 1001), rtol=1e-11)
    for name, (height, week) in peaks.items():
        first_year = run[name][:100]
        yield number(f"Peak of {name}", height, float(first_year.max()))
        yield number(f"Week of the peak of {name}", f"={week}", float(first_year.idxmax()) * 365 // 7 + 1)
    if end:
        yield from numbers(
            [f"{x} after ten years" for x in "NSEIR"], end, [float(run[x][-1]) for x in "NSEIR"]
        )
    yield (
        f"{values_of(model)} Peaks are maxima over steps of 0.01 year. The printed ones are off in the "
        "last digit. A solver such as LSODA, at a tolerance of one in a million, could err that much; but "
        "that this is the cause is a guess."
    )
    yield path_panel("(a) Numbers", model, run)
    yield path_panel("(b) Fractions", model, run, fractions=True)
    yield path_panel("(c) Numbers of infected", model, run, omit="SR")
    yield path_panel("(d) Fractions of infected", model, run, omit="SR", fractions=True)


_figure_10 = partial(
    _influenza,
    kappa=130.5277,
    printed={"R0": "=2.5", "R1": "2.499>2.498", "fractions": "0.400 0.004 0.012 0.584"}
    | {"population_growth_rate": "0.0336", "R2": "3.707>3.706"},
    peaks={"I": ("2783834>2783835", 11), "R": ("13139592>13139596", 17)},
    end="2237e4 896e4 94e3 26e4 1306e4",
)
_figure_11 = partial(
    _influenza,
    kappa=78.3166,
    printed={"R0": "=1.5", "R1": "1.499", "fractions": "0.667 0.002 0.006 0.324"}
    | {"population_growth_rate": "0.0339", "R2": "3.79"},
    peaks={"I": ("794004>794002", 25)},
)


def _table_2(bench: Bench) -> Parts:
    for name in _SUBMODELS:
        exits = "sigma" if name in ("sei", "si") else "delta + sigma"
        r0, growth = f"kappa / (mu + {exits})", f"kappa - (mu + {exits})"
        if "e" in name:
            r0 = f"kappa * nu / ((mu + nu) * (mu + {exits}))"
            gap = f"nu - {exits.replace('+', '-')}"
            growth = f"-(mu + (nu + {exits}) / 2) + sqrt(({gap})^2 / 4 + kappa * nu)"
        models = bench.varied(f"{name}-growing", {"lambda": 3})
        found = [kermack.analyze(model) for model in models]
        yield formula(f"{name.upper()}: R0", r0, models, found[0].R0_formula)
        yield formula(f"{name.upper()}: Malthusian parameter", growth, models, [x.growth_rate for x in found])


def _table_3(bench: Bench) -> Parts:
    rows = {
        10: ("0.654", "1.000", "1.000", "1.000"),
        20: ("1.307", "0.770", "0.788", "0.782"),
        30: ("1.961", "0.520", "0.513", "0.520"),
        50: ("3.268", "0.320", "0.303", "0.329"),
        100: ("6.536", "0.170", "0.165", "0.172"),
    }
    runs, ours = 20_000, []

    def cell(kappa: float, size: int = 1000) -> Model:
        return bench.model(_SEIRS, _case((3, 1, 4, 10, kappa, 50, 3), (size - 1, 1, 0, 0)))

    for kappa, (r0, minor, *simulated) in rows.items():
        yield from thresholds(cell(kappa), {"R0": r0, "minor": minor}, f"kappa = {kappa}: ")
        for size, text in zip((1000, 2000), simulated, strict=True):
            count = _minor_outbreaks(bench, cell(kappa, size), runs)
            ours.append(count / runs)
            yield share(f"kappa = {kappa}: Simulated, n = {size}", text, 1000, count, runs)
    kappas, twice = [10, *np.geomspace(15.3, 100, 25)], np.repeat(list(rows), 2)
    theory = np.array([kermack.analyze(cell(x)).minor_outbreak_probability for x in kappas], dtype=float)
    lines = [
        Curve("branching process", kappas, theory, 7),
        Curve(
            "printed simulations", twice, [float(x) for row in rows.values() for x in row[2:]], 2, "points"
        ),
        Curve("new simulations", twice, ours, 0, "points"),
    ]
    yield Panel("Chance of a minor outbreak", lines, "kappa")


PAPER = Paper(
    "britton2018",
    "Britton and Ouédraogo, “SEIRS epidemics with disease fatalities in growing populations”",
    [*(f"{name}-growing" for name in _SUBMODELS), "burkina-flu"],
    [
        Entry("Figure 2", "Below the threshold, every outbreak is minor", _figure_2),
        Entry("Figure 3", "Above it, some outbreaks take off", _figure_3),
        Entry("Figure 4", "R1 decides where the fractions go", _figure_4),
        Entry("Figure 5", "The population outgrows the disease", _figure_5),
        Entry("Figure 6", "The disease slows the population's growth", _figure_6),
        Entry("Figure 7", "The disease stops the population's growth", _figure_7),
        Entry("Figure 8", "Collapse in the equations, regrowth by chance", _figure_8),
        Entry("Figure 9", "At the threshold", _figure_9),
        Entry("Figure 10", "Influenza in Burkina Faso, R0 = 2.5", _figure_10),
        Entry("Figure 11", "Influenza in Burkina Faso, R0 = 1.5", _figure_11),
        Entry("Table 2", "Thresholds of the eight sub-models", _table_2),
        Entry("Table 3", "Minor outbreaks in theory and in simulation", _table_3),
        Entry("Theorem 4.5", "With R1 at most 1, the infected fraction always dies out", seirs),
    ],
)
