"""The past of a Runge-Kutta run: its steps' polynomials are kept, and give the lagged values."""

from kermack.arrays import Array
from kermack.native.jit.decorators import hot
from kermack.native.kernels.dormand_prince import DENSE_TERMS, NODES, RungeKuttaRows
from kermack.simulation.delays.history_buffer import NEWEST, History, before_start, find_step


@hot
def _past_value(ring: Array, row: int, k: int, time: float) -> float:
    """The polynomial whose terms begin in column k of a row."""
    x = (time - ring[row, 0]) * ring[row, 1]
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
    return _past_value(history.ring, row, 2 + DENSE_TERMS * history.slots[symbol], time)


@hot
def remember(history: History, at: RungeKuttaRows, work: Array) -> None:
    history.marks[NEWEST] += 1
    row = history.marks[NEWEST] & (len(history.ring) - 1)
    ring, kept, dense, stride = history.ring, history.kept, at.dense, at.states
    ring[row, 0], ring[row, 1] = work[at.time_before, 0], 1 / work[at.taken, 0]
    for slot in range(len(kept)):
        first = dense + kept[slot]
        for term in range(DENSE_TERMS):
            ring[row, 2 + DENSE_TERMS * slot + term] = work[first + term * stride, 0]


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
        lag, k = history.lags[symbol], 2 + DENSE_TERMS * history.slots[symbol]
        step = -1
        for stage in range(5):
            moment = min(max(time + NODES[stage] * h, earliest), latest)
            if step < 0:
                value = look_back(history, symbol, moment)
                if newest >= 0 and ring[history.marks[2 + symbol] & mask, 0] <= moment - lag:
                    step = history.marks[2 + symbol]
            else:  # the stages come in order, so the search goes on from the last one's step
                while step < newest and ring[(step + 1) & mask, 0] <= moment - lag:
                    step += 1
                value = _past_value(ring, step & mask, k, moment - lag)
            work[at.lagged + stage * count + symbol, 0] = value
    return h
