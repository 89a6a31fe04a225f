"""Jumps at times that only the run knows, such as switches, come back through the delays. Solvers stop
there."""

import math

from kermack.arrays import Array
from kermack.native.jit.decorators import helper
from kermack.simulation.events.driver import just_after

#: Rows for the echoes to come. Those that find no room are left to the control of the error.
ECHO_ROWS = 128
#: Row 0 holds their number. Each other holds a time, and how many more delays that echo matters for.
WHEN, LIFE = range(2)
#: A jump in the k-th derivative matters to a method of order 5 until it has passed through five delays.
ECHOES = 5


@helper
def next_echo(echoes: Array, lags: Array, time: float, jumped: bool) -> float:
    """Send on the echoes that are due, and a jump at this time. Return when the next is due."""
    count, life, soonest = 0, ECHOES if jumped else 0, math.inf
    for k in range(1, int(echoes[0, 0]) + 1):
        if echoes[k, WHEN] <= just_after(time):
            life = max(life, int(echoes[k, LIFE]))
        else:
            count += 1
            echoes[count, WHEN], echoes[count, LIFE] = echoes[k, WHEN], echoes[k, LIFE]
    for k in range(len(lags) if life else 0):
        # The weaker an echo, the less room it may take.
        if count + 1 < len(echoes) * life // ECHOES and time + lags[k] > just_after(time):
            count += 1
            echoes[count, WHEN], echoes[count, LIFE] = time + lags[k], life - 1
    echoes[0, 0] = count
    for k in range(1, count + 1):
        soonest = min(soonest, echoes[k, WHEN])
    return soonest
