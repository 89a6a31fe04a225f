"""What a seasonal or pulsed model settles on, seen once a period: the stroboscopic diagram."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.theory.periodic.stroboscopic_map import StroboscopicMap

#: The periods in one round of a run. The last round is what a diagram shows.
_ROUND = 48
ROUNDS = 6
_LONGEST_REPEAT = 16


@dataclass(frozen=True)
class Attractor:
    """What a run settles on at one value of the parameter, seen once a period.

    Attributes:
        value: That value.
        multiple: After how many periods it repeats. None if it did not within the run: it is chaotic or
            quasi-periodic, or is still settling.
        states: Each compartment at those moments. There are none if the run failed.
    """

    value: float
    multiple: int | None
    states: dict[str, Array] = field(repr=False)


class Settled(NamedTuple):
    #: Over (period, unknown) and (period, state).
    unknowns: Array
    states: Array
    multiple: int | None
    #: Whether some of the infected are dying out.
    fading: bool


def seeded_start(strobe: StroboscopicMap) -> Array:
    """The unknowns of the model's own start, with a trace in each infected class that has none."""
    system, start = strobe.system, strobe.start
    return strobe.unknowns(
        np.where(system.infected & (start == 0), 1e-9 * system.scales, start), system.infected
    )


def reseeded(strobe: StroboscopicMap, unknowns: Array) -> Array:
    """With at least a trace in each infected class, so that what was dying out may come back."""
    infected = strobe.system.infected
    return np.where(infected[strobe.varied(infected)], np.maximum(unknowns, np.log(1e-9)), unknowns)


def settle(strobe: StroboscopicMap, unknowns: Array, rounds: int = ROUNDS) -> Settled:
    infected = strobe.system.infected
    sick = infected[strobe.varied(infected)]
    for _ in range(rounds):
        passage = strobe.run(unknowns, infected, _ROUND, 1e-7)
        path, unknowns = passage.unknowns, passage.unknowns[-1]
        for k in range(1, _LONGEST_REPEAT + 1):
            change = (path[k:] - path[:-k])[-_LONGEST_REPEAT:]
            fading = sick & (change < -1e-3).all(axis=0) & (path[-k:].max(axis=0) < -30)
            fading &= (np.ptp(change, axis=0) < 1e-3 * k) | (path[-1] < -200)
            if (abs(change[:, ~fading]) < 1e-3).all():
                # A damped oscillation comes close to itself after several periods, long before it has died.
                if all(abs(path[-1] - path[-1 - j])[~fading].max() > 0.03 for j in range(1, k)):
                    return Settled(path[-k:], passage.states[-k:], k, bool(fading.any()))
                break
    return Settled(path, passage.states, None, False)
