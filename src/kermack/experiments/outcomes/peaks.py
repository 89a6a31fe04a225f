"""How high and when the infectious peak, and how long a run must be to show it."""

import math
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.errors import held_warnings
from kermack.model.draws import always_random
from kermack.simulation.run_local import simulate
from kermack.theory.analysis import Analysis
from kermack.theory.cases import cases_of

_GRID = 4001


@dataclass(frozen=True)
class Peak:
    """The largest total of a compartment, over all its indices, in the deterministic run."""

    name: str
    description: str
    value: float
    time: float
    #: False if the largest value is at the start or the end of the run.
    interior: bool


def suitable_span(analysis: Analysis) -> tuple[float, float]:
    """The model's `run`, or else time enough for the epidemic to rise and fall."""
    model = analysis.model
    if model.run is not None:
        return model.run
    if not analysis.growth_rate or analysis.infected is None:
        return 0.0, 100.0
    seed = sum(model.values[name] for name in analysis.infected) or 1.0
    length = (
        3 * math.log(1 + sum(model.start.values()) / seed) + 8 if analysis.growth_rate > 0 else 8
    ) / abs(analysis.growth_rate)
    return 0.0, float(f"{length:.2g}")


def infectious_families(analysis: Analysis) -> list[str]:
    """The declared names of the compartments that cause infections; failing that, of the infected."""
    return list(cases_of(analysis.model).infectious)


def peaks(analysis: Analysis, last: float) -> list[Peak]:
    """None with draws or a switching environment, where no run is the deterministic one."""
    if always_random(analysis.model.structure):
        return []
    return [_peak(analysis, name, last) for name in infectious_families(analysis)[:4]]


def _peak(analysis: Analysis, name: str, last: float) -> Peak:
    model = analysis.model

    def totals(times: Array) -> Array:
        with held_warnings():  # the run itself has given them
            (values,) = simulate(model, times, outputs=[name], rtol=1e-10, progress=False).data_vars.values()
            return np.asarray(np.nansum(values.values.reshape(len(times), -1), axis=1))

    # The grid is denser early on, where the first wave of a long run is narrow.
    span = last - model.start_time
    times = model.start_time + np.union1d(
        np.linspace(0, span, _GRID), np.geomspace(1e-6 * span, 0.5 * span, _GRID)
    )
    values = totals(np.unique(times))
    times, best = np.unique(times), int(values.argmax())
    # A curve that only levels off has no peak.
    interior = bool(values[best] > (1 + 1e-7) * max(values[0], values[-1]))
    if interior:
        times = np.unique(np.linspace(times[best - 1], times[best + 1], _GRID))
        values = totals(times)
    best = int(values.argmax()) if interior else 0 if values[0] >= values[-1] else -1
    return Peak(
        name, model.structure.families[name].description, float(values[best]), float(times[best]), interior
    )
