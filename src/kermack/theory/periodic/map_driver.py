"""The loop that carries a state and its variations across a smooth stretch of a period.

It is the eighth-order method DOP853 of Hairer, Nørsett and Wanner (1993), "Solving Ordinary Differential
Equations I", on an interpreted tape.

Between outbreaks the infected may fall below the smallest float. Their equations are linear there, so each
group of them is held as a multiple of exp(offset), which keeps it near `TRACE`.
"""

import math

from kermack.arrays import Array, Integers
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import driver, helper

#: The groups of states: the uninfected, the infected of an orbit, and those that could only invade it.
HEALTHY, PRESENT, ABSENT = 0, 1, 2
TRACE = 1e-90
MOST_STEPS = 50_000


@helper
def _rescale(y: Array, scales: Array, groups: Integers, offsets: Array, group: int) -> float:
    """Gives the largest share in the group, as it is held."""
    largest = 0.0
    for i in range(len(y)):
        if groups[i] == group:
            largest = max(largest, abs(y[i, 0]) / scales[i])
    if largest > 1e-30:  # whatever was held as a trace, these came from outside
        offsets[group] = 0.0 if group == PRESENT else math.nan
    elif 0 < largest < 1e-120 or (largest > 1e-60 and (group == ABSENT or offsets[group] < 0)):
        shift = math.log(TRACE / largest)
        shift = shift if group == ABSENT else max(shift, offsets[group])
        offsets[group] -= shift
        for i in range(len(y)):
            for j in range(y.shape[1] if groups[i] == group else 0):
                y[i, j] *= math.exp(shift)
        return largest * math.exp(shift)
    return largest


@driver
def advance(
    code: Integers,
    outputs: Integers,
    registers: Array,
    tangents: Array,
    tableau: Array,
    y: Array,
    work: Array,
    scales: Array,
    groups: Integers,
    offsets: Array,
    peaks: Array,
    first: float,
    last: float,
    longest: float,
    tolerance: float,
) -> bool:
    """Advance y, over (state, value and then variations), and raise `peaks`. False if the steps give out.

    The tape's inputs begin with the states and time. The rows of `tableau` are the 12 stages, the weights,
    the two estimates of the error, and the nodes.
    """
    size, width = y.shape
    t, step, margin = first, longest / 4, 1e-10 * (last - first) + 4e-16 * abs(last)
    for _ in range(MOST_STEPS):
        present = _rescale(y, scales, groups, offsets, PRESENT)
        absent = _rescale(y, scales, groups, offsets, ABSENT)
        if t >= last:
            return True
        h = min(step, last - t)
        for stage in range(13):
            for i in range(size):
                for j in range(width):
                    total = 0.0
                    for k in range(stage):
                        total += tableau[stage, k] * work[k, i, j]
                    work[12, i, j] = y[i, j] + h * total
            if stage == 12:
                break
            for i in range(size):
                registers[i] = work[12, i, 0]
                for j in range(1, width):
                    tangents[i, j - 1] = work[12, i, j]
            # A rate may jump at either end.
            registers[size] = min(max(t + h * tableau[15, stage], first + margin), last - margin)
            run_tape(code, registers, tangents, width - 1)
            for i in range(size):
                work[stage, i, 0] = registers[outputs[i]]
                for j in range(1, width):
                    work[stage, i, j] = tangents[outputs[i], j - 1]
        fifth, third = 0.0, 0.0
        for i in range(size):
            floor = 1e-6 if groups[i] == HEALTHY else 1e-12 * (present if groups[i] == PRESENT else absent)
            own = floor * scales[i] + max(abs(y[i, 0]), abs(work[12, i, 0])) + 1e-300
            for j in range(width):
                high, low = 0.0, 0.0
                for k in range(12):
                    high += tableau[13, k] * work[k, i, j]
                    low += tableau[14, k] * work[k, i, j]
                allowed = tolerance * (100 * (own + abs(work[12, i, j])) if j else own)
                fifth += (high / allowed) ** 2
                third += (low / allowed) ** 2
        error = h * fifth / math.sqrt(fifth + 0.01 * third + 1e-300)
        if error <= 1:
            t = last if h == last - t else t + h
            for i in range(size):
                peaks[i] = max(peaks[i], work[12, i, 0])
                for j in range(width):
                    y[i, j] = work[12, i, j]
        step = min(
            longest, h * (max(0.2, min(5.0, 0.85 * (error + 1e-30) ** -0.125)) if error < 1e9 else 0.2)
        )
        if t + step == t and t < last:
            break
    return False
