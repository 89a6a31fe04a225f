"""A problem as a nonlinear programme, by direct single shooting with controls that are constant in intervals.

Each decision goes from 0 to 1 over its range. The value of an interval is then multiplied by the root of its
share of the time, so that distances between plans, and with them the solvers' steps, do not depend on the
grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.control.responses import Responses
from kermack.control.setting import FEASIBLE, Setting, Timing
from kermack.control.solvers import Solution

#: A free control's interval is looked at in this many stretches, and the whole run in so many.
PARTS, _FEWEST_STRETCHES, _MOST_STRETCHES = 4, 32, 1500
#: Stands for the values of a run that fails, so that a solver steps back.
_FAILED = 1e6
#: The edges of the intervals. Controls with one timing share them, as a dose for one group is taken from
#: another.
Edges = Mapping[Timing, Array]


@dataclass(frozen=True)
class Schedule:
    """A plan, in shares of the ranges."""

    edges: Edges
    #: For each control, its level in each interval.
    levels: list[Array]
    chosen: Array


class Scales(NamedTuple):
    objective: float
    #: For each constraint, and then each ceiling.
    excesses: Array


def possible_edges(timing: Timing, edges: Array) -> Array:
    """Those that the next refinement may choose from."""
    if timing.period:
        return timing.changes
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(PARTS) / PARTS, edges[-1])


def stretches(setting: Setting, edges: Edges, watched: Array) -> Array:
    """The times at which the run stops. `watched` are those at which a constraint was found broken."""
    span = setting.last - setting.first
    grid = np.unique(
        np.concatenate([[setting.first, setting.last], *(possible_edges(*x) for x in edges.items())])
    )
    # What is tested at all times needs points as close as its changes are quick, and one just before each
    # jump.
    peaks = [x.formula for x in setting.problem.measures.values() if x.kind == "peak"]
    tested = [*peaks, *(x.excess for x in setting.problem.constraints)]
    followed = any(setting.moving(x) - {*setting.problem.controls} for x in tested)
    fewest = np.clip(followed * span / setting.quickest, _FEWEST_STRETCHES, _MOST_STRETCHES)
    if (followed or any(map(setting.is_path, setting.constraints))) and len(setting.jumps) < _MOST_STRETCHES:
        watched = np.concatenate(
            [
                watched,
                setting.jumps,
                (np.append(setting.jumps, setting.last) - 3e-8 * span).clip(setting.first),
            ]
        )
    counts = np.ceil(fewest * np.diff(grid) / span - 1e-9).astype(int)
    more = (np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(grid, grid[1:], counts, strict=False) if n > 1)
    grid = np.unique(np.concatenate([grid, *more, watched]))
    # Of times that only rounding tells apart, one is kept.
    grid = grid[np.append(True, np.diff(grid) > 1e-8 * span)]
    grid[-1] = setting.last
    return np.asarray(grid)


class Transcription:
    def __init__(self, responses: Responses, edges: Edges, scales: Scales) -> None:
        self.responses, self.edges, self.scales, setting = responses, edges, scales, responses.setting
        self._setting, middles, count = (
            setting,
            (responses.grid[:-1] + responses.grid[1:]) / 2,
            len(setting.timings),
        )
        self._starts = np.cumsum([0, *(len(edges[x]) - 1 for x in setting.timings)])
        self._roots = np.concatenate(
            [
                *(np.sqrt(np.diff(edges[x]) / (x.last - x.first)) for x in setting.timings),
                np.ones(len(setting.problem.choices) + len(setting.ceilings)),
            ]
        )
        #: For each input of the responses: its variable, or -1; and the input is `_offsets + _slopes *
        #: variable`.
        self._sources = np.concatenate(
            [
                *(
                    np.where(
                        (middles > x.first) & (middles < x.last),
                        first + edges[x].searchsorted(middles) - 1,
                        -1,
                    )
                    for x, first in zip(setting.timings, self._starts, strict=False)
                ),
                np.arange(self._starts[-1], len(self._roots)),
            ]
        )
        repeats = [len(middles)] * count + [1] * (len(setting.names) - count + len(setting.ceilings))
        ceilings = scales.excesses[len(setting.constraints) :]
        low, widths = (
            np.append(setting.bounds[:, 0], 0 * ceilings),
            np.append(np.ptp(setting.bounds, axis=1), ceilings),
        )
        usual = np.append([setting.model.values[x] for x in setting.names], ceilings)
        free = self._sources >= 0
        self._offsets = np.where(free, np.repeat(low, repeats), np.repeat(usual, repeats))
        self._slopes = np.where(free, np.repeat(widths, repeats) / self._roots[self._sources], 0.0)
        self.bounds = np.column_stack([0 * self._roots, self._roots])
        self.bounds[len(self._roots) - len(ceilings) :] = -np.inf, np.inf
        self._sizes = np.append(scales.objective, scales.excesses[responses.owners])
        # A constraint on controls alone is the same throughout an interval.
        controls, pieces = (
            {*setting.problem.controls},
            np.unique([setting.first, *(y for x in edges.values() for y in x)]),
        )
        alone = np.array([set() < setting.moving(x) <= controls for x in responses.excesses], dtype=bool)[
            responses.owners
        ]
        piece = pieces.searchsorted(responses.times + 1e-8 * (setting.last - setting.first))
        self.distinct = (
            ~alone | (np.diff(piece, prepend=-1) != 0) | (np.diff(responses.owners, prepend=-1) != 0)
        )
        self.owners, self.of_controls = responses.owners, alone
        steered = np.array(
            [not controls.isdisjoint(setting.moving(x)) for x in responses.excesses], dtype=bool
        )
        #: Whether a constraint involves both states and controls.
        self.of_both = steered[responses.owners] & ~alone
        self._last = b"", np.zeros(0)

    def _inputs(self, point: Array) -> Array:
        return np.asarray(self._offsets + self._slopes * point[self._sources])

    def values(self, point: Array) -> Array:
        if self._last[0] != point.tobytes():
            values = self.responses.values(self._inputs(point)) / self._sizes
            self._last = (
                point.tobytes(),
                values if np.isfinite(values).all() else np.full(len(values), _FAILED),
            )
        return self._last[1]

    def fails(self, point: Array) -> bool:
        return bool(self.values(point)[0] == _FAILED)

    def _by_stretch(self, point: Array, weights: Array) -> Array:
        found = self.responses.gradients(self._inputs(point), weights / self._sizes) * self._slopes
        return np.nan_to_num(found, posinf=_FAILED, neginf=-_FAILED)

    def gradients(self, point: Array, weights: Array) -> Array:
        free = np.flatnonzero(self._sources >= 0)
        firsts = np.flatnonzero(np.diff(self._sources[free], prepend=-1))
        return np.asarray(np.add.reduceat(self._by_stretch(point, weights)[:, free], firsts, axis=1))

    def point(self, schedule: Schedule) -> Array:
        """The same plan on these intervals, with each ceiling on its peak."""
        levels = (
            y[schedule.edges[x].searchsorted((self.edges[x][:-1] + self.edges[x][1:]) / 2) - 1]
            for x, y in zip(self._setting.timings, schedule.levels, strict=True)
        )
        count = len(self._setting.ceilings)
        point = np.concatenate([*levels, schedule.chosen, np.zeros(count)]) * self._roots
        excess = self.values(point)[1:] if count else point
        for k in range(count):
            point[k - count] = excess[self.responses.owners == len(self._setting.constraints) + k].max()
        return point

    def schedule(self, point: Array) -> Schedule:
        *levels, rest = np.split(point / self._roots, self._starts[1:])
        return Schedule(self.edges, levels, rest[: len(self._setting.problem.choices)])

    def summits(self, solution: Solution) -> Array:
        """Times around each maximum of a constraint that a parabola puts well above the ends of its
        stretch."""
        grid, excess, found = self.responses.grid, self.values(solution.point)[1:], [np.zeros(0)]
        lengths = np.diff(grid)
        for owner in np.flatnonzero(np.bincount(self.responses.owners) >= len(grid)):
            values = excess[self.responses.owners == owner][: len(grid)]
            slopes = np.diff(values) / lengths
            bends = np.pad(-2 * np.diff(slopes) / (grid[2:] - grid[:-2]), 1)
            bends = np.maximum(np.maximum(bends[:-1], bends[1:]), 1e-100)
            offsets = (slopes / bends).clip(-lengths / 2, lengths / 2)
            heights = (
                values[:-1] + slopes * (lengths / 2 + offsets) + bends / 2 * (lengths**2 / 4 - offsets**2)
            )
            over = heights > solution.violation + FEASIBLE / 2
            found += [(grid[:-1] + lengths / 2 + offsets + side * lengths / 6)[over] for side in (-1, 0, 1)]
        return np.concatenate(found).clip(grid[0], grid[-1])

    def gains(self, solution: Solution) -> dict[Timing, Array]:
        """For each interval, about how much the objective would fall if it were split.

        At the optimum the Lagrangian is flat along each interval's level, but not along the levels of its
        parts. Each part is taken to move downhill by half the jump to the neighbouring levels, within its
        range.
        """
        grid, setting = self.responses.grid, self._setting
        slopes = (
            self._by_stretch(solution.point, np.append(1.0, solution.multipliers)[None])[0]
            * self._roots[self._sources]
        )
        found: dict[Timing, Array] = {
            timing: np.zeros(len(edges) - 1) for timing, edges in self.edges.items()
        }
        middles = (grid[:-1] + grid[1:]) / 2
        for k, (timing, levels) in enumerate(
            zip(setting.timings, self.schedule(solution.point).levels, strict=True)
        ):
            parts, inside = (
                possible_edges(timing, self.edges[timing]),
                (middles > timing.first) & (middles < timing.last),
            )
            own = np.bincount(
                parts.searchsorted(middles[inside]) - 1,
                slopes[k * len(middles) :][: len(middles)][inside],
                len(parts) - 1,
            )
            interval = self.edges[timing].searchsorted((parts[:-1] + parts[1:]) / 2) - 1
            jumps = abs(np.diff(levels, prepend=levels[0], append=levels[-1]))
            reach = np.maximum(np.maximum(jumps[:-1], jumps[1:]) / 2, 0.02)[interval]
            room = np.where(own > 0, levels[interval], 1 - levels[interval])
            found[timing] += np.bincount(interval, abs(own) * np.minimum(reach, room) / 2) * (
                np.bincount(interval) > 1
            )
        return found
