"""The times at which formulas jump or bend, so that no solver steps over a short pulse."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import (
    TIME,
    TIMED,
    Expr,
    fold,
    marked,
    names_in,
    number,
    rebuild,
    walk,
)
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.properties import degrees, depends_on
from kermack.simulation.events.driver import TIME_RESOLUTION

MOST_JUMPS = 1_000_000
#: A condition that is not linear in time is examined at this many points, and at its turning points.
_SCAN = 20_000
_STEPWISE = ("floor", "ceil", *COMPARISONS)


def time_switches(roots: Sequence[Expr], states: Collection[str]) -> list[tuple[Expr, bool]]:
    """The functions of time alone whose zeros are jumps or, where flagged, whose whole values are.

    Inner ones come first.
    """
    roots = marked(roots, TIMED)
    on_time, on_state = depends_on(roots, {"t"}), depends_on(roots, states)
    switches = []
    for node in (node for node in walk(roots) if on_time[node] and not on_state[node]):
        if node.op in (*COMPARISONS, "min", "max"):
            switches.append((node.args[0] - node.args[1], False))
        elif node.op in ("abs", "floor", "ceil"):
            switches.append((node.args[0], node.op != "abs"))
    return list(dict.fromkeys(switches))


def jump_times(
    switches: Sequence[tuple[Expr, bool]], values: Mapping[str, float], first: float, last: float
) -> Array:
    """The jumps strictly between `first` and `last`, in order."""
    found: dict[Expr, Array] = {}
    for function, whole in switches:
        if (
            not whole
            and function.op == "add"
            and len(function.args) == 2
            and function.args[0] is TIME
            and "t" not in names_in(function.args[1])
        ):
            found[function] = -np.array(evaluate(function.args[1:], values))  # the usual case, t < 30
            continue
        inner = [found[x] for x, _ in time_switches([function], ()) if x in found]
        edges = np.concatenate([[first], distinct(inner, first, last), [last]])
        crossings = _crossings(function, whole, values, edges)
        found[function] = np.concatenate([found.get(function, []), crossings])
    return distinct(list(found.values()), first, last)


def distinct(parts: Sequence[Array], first: float, last: float) -> Array:
    """The times inside (first, last), sorted, with those that differ only by rounding merged."""
    times: Array = np.sort(np.concatenate([[first], *parts]))
    times = times[(times >= first) & (times < last - 4 * TIME_RESOLUTION * abs(last))]
    return np.extract(np.diff(times) > 4 * TIME_RESOLUTION * np.abs(times[1:]), times[1:])


def _crossings(function: Expr, whole: bool, values: Mapping[str, float], edges: Array) -> Array:
    def value(times: Array) -> Array:
        return np.broadcast_to(evaluate_arrays([function], {**values, "t": times})[0], times.shape)

    inset = np.minimum(2 * TIME_RESOLUTION * np.maximum(abs(edges[:-1]), abs(edges[1:])), np.diff(edges) / 4)
    pieces = 1 if _piecewise_linear(function) else max(16, _SCAN // (len(edges) - 1))
    grid = np.linspace(edges[:-1] + inset, edges[1:] - inset, pieces + 1, axis=1)
    if pieces > 1:
        _move_to_turning_points(grid, value)
    low, high = grid[:, :-1].ravel(), grid[:, 1:].ravel()
    levels = [np.floor(value(ends)) if whole else 1.0 * (value(ends) >= 0) - 1 for ends in (low, high)]
    counts = np.nan_to_num(abs(levels[1] - levels[0]), nan=0, posinf=math.inf)
    if counts.sum() > MOST_JUMPS:
        raise KermackError(f"the rates jump more than the limit of {MOST_JUMPS:,} times during the run")
    piece = np.repeat(np.arange(len(counts)), counts.astype(int))
    # Each piece is searched once for each level that it crosses.
    level = np.minimum(*levels)[piece] + 1 + np.arange(len(piece)) - np.searchsorted(piece, piece)
    low, high, rising = low[piece], high[piece], (levels[1] > levels[0])[piece]
    if pieces == 1:
        return np.asarray(low + (level - value(low)) * (high - low) / (value(high) - value(low)))
    for _ in range(120):
        if not (np.nextafter(low, high) < high).any():
            break
        middle = (low + high) / 2
        past = (value(middle) >= level) == rising
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return np.where(rising, high, low)


def _piecewise_linear(function: Expr) -> bool:
    def flatten(node: Expr, args: list[Expr]) -> Expr:
        if node.op in _STEPWISE:
            return number(math.e)  # constant between its own jumps; the value is immaterial
        return args[0] + args[-1] if node.op in ("abs", "min", "max") else rebuild(node, args)

    if any(node.op == "if" for node in walk([function])):
        return False
    return degrees(fold([function], flatten), {"t": 1})[0] <= 1


def _move_to_turning_points(grid: Array, value: Callable[[Array], Array]) -> None:
    """Move each grid point that is a local extreme onto the true one, where a narrow pulse would hide."""
    rise = np.diff(value(grid), axis=1)
    rows, columns = np.nonzero(rise[:, :-1] * rise[:, 1:] < 0)
    low, high, sign = grid[rows, columns], grid[rows, columns + 2], np.sign(rise[rows, columns])
    for _ in range(50 if len(rows) else 0):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rightwards = sign * value(left) < sign * value(right)
        low, high = np.where(rightwards, left, low), np.where(rightwards, high, right)
    grid[rows, columns + 1] = (low + high) / 2
    grid.sort(axis=1)
