"""The cycle that surrounds an unstable equilibrium, found by running the model onto it."""

import math
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.equilibria.steady_state import follow
from kermack.theory.unavailable import UnavailableError

_SAMPLES = 6000


@dataclass(frozen=True)
class Cycle:
    """A stable oscillation at one value of the parameter.

    Attributes:
        value: That value.
        period: The length of one cycle.
        minimum: The lowest value of each compartment.
        maximum: The highest value of each compartment.
        infected: The lowest and the highest total of the infected.
    """

    value: float
    period: float
    minimum: dict[str, float]
    maximum: dict[str, float]
    infected: tuple[float, float]


def beside(equations: EquilibriumEquations, equilibrium: Array, distance: float) -> Array:
    """A state at this relative distance. The nudge follows the flows, so it keeps every conserved total."""
    occupied = equations.core & (equilibrium != 0)
    nudge = (
        np.subtract(*equations.flows(equilibrium * (1 + 0.1 * np.cos(np.arange(len(occupied)))))) * occupied
    )
    size = abs(nudge[occupied] / equilibrium[occupied]).max(initial=0.0) or 1.0
    return np.where(equations.core, equilibrium + distance * nudge / size, 0.0)


def surrounding_cycle(
    equations: EquilibriumEquations, value: float, equilibrium: Array, root: complex
) -> Cycle:
    """`root` is the unstable eigenvalue, whose parts set the time scales."""
    dynamics, core = equations.dynamics, equations.core
    period = 2 * math.pi / abs(root.imag)
    state = beside(equations, equilibrium, 0.05)
    wait, window, previous = min(max(3 / root.real, 5 * period), 500 * period), 4 * period, None
    elapsed, afresh = 0.0, dynamics.delay_noise.delayed  # a state alone does not hold the past
    for _ in range(10 if afresh else 40):
        if equations.population is not None:  # the counts must neither overflow nor vanish
            wait = min(wait, 200 / max(equations.births_and_deaths(equilibrium)))
        times = np.linspace(0, window, _SAMPLES)
        path = follow(dynamics, state, elapsed + wait + times)
        elapsed = 2 * elapsed + wait if afresh else 0.0
        if equations.population is not None:
            path = path / path[equations.population].sum(axis=0)
        state, low, high = state if afresh else path[:, -1], path[core].min(axis=1), path[core].max(axis=1)
        lead = int(((high - low) / np.maximum(abs(high), 1e-300)).argmax())
        wave = path[core][lead] - (low[lead] + high[lead]) / 2
        rising = np.flatnonzero((wave[:-1] < 0) & (wave[1:] >= 0))
        if high[lead] - low[lead] < 1e-7 * abs(high[lead]):
            break
        if len(rising) < 3:
            window *= 3
            continue
        moments = times[rising] - wave[rising] * (times[1] / (wave[rising + 1] - wave[rising]))
        if (
            previous is not None
            and (abs(np.array([low, high]) - previous) <= 2e-3 * (high - low) + 1e-8 * abs(high)).all()
        ):
            shown = dynamics.by_name(core, path)
            extremes = ({name: float(end(row)) for name, row in shown.items()} for end in (np.min, np.max))
            total = path[core if equations.infected is None else core & equations.infected].sum(axis=0)
            return Cycle(
                value,
                float(np.diff(moments).mean()),
                next(extremes),
                next(extremes),
                (float(total.min()), float(total.max())),
            )
        previous = np.array([low, high])
    raise UnavailableError("runs from the equilibrium settle on no cycle")
