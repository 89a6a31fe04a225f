"""Loops that several drivers share. Each is compiled around the functions that a driver gives it."""

from collections.abc import Callable
from typing import Any, TypeVar

from kermack.arrays import Integers
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.runtime.protocol import (
    CAUSE,
    CLOSED,
    COMPLETED,
    END_RUN,
    FAILED,
    FINISHED,
    LANE,
    NEXT_RUN,
    OVER,
    PAUSED,
    RUN,
    RUNNING,
    STEPS,
    TOTAL_STEPS,
    WANTS_RUNS,
)

Context = TypeVar("Context")
Extra = TypeVar("Extra")

#: A fraction of a step is located to within this.
FRACTION_RESOLUTION = 2.0**-50
#: Enough to bring any interval of time down to neighbouring numbers.
_MOST_HALVINGS = 60


@hot
def _unit_cost(_: Any) -> int:
    return 1


def single_lane_loop(
    begin: Callable[[Context, Extra], int],
    advance: Callable[[Context, Extra], int],
    cost: Callable[[Context], int] = _unit_cost,
) -> Callable[[Context, Extra, Integers, Integers, int], int]:
    """The body of a driver that takes one run at a time, until the `cost` of its turns uses up a budget.

    `begin` starts a run and `advance` takes it one step on. Each returns RUNNING, OVER or a cause of failure.
    """

    @hot
    def loop(context: Context, extra: Extra, counters: Integers, queue: Integers, budget: int) -> int:
        while budget > 0:
            if counters[RUN, 0] >= 0:
                outcome = advance(context, extra)
            elif queue[NEXT_RUN] == queue[END_RUN]:
                return FINISHED if queue[CLOSED] else WANTS_RUNS
            else:
                for row in range(len(counters)):
                    counters[row, 0] = 0
                counters[RUN, 0] = queue[NEXT_RUN]
                queue[NEXT_RUN] += 1
                outcome = begin(context, extra)
            if outcome == OVER:
                queue[COMPLETED] += 1
                queue[TOTAL_STEPS] += counters[STEPS, 0]
                counters[RUN, 0] = -1
            elif outcome != RUNNING:
                queue[LANE], queue[CAUSE] = 0, outcome
                return FAILED
            budget -= cost(context)
        return PAUSED

    return loop


def bisection(
    has_happened: Callable[[float, Context], bool],
) -> Callable[[float, float, float, Context], tuple[float, float]]:
    """A search for the point at which `has_happened(point, context)` turns true.

    The search returns a point before it and one after it, which are at most `resolution` apart.
    """

    @helper
    def bisect(before: float, after: float, resolution: float, context: Context) -> tuple[float, float]:
        for _ in range(_MOST_HALVINGS):
            if after - before <= resolution:
                break
            middle = (before + after) / 2
            if has_happened(middle, context):
                after = middle
            else:
                before = middle
        return before, after

    return bisect
