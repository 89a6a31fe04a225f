"""The peak of a run and the end of its infection, noted at every event."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import hot

PEAK, PEAK_TIME, EXTINCTION = range(3)


class PeakTracker(NamedTuple):
    #: Positions of states. Nothing is watched if there are no infected.
    infectious: Integers
    infected: Integers
    #: Over (statistic, run).
    run_statistics: Array


@hot
def note_totals(peaks: PeakTracker, run: int, time: float, infectious: float, infected: float) -> None:
    """These totals hold from `time` on."""
    marks = peaks.run_statistics
    if infectious > marks[PEAK, run]:
        marks[PEAK, run], marks[PEAK_TIME, run] = infectious, time
    if infected != 0:
        marks[EXTINCTION, run] = math.nan
    elif math.isnan(marks[EXTINCTION, run]):
        marks[EXTINCTION, run] = time


@hot
def note_state(
    peaks: PeakTracker, run: int, time: float, work: Array, first: int, stride: int, lane: int
) -> None:
    """The same for states that lie `stride` rows apart."""
    infectious = infected = 0.0
    for k in range(len(peaks.infectious)):
        infectious += work[first + stride * peaks.infectious[k], lane]
    for k in range(len(peaks.infected)):
        infected += work[first + stride * peaks.infected[k], lane]
    note_totals(peaks, run, time, infectious, infected)
