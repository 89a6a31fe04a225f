"""The driver of Taylor steps. A run that proves stiff, or meets any trouble, is given up to another
method."""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper, run_kernel, scalar_driver
from kermack.native.kernels.taylor import TERMS, TaylorRows
from kermack.simulation.ode.tolerances import Tolerances
from kermack.simulation.runtime.protocol import (
    CLOSED,
    COMPLETED,
    END_RUN,
    FINISHED,
    NEXT_RUN,
    PAUSED,
    RUN,
    STEPS,
    TOTAL_STEPS,
    WANTS_RUNS,
    Batch,
    load_run,
    note_underflow,
)

#: A run's pace is judged each time that it has taken this many more steps.
_REVIEW = 32
#: A run is too slow if, after a multiple of the first number of steps, it would still need the second.
_SETTLED, _MOST_STEPS = 1024, 200_000
#: This term of the series is the error of a method of order 5.
_ERROR_TERM = 6
#: A last term that sets the step's length is well above this share of the tolerance.
_FELT = 1e-5


class TaylorControl(NamedTuple):
    rtol: float
    tolerances: Tolerances
    #: The batch's times, and then infinity.
    times: Array
    max_steps: int
    #: A stiff run is given up if, at its present pace, it would need this many steps more than it took.
    stiff_steps_limit: float
    #: For each run that is given up: the time at which it proved stiff, or infinity for other trouble.
    given_up: Array


@helper
def _begin(batch: Batch, control: TaylorControl, at: TaylorRows, work: Array, lane: int, run: int) -> None:
    load_run(batch, run, work, lane, at.state, at.constants)
    row = run % len(control.tolerances.atols)
    for i in range(at.states):
        work[at.atol + i, lane] = control.tolerances.atols[row, i]
        work[at.final_atol + i, lane] = control.tolerances.final_atols[row, i]
        work[at.negative_tol + i, lane] = control.tolerances.negative_tol[row, i]
    last = batch.times[len(batch.times) - 1]
    work[at.time, lane], work[at.limit, lane], work[at.rtol, lane] = batch.start_time, last, control.rtol
    # A short first step resolves the states that start at 0, however small they stay.
    work[at.unit, lane], work[at.reach, lane] = 1e-5 * (last - batch.start_time), 1.0
    work[at.active, lane], work[at.report.due, lane] = 1.0, batch.times[0]


@helper
def _aim(
    batch: Batch, control: TaylorControl, at: TaylorRows, words: Integers, lane: int, run: int, cursor: int
) -> None:
    """Tell the kernel where to report, from this time on."""
    report, values = at.report, batch.values
    words[report.source, lane] = np.int64(control.times.ctypes.data) + 8 * cursor
    words[report.target, lane] = np.int64(values.ctypes.data) + run * values.strides[1]
    words[report.stride, lane], words[report.states, 0] = values.strides[0], len(batch.recorded)
    for i in range(len(batch.recorded)):
        words[report.recorded + i, 0] = at.terms + TERMS * batch.recorded[i]


@helper
def _is_stiff(at: TaylorRows, work: Array, lane: int) -> bool:
    """Whether stability alone limits the step: the last term sets its length, and not the rounding of a rate;
    and yet a method of order 5 would be as accurate in it."""
    limited = False
    for i in range(at.states):
        allowed = abs(work[at.state + i, lane]) * work[at.rtol, lane] + work[at.atol + i, lane]
        if not abs(work[at.terms + TERMS * i + _ERROR_TERM, lane]) <= allowed:
            return False
        limited |= abs(work[at.terms + TERMS * i + TERMS - 1, lane]) > _FELT * allowed
    return limited


@scalar_driver
def drive_taylor(
    batch: Batch,
    queue: Integers,
    counters: Integers,
    work: Array,
    words: Integers,
    spare: Array,
    kernel: int,
    at: TaylorRows,
    control: TaylorControl,
    budget: int,
) -> int:
    for lane in range(work.shape[1]):
        words[at.report.spare, lane] = np.int64(spare.ctypes.data) + 4 * len(spare)  # clear of other threads
    while budget > 0:
        allowed, busy = budget, False
        for lane in range(work.shape[1]):
            if counters[RUN, lane] < 0:
                # An empty lane must point somewhere too, and report nothing.
                _aim(batch, control, at, words, lane, 0, len(batch.times))
                work[at.active, lane], work[at.report.due, lane] = 0.0, math.inf
                if queue[NEXT_RUN] < queue[END_RUN]:
                    _begin(batch, control, at, work, lane, queue[NEXT_RUN])
                    _aim(batch, control, at, words, lane, queue[NEXT_RUN], 0)
                    counters[RUN, lane], counters[STEPS, lane] = queue[NEXT_RUN], 0
                    queue[NEXT_RUN] += 1
                elif not queue[CLOSED]:
                    return WANTS_RUNS
            if counters[RUN, lane] >= 0:
                steps = counters[STEPS, lane]
                allowed, busy = min(allowed, _REVIEW - steps % _REVIEW, control.max_steps - steps), True
        if not busy:
            return FINISHED
        taken = run_kernel(kernel, work, allowed)
        budget -= taken
        for lane in range(work.shape[1]):
            if counters[RUN, lane] < 0:
                continue
            counters[STEPS, lane] += taken
            steps, left = counters[STEPS, lane], work[at.limit, lane] - work[at.time, lane]
            done, sound = work[at.report.due, lane] == math.inf, work[at.sound, lane] != 0
            for i in range(at.states):
                state = work[at.state + i, lane]
                if state > 0 and work[at.terms + TERMS * i + 1, lane] < 0:
                    note_underflow(batch, counters[RUN, lane], i, state, work[at.time, lane])
            remaining = left / work[at.unit, lane] if steps % _REVIEW == 0 and not done else 0.0
            stiff = sound and remaining > control.stiff_steps_limit + steps and _is_stiff(at, work, lane)
            slow = steps % _SETTLED == 0 and not remaining <= _MOST_STEPS
            if done or not sound or stiff or slow or steps == control.max_steps:
                if not (done and sound):
                    control.given_up[counters[RUN, lane]] = work[at.time, lane] if stiff else math.inf
                queue[COMPLETED] += 1
                queue[TOTAL_STEPS] += steps
                counters[RUN, lane] = -1
    return PAUSED
