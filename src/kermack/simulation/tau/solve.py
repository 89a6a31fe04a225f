"""`tau`: adaptive leaps that never make a count negative, with exact steps where counts are low."""

import math

import numpy as np

from kermack.errors import KermackError
from kermack.model.expressions.expression import TIMED, marked, names_in
from kermack.simulation.counting.lanes import MAX_EVENTS, CountingJob, CountingLanes, counted_solution
from kermack.simulation.events.surfaces import event_conditions
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime.protocol import CHANGE, CHANGED_STATE
from kermack.simulation.tau.driver import STATE_ROWS, STRIDE, Leaping, drive_leaping
from kermack.validation import positive_number, whole_number

RTOL = 0.02
#: If rates change with time, a run takes at least this many leaps, so that it sees a smooth pulse.
_FEWEST_LEAPS = 2000


def solve_tau(
    request: Request,
    *,
    rtol: float = RTOL,
    max_step: float | None = None,
    stop: str | None = None,
    max_events: int = MAX_EVENTS,
) -> Solution:
    """`rtol` is the share by which a compartment may change, or turn over, in one leap."""
    longest = longest_leap(request, rtol, max_step)
    job = CountingJob(request, stop, whole_number("max_events", max_events))
    steps = job.run(lambda: LeapingLanes(job, float(rtol), longest))
    return counted_solution(request, job.batch, stop, steps=steps, rtol=rtol)


def longest_leap(request: Request, rtol: float, max_step: float | None) -> float:
    if positive_number("rtol", rtol) > 0.5:
        raise KermackError(f"for method 'tau', rtol must be at most 0.5, not {rtol!r}")
    system, span = request.system, float(request.times[-1]) - request.model.start_time
    if max_step is not None:
        return positive_number("max_step", max_step)
    return span / _FEWEST_LEAPS if system.uses_time and span else math.inf


class LeapingLanes(CountingLanes):
    def __init__(self, job: CountingJob, epsilon: float, longest: float) -> None:
        super().__init__(
            job,
            job.watched.before_leaps,
            job.watched.timers_of_leaps,
            job.watched.passable_equalities(job.request),
        )
        system = job.request.system
        reactants = np.flatnonzero(np.isin(system.states, names_in(*system.rates)))
        states, entries = np.zeros((STATE_ROWS, len(system.states))), system.table[1]
        np.maximum.at(states[STRIDE], entries[:, CHANGED_STATE], abs(entries[:, CHANGE]))
        timed = bool(marked(event_conditions(system), TIMED))
        self.leaping = Leaping(
            epsilon, longest, system.uses_time, timed, reactants, states, np.zeros((2, len(system.rates), 1))
        )

    def drive(self) -> int:
        return drive_leaping(self.counting, self.leaping, self.queue, self.job.step_budget)
