"""The windows of time over which thinning bounds the rates, in small models and in large."""

from kermack.native.jit.decorators import hot
from kermack.simulation.events.driver import TIME_RESOLUTION

#: The first window, as a share of the run.
FIRST_WINDOW = 1 / 64
#: Interval arithmetic gives a bound beyond this where it finds none.
UNBOUNDED = 1e299


@hot
def shortest_window(now: float) -> float:
    return max(4 * TIME_RESOLUTION * abs(now), 1e-300)
