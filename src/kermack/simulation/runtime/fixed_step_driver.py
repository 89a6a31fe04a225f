"""The way through the steps of a fixed-step method. All lanes take it together."""

from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import hot
from kermack.simulation.runtime.protocol import FIRST_OWN_ROW

# Rows of the first lane's counters: the segment of the grid, and the steps taken within it.
SEGMENT, SEGMENT_STEPS = range(FIRST_OWN_ROW, FIRST_OWN_ROW + 2)


class Grid(NamedTuple):
    """The segment from `ends[k]` to `ends[k + 1]` is cut into `steps[k]` equal steps."""

    ends: Array
    steps: Integers


@hot
def step_length(grid: Grid, counters: Integers) -> float:
    segment = counters[SEGMENT, 0]
    return float((grid.ends[segment + 1] - grid.ends[segment]) / grid.steps[segment])


@hot
def time_after(grid: Grid, counters: Integers, steps: int) -> float:
    """The time after this many more steps, which may not go beyond the segment."""
    segment, taken = counters[SEGMENT, 0], counters[SEGMENT_STEPS, 0] + steps
    if taken == grid.steps[segment]:
        return float(grid.ends[segment + 1])
    return float(grid.ends[segment] + taken * step_length(grid, counters))


@hot
def count_steps(grid: Grid, counters: Integers, steps: int) -> bool:
    """Move on by this many steps, and say whether that ends the segment."""
    counters[SEGMENT_STEPS, 0] += steps
    if counters[SEGMENT_STEPS, 0] < grid.steps[counters[SEGMENT, 0]]:
        return False
    counters[SEGMENT, 0], counters[SEGMENT_STEPS, 0] = counters[SEGMENT, 0] + 1, 0
    return True
