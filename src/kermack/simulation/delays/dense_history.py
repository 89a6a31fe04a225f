"""The past of a Runge-Kutta run: its steps' polynomials are kept, and give the lagged values.

See Bellen and Zennaro (2003), "Numerical Methods for Delay Differential Equations".
"""

from kermack.arrays import Array
from kermack.native.jit.decorators import helper, hot
from kermack.native.kernels.dormand_prince import DENSE_TERMS, NODES, RungeKuttaRows
from kermack.simulation.delays.history_buffer import (
    FIRST_CURSOR,
    FIRST_TERM,
    INVERSE_LENGTH,
    NEWEST,
    STEP_START,
    History,
    before_start,
    find_step,
)

#: A switch's weight that changes by less than this has not changed.
_ROUNDING = 1e-12
#: One that changes by more than this at a stop has jumped.
_JUMP = 1e-6


@hot
def _past_value(ring: Array, row: int, k: int, time: float) -> float:
    """The polynomial whose terms begin in column k of a row."""
    x = (time - ring[row, STEP_START]) * ring[row, INVERSE_LENGTH]
    y = 1 - x
    value: float = ring[row, k] + x * (
        ring[row, k + 1] + y * (ring[row, k + 2] + x * (ring[row, k + 3] + y * ring[row, k + 4]))
    )
    return value


@hot
def look_back(history: History, symbol: int, now: float) -> float:
    time = now - history.lags[symbol]
    row = find_step(history, symbol, time)
    if row < 0:
        return before_start(history, symbol, time)
    return _past_value(history.ring, row, FIRST_TERM + DENSE_TERMS * history.slots[symbol], time)


@helper
def _differentiate(ring: Array, row: int, k: int) -> None:
    """Replace the polynomial of a switch's clock by that of its speed."""
    speed = ring[row, INVERSE_LENGTH]
    a, b, c, d = (
        ring[row, k + 1] * speed,
        ring[row, k + 2] * speed,
        ring[row, k + 3] * speed,
        ring[row, k + 4] * speed,
    )
    if abs(a - 1) + abs(b) + abs(c) + abs(d) < _ROUNDING:
        a, b, c, d = 1.0, 0.0, 0.0, 0.0
    ring[row, k], ring[row, k + 1], ring[row, k + 2] = a + b, -2 * b - c, 3 * c + 2 * d
    ring[row, k + 3], ring[row, k + 4] = -4 * d, 0.0


@helper
def switch_has_jumped(history: History, at: RungeKuttaRows, work: Array) -> bool:
    """With the slopes just after a stop: whether a switch's weight differs from that just before."""
    row, jumped = history.marks[NEWEST] & (len(history.ring) - 1), False
    for k in range(len(history.clocks) if history.marks[NEWEST] >= 0 else 0):
        slot = history.clocks[k]
        before = _past_value(history.ring, row, FIRST_TERM + DENSE_TERMS * slot, work[at.time, 0])
        jumped |= abs(work[at.slopes + history.kept[slot], 0] - before) > _JUMP
    return jumped


@hot
def remember(history: History, at: RungeKuttaRows, work: Array) -> None:
    history.marks[NEWEST] += 1
    row = history.marks[NEWEST] & (len(history.ring) - 1)
    ring, kept, dense, stride = history.ring, history.kept, at.dense, at.states
    ring[row, STEP_START], ring[row, INVERSE_LENGTH] = work[at.time_before, 0], 1 / work[at.taken, 0]
    for slot in range(len(kept)):
        first = dense + kept[slot]
        for term in range(DENSE_TERMS):
            ring[row, FIRST_TERM + DENSE_TERMS * slot + term] = work[first + term * stride, 0]
    for k in range(len(history.clocks)):
        _differentiate(ring, row, FIRST_TERM + DENSE_TERMS * history.clocks[k])


@hot
def supply_lagged(history: History, at: RungeKuttaRows, work: Array) -> float:
    """Put the lagged values of every stage in place, and return the length of the coming step."""
    time, wanted, count = work[at.time, 0], work[at.step, 0], len(history.lags)
    h: float = (work[at.limit, 0] if time + 1.01 * wanted >= work[at.limit, 0] else time + wanted) - time
    earliest, latest, ring, mask = (
        work[at.earliest, 0],
        work[at.latest, 0],
        history.ring,
        len(history.ring) - 1,
    )
    newest = history.marks[NEWEST]
    for symbol in range(count):
        lag, k = history.lags[symbol], FIRST_TERM + DENSE_TERMS * history.slots[symbol]
        step = -1
        for stage in range(5):
            moment = min(max(time + NODES[stage] * h, earliest), latest)
            if step < 0:
                value = look_back(history, symbol, moment)
                if newest >= 0 and ring[history.marks[FIRST_CURSOR + symbol] & mask, 0] <= moment - lag:
                    step = history.marks[FIRST_CURSOR + symbol]
            else:  # the stages come in order, so the search goes on from the last one's step
                while step < newest and ring[(step + 1) & mask, STEP_START] <= moment - lag:
                    step += 1
                value = _past_value(ring, step & mask, k, moment - lag)
            work[at.lagged + stage * count + symbol, 0] = value
    return h
