"""Runs of the papers' models as panels, and the checks that the papers on growing populations share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import kermack
from kermack.arrays import Array
from kermack.model.model import Model
from kermack.papers.checks import PaperCheck, claim, number, numbers
from kermack.papers.panels import Curve, Panel
from kermack.papers.paper import Bench, Parts, Values, values_of
from kermack.papers.uniqueness import uniqueness
from kermack.views.plots.style import time_label

if TYPE_CHECKING:
    import xarray as xr

#: What becomes of S, of I and of the fraction I / N in each scenario.
FATES = {
    "dies-out": "S grows, I vanishes, I/N vanishes",
    "critical": "S grows, I settles, I/N vanishes",
    "outgrown": "S grows, I grows, I/N vanishes",
    "endemic-growing": "S grows, I grows, I/N settles",
    "endemic-stable": "S settles, I settles, I/N settles",
    "collapse": "S vanishes, I vanishes, I/N settles",
}
_LABELS = {"growth_rate": "Malthusian parameter", "population_growth_rate": "Growth rate of the population"}
_TREATED = {"RT": "R0", "R1T": "R1"}
_STARTS = 10
#: A change under 0.1% a lifetime, over the four lifetimes that `fate` looks at.
_SETTLED = 0.004
#: Half a unit in the last place of the fractions that the papers print.
_REACHED = 0.005


def grid(until: float, points: int = 251) -> Array:
    return np.linspace(0, until, points)


def states(model: Model, run: "xr.Dataset") -> Array:
    """Over (compartment, time), or (compartment, run, time)."""
    families = dict.fromkeys(name.partition("[")[0] for name in model.compartments)
    shape = tuple(run.sizes[x] for x in ("run", "time") if x in run.dims)
    return np.moveaxis(np.concatenate([run[x].values.reshape(*shape, -1) for x in families], axis=-1), -1, 0)


def curves(
    model: Model, run: "xr.Dataset", *, fractions: bool = False, omit: Sequence[str] = (), kind: str = "line"
) -> list[Curve]:
    values = states(model, run)
    if fractions:
        values = values / np.where(values.sum(axis=0) > 0, values.sum(axis=0), np.nan)
    return [
        Curve(name if kind == "line" else "", run["time"].values, values[i], i, kind)
        for i, name in enumerate(model.compartments)
        if name not in omit
    ]


def path_panel(
    title: str, model: Model, run: "xr.Dataset", random: Any = None, *, log: bool = False, **options: Any
) -> Panel:
    """A deterministic run, and a random one in thinner lines."""
    thin = [] if random is None else curves(model, random, kind="random", **options)
    if log:
        title += ", on a logarithmic scale"
    return Panel(title, [*curves(model, run, **options), *thin], time_label(model.time_unit), log)


def thresholds(model: Model, printed: Mapping[str, str], prefix: str = "") -> Iterator[PaperCheck]:
    """The keys of `printed` are results of `analyze`, "minor" (from one latent case) or "fractions"."""
    analysis = kermack.analyze(model)
    for key, text in printed.items():
        if key == "fractions":
            state = next((x.state for x in analysis.equilibria or () if x.kind == "endemic"), {})
            labels = [f"{prefix}Endemic fraction of {name}" for name in model.compartments]
            yield from numbers(labels, text, [state.get(name) for name in model.compartments])
        elif key == "minor":
            chance = (analysis.extinction_probabilities or {}).get("E")
            yield number(f"{prefix}Chance of a minor outbreak", text, chance)
        else:
            yield number(prefix + _LABELS.get(key, key), text, getattr(analysis, _TREATED.get(key, key)))


def limits(model: Model, printed: str) -> Iterator[PaperCheck]:
    """The last compartments' sizes, once they have settled."""
    count = len(printed.split())
    values = states(model, kermack.simulate(model, [12]))[-count:, 0]
    return numbers([f"Limit of {name}" for name in model.compartments[-count:]], printed, list(values))


def fate(model: Model, scenario: str, quantity: str = "Long run") -> PaperCheck:
    """Read from a run, not from the thresholds. What changes by under 0.1% a lifetime has settled."""
    run = kermack.simulate(model, [8, 12])
    words = []
    for name, (early, late) in (("S", run.S.values), ("I", run.I.values), ("I/N", (run.I / run.N).values)):
        trend = (
            "grows"
            if late > (1 + _SETTLED) * early
            else "settles"
            if late > (1 - _SETTLED) * early > 1e-9
            else "vanishes"
        )
        words.append(f"{name} {trend}")
    return claim(quantity, FATES[scenario], ", ".join(words))


def from_many_starts(bench: Bench, name: str, cases: Sequence[tuple[Values, float, dict[str, str]]]) -> Parts:
    """Each case has its values, the time to show, and what is printed."""
    for letter, (values, until, printed) in zip("abcd", cases, strict=True):
        model = bench.model(name, values)
        yield values_of(model, f"({letter})")
        yield from thresholds(model, printed, f"({letter}) ")
        yield uniqueness(model, f"({letter}) ")
        starts = np.random.default_rng(bench.seed).dirichlet(np.ones(len(model.compartments)), _STARTS)
        times = np.append(until * grid(1, 81) ** 2, 4 * until)
        # Fractions do not depend on the size, and a large one keeps a collapsing population measurable.
        begun = (model.with_values(dict(zip(model.compartments, 1e9 * x, strict=True))) for x in starts)
        paths = np.array([states(model, kermack.simulate(x, times)) for x in begun])
        paths /= paths.sum(axis=1, keepdims=True)
        reached = (
            x.kind
            for x in kermack.analyze(model).equilibria or ()
            if abs(paths[:, :, -1] - [x.state[y] for y in model.compartments]).max() < _REACHED
        )
        expected = "endemic" if "fractions" in printed else "disease-free"
        yield claim(
            f"({letter}) Equilibrium that ten starts approach", expected, next(reached, "no common one")
        )
        lines = [Curve(x, times[:-1], paths[:, i, :-1], i) for i, x in enumerate(model.compartments)]
        yield Panel(f"({letter}) Fractions from ten starts", lines, time_label(model.time_unit))
