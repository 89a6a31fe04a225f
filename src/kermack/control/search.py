"""The search: many starts on a coarse grid, and then finer grids until the objective holds still."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.control.responses import MOST_STEPS, AdjointResponses, DifferencedResponses, Responses
from kermack.control.setting import FEASIBLE, Setting, Timing
from kermack.control.solvers import MOST_DENSE, Solution, size_at, solve
from kermack.control.transcription import (
    PARTS,
    Edges,
    Scales,
    Schedule,
    Transcription,
    possible_edges,
    stretches,
)
from kermack.errors import KermackError
from kermack.model.value_sets import Varying
from kermack.simulation.gradients.obstacles import TOO_DENSE, obstacle
from kermack.theory.unavailable import UnavailableError

#: The first grid has about this many variables, in so many intervals for each control.
_FIRST_VARIABLES, _FIRST_INTERVALS = 64, (4, 16)
#: No grid has more variables than this, unless `every` asks for them.
MOST_VARIABLES, _MOST_GRIDS = 640, 14
#: Up to this many intervals, those that promise most are cut in four and not in two.
_QUARTERED = 48
#: Up to this many jumps are edges of the first grid.
_MOST_JUMPS = 100
#: Shooting forwards cannot be trusted with an objective that the starts make this many times as large.
_TOO_SENSITIVE = 1e9
#: From this range on, a choice may be a number of people.
_COUNTED = 100


class Candidate(NamedTuple):
    programme: Transcription
    solution: Solution
    #: The estimate of how far its objective is from that of the finest grid, and whether that is near enough.
    error: float = np.inf
    settled: bool = False

    @property
    def schedule(self) -> Schedule:
        return self.programme.schedule(self.solution.point)


def _first_edges(timing: Timing, count: int, jumps: Array) -> Array:
    """A plan often changes quickly at its two ends, and where something else jumps."""
    if not timing.period:
        span, near = timing.last - timing.first, np.array([1 / 4, 1 / 32]) / count
        inside = jumps[(jumps > timing.first + 1e-6 * span) & (jumps < timing.last - 1e-6 * span)]
        inside = (
            inside[np.diff(inside, prepend=-np.inf) > 1e-6 * span]
            if len(inside) <= _MOST_JUMPS
            else inside[:0]
        )
        usual = timing.first + span * np.concatenate([np.arange(1, count) / count, near, 1 - near])
        apart = abs(usual[:, None] - inside).min(axis=1, initial=np.inf) > 1e-4 * span
        return np.sort([timing.first, *usual[apart], *inside, timing.last])
    return np.asarray(
        timing.changes[np.unique(np.linspace(0, len(timing.changes) - 1, count + 1).round().astype(int))]
    )


def _trouble(responses: Responses) -> str:
    if isinstance(responses, AdjointResponses) and responses.too_dense:
        return f"the model has {TOO_DENSE}"
    return f"many runs fail, or take over {MOST_STEPS:,} steps"


class Search:
    def __init__(self, setting: Setting, starts: int, seed: int, report: Callable[[], None]) -> None:
        self._setting, self._report, self._watched = setting, report, np.zeros(0)
        #: Objectives below this, in their scale, count as 0.
        self._least = 1e-16
        self._large = (
            sum(len(x.changes) for x in setting.timings if x.period) > MOST_DENSE or len(setting.timings) > 4
        )
        count = int(np.clip(_FIRST_VARIABLES // max(len(setting.timings), 1), *_FIRST_INTERVALS))
        edges = {x: _first_edges(x, count, setting.jumps) for x in setting.timings}
        schedules = self._starts(edges, starts, np.random.default_rng(seed))
        varying = Varying(setting.steered, [*setting.problem.choices, *setting.sets.varying.names])
        judged = [
            *(x.formula for x in setting.problem.measures.values()),
            *(x.excess for x in setting.constraints),
        ]
        cause = obstacle(
            varying, setting.solved, [x for x in setting.solved.structure.inline(judged) if setting.moving(x)]
        )
        #: Why gradients are taken by differences, if they are.
        self.obstacle = cause and f"the model has {cause}"
        if not cause:
            try:
                programme, values = self._tried(edges, schedules)
            except UnavailableError as error:
                self.obstacle = str(error)
        if self.obstacle or len(values) <= len(schedules) / 2:
            self.obstacle = self.obstacle or _trouble(programme.responses)
            programme, values = self._tried(edges, schedules)
        if not len(values):
            raise KermackError(
                "the run fails, or the objective is not finite, at every start. Narrow the ranges."
            )
        self._spread, owners = float(np.ptp(values[:, 0])), programme.responses.owners
        limits = [
            *map(setting.limit, range(len(setting.constraints))),
            *(abs(setting.baseline.measures[x]) for x in setting.ceilings),
        ]
        sizes = [x or float(abs(values[:, 1:][:, owners == k]).max()) or 1.0 for k, x in enumerate(limits)]
        self.scales = Scales(self._spread or float(abs(values[0, 0])) or 1.0, np.array(sizes))
        programme = Transcription(programme.responses, edges, self.scales)
        points = [x for x in map(programme.point, schedules) if not programme.fails(x)]
        points = [_drawn_in(programme, x, points[0]) for x in points]
        found = sorted(
            (self._solved(programme, x, warm=False) for x in points), key=lambda x: x.solution.merit
        )
        self._least = max(1e-4 * min(abs(found[0].solution.objective), 1.0), self._least)
        #: The local optimum of each start, on the first grid.
        self.firsts = [x.solution for x in found]
        self.best = self._best_refined(found)

    def _starts(self, edges: Edges, count: int, random: np.random.Generator) -> list[Schedule]:
        """The baseline, the middle and the top of the ranges; and then random pulses and choices."""
        setting, steered = self._setting, len(self._setting.timings)
        low, high = setting.bounds.T
        usual = (
            (np.array([setting.model.values[x] for x in setting.names]) - low)
            / np.where(high > low, high - low, 1)
        ).clip(0, 1)
        found, centres = [], (random.permutation(max(count - 3, 0)) + random.random()) / max(count - 3, 1)
        for k in range(count):
            levels = (usual, 0.5 + 0 * usual, 0.9 + 0 * usual)[k] if k < 3 else random.random(len(usual))
            shapes = [np.linspace(0, 1, len(edges[x]) - 1) for x in setting.timings]
            shapes = [
                1 + 0 * x if k < 3 else np.exp(-(((x - centres[k - 3] ** 2) / 0.15) ** 2)) for x in shapes
            ]
            found.append(
                Schedule(edges, [x * y for x, y in zip(shapes, levels, strict=False)], levels[steered:])
            )
        return found

    def _responses(self, edges: Edges) -> Responses:
        kind = DifferencedResponses if self.obstacle else AdjointResponses
        return kind(self._setting, stretches(self._setting, edges, self._watched))

    def _tried(self, edges: Edges, schedules: list[Schedule]) -> tuple[Transcription, Array]:
        """The values at those starts that can be run, before any scaling."""
        responses = self._responses(edges)
        programme = Transcription(responses, edges, Scales(1.0, np.ones(len(responses.excesses))))
        return programme, np.array(
            [programme.values(x) for x in map(programme.point, schedules) if not programme.fails(x)]
        )

    def _allowed(self, solution: Solution) -> float:
        """The error that the tolerance allows, in the scale of the objective."""
        usual = self._setting.tolerance * float(np.clip(abs(solution.objective), self._least, 1.0))
        # By how much an impossible problem fails is wanted to two digits.
        return usual if solution.violation < FEASIBLE else 0.01 * (solution.merit - solution.objective)

    def _solved(self, programme: Transcription, point: Array, *, warm: bool) -> Candidate:
        """The precision follows the objective, so a great fall calls for another solve."""
        while True:
            self._report()
            size = max(size_at(programme, point), self._least)
            found = solve(
                programme, point, size * (self._setting.tolerance / 300 if warm else 1e-5), warm=warm
            )
            if max(size_at(programme, found.point), self._least) > size / (3 if warm else 100):
                return Candidate(programme, found)
            point = found.point

    def _on(self, edges: Edges, old: Candidate) -> Candidate:
        programme = Transcription(self._responses(edges), edges, self.scales)
        return self._solved(programme, programme.point(old.schedule), warm=True)

    def _refined(self, old: Candidate) -> Candidate:
        gains, allowed = old.programme.gains(old.solution), self._allowed(old.solution)
        promised, count = sum(x.sum() for x in gains.values()), sum(map(len, gains.values()))
        edges = {}
        for timing, own in old.programme.edges.items():
            possible, worth = possible_edges(timing, own), gains[timing] * count / allowed
            cuts = np.where((worth > 16) & (count <= _QUARTERED), PARTS, np.where(worth > 1, 2, 1))
            places = possible.searchsorted(own - 1e-9 * (timing.last - timing.first))
            kept = (
                np.linspace(a, b, n + 1).round() for a, b, n in zip(places, places[1:], cuts, strict=False)
            )
            edges[timing] = possible[np.unique(np.concatenate(list(kept))).astype(int)]
        if sum(len(edges[x]) - 1 for x in self._setting.timings) > MOST_DENSE:
            edges |= {x: x.changes for x in edges if x.period}
        mixed = bool(old.solution.multipliers[old.programme.of_both].any())
        same = all(
            len(edges[x]) in (len(y), len(possible_edges(x, edges[x])))
            for x, y in old.programme.edges.items()
        )
        if sum(len(edges[x]) for x in self._setting.timings if not x.period) > MOST_VARIABLES // (1 + mixed):
            return old._replace(settled=True)
        self._watched = np.append(self._watched, old.programme.summits(old.solution))
        new = self._on(edges, old)
        # Errors fall as the square of the intervals, so a third of the last change is still to come. Where
        # steps must stay under a curve, they fall only in proportion.
        change = abs(new.solution.merit - old.solution.merit)
        error = change if new.solution.multipliers[new.programme.of_both].any() else min(change / 3, promised)
        error = 0.9 * allowed * self._large if same else error
        return new._replace(error=error, settled=same or (error < allowed and old.error < 30 * allowed))

    def _best_refined(self, candidates: list[Candidate]) -> Candidate:
        """A local optimum is refined for as long as that might take it past the best, unless the problem is
        large."""
        candidates = [
            x._replace(error=sum(y.sum() for y in x.programme.gains(x.solution).values()))
            for x in _distinct(candidates)
        ]
        for _ in range(_MOST_GRIDS):
            top = candidates[0].solution.merit
            candidates = [
                x
                for k, x in enumerate(candidates[: 1 if self._large else 3])
                if not k or x.solution.merit - 3 * x.error < top
            ]
            if all(x.settled for x in candidates):
                break
            candidates = _distinct(
                sorted(
                    (x if x.settled else self._refined(x) for x in candidates), key=lambda x: x.solution.merit
                )
            )
        return candidates[0]

    def watch(self, times: Array) -> None:
        """Solve again, with the constraints tested at these times too."""
        self._watched = np.concatenate(
            [self._watched, times, self.best.programme.summits(self.best.solution)]
        )
        self.best = self._on(self.best.programme.edges, self.best)._replace(error=self.best.error)

    @property
    def schedule(self) -> Schedule:
        """The best plan. Choices that move people between compartments are whole numbers, as methods that
        count individuals need them to be, if that costs next to nothing."""
        setting, (programme, solution, *_), exact = self._setting, self.best, self.best.schedule
        low, high = setting.bounds[len(setting.timings) :].T
        counts = [
            x >= _COUNTED and bool(Varying(setting.model, [y]).compartments)
            for x, y in zip(high - low, setting.problem.choices, strict=True)
        ]
        if not any(counts):
            return exact
        whole = (np.floor(low + exact.chosen * (high - low) + 0.01) - low) / np.maximum(high - low, 1)
        rounded = replace(exact, chosen=np.where(counts, whole.clip(0), exact.chosen))
        objective, *excess = programme.values(programme.point(rounded))
        cheap = objective < solution.objective + self._allowed(solution) / 2
        return rounded if cheap and max(excess, default=0.0) < solution.violation + 1e-6 else exact

    @property
    def feasible(self) -> bool:
        return self.best.solution.violation < FEASIBLE

    @property
    def remarks(self) -> list[str]:
        size = self.best.error * self.scales.objective
        unsettled = 1 < self.best.error / self._allowed(self.best.solution) <= 10
        return [
            *[f"The grid of times reached its limit. A finer one would gain about {size:.2g}."] * unsettled,
            *[f"Gradients were taken by differences, which is slow, because {self.obstacle}."]
            * bool(self.obstacle),
        ]

    @property
    def doubts(self) -> list[str]:
        solution, error = self.best.solution, self.best.error
        found = [f"the search stopped short of an optimum: {solution.trouble}"] * bool(solution.trouble)
        if self._setting.timings and abs(solution.objective) < 1 / _TOO_SENSITIVE:
            found.append(
                "the objective is over a billion times as large at some starts as at the plan. If it cannot "
                "be 0, the problem may be too sensitive for this method: narrow the ranges, or shorten the "
                "run"
            )
        if error > max(10 * self._allowed(solution), 1e-6):
            size = error * self.scales.objective
            found.append(
                f"the objective had not settled on the finest grid of times, and may be off by {size:.2g}. "
                f"Limit how often the controls change, with 'every'"
            )
        return found


def _drawn_in(programme: Transcription, point: Array, baseline: Array) -> Array:
    """A start that breaks a constraint far more than the baseline does may leave the model's domain."""
    allowed = np.maximum(programme.values(baseline)[1:], 0) + 0.5
    for _ in range(8):
        if (programme.values(point)[1:] <= allowed).all():
            break
        point = baseline + 0.6 * (point - baseline)
    return point


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The best of each group of plans that are alike."""

    def outline(schedule: Schedule) -> Array:
        """The running mean of each control, in which a slightly different switch counts for little."""
        timings = candidates[0].programme.responses.setting.timings
        sums = (
            np.interp(
                np.linspace(x.first, x.last, 33),
                schedule.edges[x],
                np.append(0, np.cumsum(y * np.diff(schedule.edges[x]))),
            )
            / (x.last - x.first)
            for x, y in zip(timings, schedule.levels, strict=True)
        )
        return np.concatenate([*sums, schedule.chosen])

    outlines = [outline(x.schedule) for x in candidates]
    return [
        x
        for k, x in enumerate(candidates)
        if all(abs(outlines[k] - y).max() > 0.03 * max(abs(y).max(), 1e-3) for y in outlines[:k])
    ]
