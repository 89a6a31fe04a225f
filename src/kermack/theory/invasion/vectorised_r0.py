"""R0 and the growth rate for many sets of values at once.

This holds the flows' roles fixed, and takes the disease-free state to be the start with the infected counted
as susceptible, or else to stay where it is.
Callers check it against the full derivation.
"""

from __future__ import annotations

import numpy as np

from kermack.arrays import Array, Mask
from kermack.model.value_sets import ValueSets
from kermack.simulation.system import System
from kermack.theory.numerics.graphs import some
from kermack.theory.thresholds import Thresholds
from kermack.theory.unavailable import value_or_none

THRESHOLDS = ("R0", "R_at_start", "growth_rate")


class ThresholdBatch:
    def __init__(self, centre: Thresholds) -> None:
        self._centre, dynamics = centre, centre.dynamics
        self._from_start = bool(np.allclose(centre.free.state, centre.free.start, rtol=1e-12, atol=0))
        self._starts = System(dynamics.structure, (), False).starting_symbols

    @classmethod
    def of(cls, centre: Thresholds) -> ThresholdBatch | None:
        """None for a model whose thresholds are not those of one small, constant matrix."""
        if (
            value_or_none(lambda: centre.invasion) is None
            or centre.period is not None
            or centre.dynamics.network.large
        ):
            return None
        delay_noise = centre.dynamics.delay_noise
        return None if delay_noise.delayed or delay_noise.switching else cls(centre)

    def _expansions(self, sets: ValueSets, from_start: bool) -> tuple[Array, Array]:
        """Each set's disease-free state, and its flows' rates and their slopes by the transmitting
        classes."""
        centre, dynamics = self._centre, self._centre.dynamics
        infected = centre.infection.infected
        states = np.tile(centre.free.state, (len(sets), 1))
        if from_start:
            starts = sets.table(self._starts)
            states = np.where(infected, 0.0, starts) + starts @ centre.infection.origins.T
        states = np.where(infected, 1e-80 * dynamics.samples[0], states)
        changed = {
            x: np.asarray(sets.values[x]) for x in dynamics.structure.parameters if x in sets.varying.moving
        }
        return states, dynamics.expansions(states, np.flatnonzero(centre.invasion.transmitting), changed)

    def holds(self, sets: ValueSets) -> Mask:
        """For each set, whether the state that is taken is at rest, or on its ray."""
        dynamics = self._centre.dynamics
        states, expansions = self._expansions(sets, self._from_start)
        drift, gross = (
            expansions[..., 0] @ dynamics.network.all_changes.T,
            abs(expansions[..., 0]) @ abs(dynamics.network.all_changes.T),
        )
        growth = np.zeros(len(states))
        if self._centre.free.growth:
            growth = drift[:, dynamics.core].sum(axis=1) / states[:, dynamics.core].sum(axis=1)
        resting = abs(drift - growth[:, None] * states) <= 1e-10 * gross + 1e-60 * dynamics.scales
        return np.asarray(
            resting[:, dynamics.core].all(axis=1)
            & (self._from_start or not sets.varying.affects(self._starts))
        )

    def __call__(self, sets: ValueSets, name: str) -> Array:
        """NaN where the threshold is infinite or undefined."""
        dynamics, invasion = self._centre.dynamics, self._centre.invasion
        slopes = self._expansions(sets, self._from_start or name == "R_at_start")[1][..., 1:]
        slopes = np.where(some(dynamics.stoichiometry[invasion.transmitting], 0)[:, None], slopes, 0.0)
        valid = np.isfinite(slopes).all(axis=(1, 2))
        slopes[~valid] = 0.0
        transmissions, transitions = invasion.gains @ slopes, -invasion.moves @ slopes
        if name == "growth_rate":
            return np.where(valid, np.linalg.eigvals(transmissions - transitions).real.max(axis=1), np.nan)
        valid &= np.linalg.eigvals(transitions).real.min(axis=1) > 1e-14 * abs(transitions).max(axis=(1, 2))
        transitions[~valid] = np.eye(len(invasion.names))
        return np.where(
            valid, abs(np.linalg.eigvals(np.linalg.solve(transitions, transmissions))).max(axis=1), np.nan
        )
