"""Runs of a model, or of many sets of its values, cut into batches that any process can do."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, held_warnings, warn, warnings_refused
from kermack.experiments.execution.checkpoints import Parts
from kermack.experiments.execution.executor import texts
from kermack.experiments.execution.result_layout import RUN_STATISTICS, Layout
from kermack.experiments.outcomes.unfinished_wave import LAST_STRETCH, must_end, unfinished
from kermack.experiments.sweeps.designs import Design
from kermack.model.expressions.expression import names_in, symbol
from kermack.model.model import Model
from kermack.model.structure import Structure
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.plan import Plan, Runs, share_lanes
from kermack.simulation.request import DEFAULT_POINTS
from kermack.simulation.runtime.fixed_step import checked_step

if TYPE_CHECKING:
    import xarray as xr

    from kermack.experiments.outcomes.streaming_statistics import Summary

#: About this many numbers are simulated at a time.
_CHUNK = 2_000_000
#: A job is cut into about this many batches, if each then has runs enough to fill the lanes.
_BATCHES = 64
_FEWEST_RUNS = 256
#: A random method that does not see every event needs this many times to show a peak.
_FINE = 100


class Experiment:
    """Without `quantiles` the runs are kept whole; with them, only their statistics."""

    def __init__(
        self,
        model: Model,
        times: Array,
        design: Design | None,
        quantiles: Sequence[float] | None,
        options: Mapping[str, Any],
    ) -> None:
        self.design, self.quantiles, self._options = design, quantiles, dict(options)
        self._varying = None if design is None else Varying(model, design.elements)
        self._model = model = model if self._varying is None else self._varying.model
        asked, free = options["outputs"], [x for x in RUN_STATISTICS if x not in model.structure.families]
        self._run_statistics = [x for x in asked or () if x in free]
        self._options["outputs"] = asked and [x for x in asked if x not in free]
        self.plan, self._grid = Plan(model, times, **self._options), times
        outputs = self.plan.outputs.variables
        self._traces: Structure | None = None
        #: Whether to warn of a run that ends before its epidemic does.
        self._one_wave = False
        if self._run_statistics or (quantiles is not None and asked is None):
            coarse = not (self.plan.method.deterministic or self.plan.method.exact) and len(times) < _FINE
            self._trace(self._run_statistics or [x for x in free if x == "final_size" or not coarse])
        if design is not None and self.plan.method.fixed_step and "dt" not in self.plan.options:
            self._share_step(design)
        extinct = quantiles is not None and "extinction_time" in self._run_statistics
        scalars = [
            *self._run_statistics,
            *(["stop_time"] if "stop" in self.plan.options else []),
            *(["extinct"] if extinct else []),
        ]
        self.layout = Layout(outputs, times, scalars)
        runs, self._chunk = self.plan.runs, max(_CHUNK // self.plan.size, 2)
        #: A set's result has this many rows: its runs, or their statistics.
        self.rows = runs if quantiles is None else len(quantiles) + 4
        # Only the job decides the batches, so that any machine can resume it.
        usual = max(math.ceil(runs * len(design or "1") / _BATCHES), _FEWEST_RUNS)
        most = usual if quantiles is not None else min(usual, 4 * self._chunk)
        self.batch_runs = runs if design is not None else min(runs, most)
        self.batch_sets = max(1, min(usual, self._chunk) // runs)
        self.batches = math.ceil(runs / self.batch_runs if design is None else len(design) / self.batch_sets)

    def _trace(self, run_statistics: list[str]) -> None:
        """Follow the infected as well: from the start, and where no events are seen, at many times."""
        from kermack.experiments.outcomes.summary_statistics import TRACES, countable, traced
        from kermack.theory.cases import cases_of

        try:
            cases = cases_of(self._model)
            traces = traced(self._model, cases).structure
        except KermackError:
            if self._run_statistics:
                raise
            return
        run_statistics = countable(self._model, cases, run_statistics, self._run_statistics)
        if self._varying is not None and self._varying.affects([traces.start_time]):
            raise KermackError("a peak and a final size cannot be swept together with the start of the run")
        if self._run_statistics and not self.plan.random:
            totals = names_in(traces.definitions["#infections"])
            self._one_wave = must_end(
                traces, [x.label for x in traces.flows if f"total({x.label})" in totals]
            )
        self._traces, self._run_statistics = traces, run_statistics
        points = 4 * DEFAULT_POINTS if self.plan.method.deterministic else DEFAULT_POINTS
        fine = not self.plan.method.deterministic and len(self._grid) >= _FINE
        if fine or self.plan.method.exact or set(run_statistics) <= {"final_size"}:
            points = 1
        self._grid = np.union1d(self._grid, np.linspace(self._model.start_time, self._grid[-1], points))
        if self._one_wave and points == 1:
            late = self._grid[-1] - LAST_STRETCH * (self._grid[-1] - self._grid[0])
            self._grid = np.union1d(self._grid, [late])
        named = (x for x in self.plan.outputs.variables if x.kind != "count" or x.name.startswith("total("))
        self._options["outputs"] = [*TRACES, *(x.name for x in named)]
        self.plan = self._plan_for(self._model)

    def _share_step(self, design: Design) -> None:
        """One step for all sets: the shortest that those at the ends of any range would take."""
        assert self._varying is not None
        sets = ValueSets(self._varying, design.matrix)
        ends = {int(k) for pick in (np.argmin, np.argmax) for k in pick(design.matrix, axis=0)}
        steps = (checked_step(self._plan_for(sets.model_of(k)).request, None) for k in ends if sets.valid[k])
        self._options["dt"] = min(steps, default=None)
        self.plan = self._plan_for(self._model)

    def _plan_for(self, model: Model) -> Plan:
        model = model if self._traces is None else model.recast(self._traces)
        with held_warnings():  # the first plan has given them
            plan = Plan(model, self._grid, **self._options)
        if self._traces is not None:
            structure, positions = plan.request.model.structure, plan.request.system.positions
            infectious, infected = (
                tuple(positions[x] for x in names_in(*structure.inline([symbol(name)])))
                for name in ("#infectious", "#infected")
            )
            plan.request = replace(plan.request, tracked=(infectious, infected))
        return plan

    def _run(
        self,
        plan: Plan,
        first: int,
        count: int,
        sets: ValueSets | None = None,
        deferred: list[int] | None = None,
    ) -> Runs:
        """A deterministic method is run again at finer times wherever a peak may hide."""
        done = plan.run(first, count, sets, deferred)
        if not plan.method.deterministic or {"peak", "peak_time"}.isdisjoint(self._run_statistics):
            return done
        from kermack.experiments.outcomes.peak_search import highest
        from kermack.experiments.outcomes.summary_statistics import seen_statistics
        from kermack.simulation.events.schedule import EventSchedule

        def traces_at(times: Array) -> list[Array]:
            # With the same last time, the solver takes the same steps.
            wider = np.union1d(times, self._grid[-1:])
            with held_warnings():
                again = plan.run(first, count, sets, None if deferred is None else [], times=wider)
            return self._traces_of(again)[::2]

        traces = self._traces_of(done)
        statistics = seen_statistics(self._grid, traces)
        stops = EventSchedule(plan.request.system, plan.request.model, self._grid[-1]).stops
        statistics[:2] = highest(
            statistics[:2], self._grid, traces[::2], np.setdiff1d(stops, self._grid), traces_at
        )
        return done._replace(run_statistics=statistics)

    def _traces_of(self, done: Runs) -> list[Array]:
        from kermack.experiments.outcomes.summary_statistics import TRACES

        named = dict(zip((x.name for x in self.plan.outputs.variables), done.arrays, strict=True))
        return [named[x][0] for x in TRACES]

    def _blocks(self, done: Runs) -> list[Array]:
        """As the layout has them, over the runs."""
        arrays, scalars, layout = done.arrays, [], self.layout
        if self._traces is not None:
            from kermack.experiments.outcomes.summary_statistics import run_statistics

            named = dict(zip((x.name for x in self.plan.outputs.variables), arrays, strict=True))
            scalars = run_statistics(
                self._run_statistics, self._grid, self._traces_of(done), done.run_statistics
            )
            same = len(self._grid) == len(layout.times)
            asked = slice(None) if same else np.searchsorted(self._grid, layout.times)
            arrays = [named[x.name][..., asked] for x in layout.outputs]
        scalars += [] if done.stop_times is None else [done.stop_times]
        if "extinct" in layout.scalars:
            scalars.append(1.0 * np.isfinite(scalars[self._run_statistics.index("extinction_time")]))
        return [*arrays, *(x[None, :, None] for x in scalars)]

    def _doubts(self, done: Runs) -> list[str]:
        """For each run that is watched, a warning or ""."""
        return unfinished(self._run_statistics, self._grid, self._traces_of(done)) if self._one_wave else []

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        return np.asarray(self.layout.counts & (self.plan.method.counts))

    def summary(self, chunks: Iterator[Array] | None = None) -> "Summary":
        from kermack.experiments.outcomes.streaming_statistics import Summary, bins_for

        scale = 1e-6 * max(map(abs, self._model.start.values()), default=1.0) or 1e-6
        floors = np.where(self._whole, 1.0, min(scale, 1e-3) if self.plan.method.counts else scale)
        summary = Summary.empty(floors, bins_for(self.layout.cells))
        for rows in chunks or ():
            summary.add(rows)
        return summary

    def statistics(self, summary: "Summary") -> Array:
        return summary.statistics(self.quantiles or (), self._whole)

    def _chunks(self, plan: Plan, first: int, last: int, totals: dict[str, Any]) -> Iterator[Array]:
        for start in range(first, last, self._chunk):
            done = self._run(plan, start, min(self._chunk, last - start))
            add_attributes(totals, done.attributes)
            for doubt in filter(None, self._doubts(done)):
                warn(doubt)
            yield self.layout.rows(self._blocks(done))

    def _reduced(self, chunks: Iterator[Array]) -> Array:
        """One set's result, over (row, cell)."""
        return np.vstack(list(chunks)) if self.quantiles is None else self.statistics(self.summary(chunks))

    def __call__(self, number: int, threads: int | None) -> Parts:
        self._options["threads"], self.plan.request = threads, replace(self.plan.request, threads=threads)
        totals: dict[str, Any] = {}
        if self.design is not None:
            parts = self._sets(self.design.matrix[number * self.batch_sets :][: self.batch_sets], totals)
        else:
            first = number * self.batch_runs
            with held_warnings() as warnings:
                chunks = self._chunks(self.plan, first, min(first + self.batch_runs, self.plan.runs), totals)
                kept = self.quantiles is None
                parts = {"values": self._reduced(chunks)} if kept else self.summary(chunks).parts()
            parts["doubts"] = np.array(warnings[:1], dtype=str)
        return parts | {f"attribute {name}": np.array(value) for name, value in totals.items()}

    def _sets(self, matrix: Array, totals: dict[str, Any]) -> Parts:
        assert self._varying is not None
        sets = ValueSets(self._varying, matrix)
        together, blocks, failures, warnings = np.zeros(0, dtype=int), list[Array](), {}, dict[int, str]()
        alone = np.ones(len(sets), dtype=bool)
        if len(sets) > 1 and share_lanes(self._varying, self.plan.request.system, self.plan.method):
            together, blocks, alone = self._in_lanes(sets, totals, warnings)
        if self.quantiles is None and not alone.any():
            # Passed on as they are, because a copy into fresh memory costs more than a quick model's solves.
            notes = {"failures": texts({}, len(sets)), "doubts": texts(warnings, len(sets))}
            return {f"block {k}": x for k, x in enumerate(blocks)} | notes
        values: Array = np.empty((len(sets), self.rows, self.layout.cells))
        if self.quantiles is None:
            for whole, block in zip(self.layout.blocks(values), blocks, strict=False):
                whole[:, together] = block
        else:
            for k, row in enumerate(together.tolist()):
                values[row] = self._reduced(iter([self.layout.rows([x[:, k] for x in blocks])]))
        for row in np.flatnonzero(alone).tolist():
            with held_warnings() as messages:
                try:
                    plan = self._plan_for(sets.model_of(row))
                    values[row] = self._reduced(self._chunks(plan, 0, plan.runs, totals))
                except KermackError as error:
                    values[row], failures[row] = np.nan, str(error)
            warnings[row] = messages[0] if messages else ""
        return {
            "values": values,
            "failures": texts(failures, len(sets)),
            "doubts": texts(warnings, len(sets)),
        }

    def _in_lanes(
        self, sets: ValueSets, totals: dict[str, Any], warnings: dict[int, str]
    ) -> tuple[Integers, list[Array], np.ndarray]:
        """The sets that ran side by side; their blocks, over (set, run); and which sets must run alone."""
        varying, plain, runs = sets.varying, sets.valid.copy(), self.plan.runs
        if not self.plan.method.deterministic:
            # A kernel leaves out the checks that the signs of the model's own values rule out.
            for name in (x for x in varying.moving if varying.model.values[x] >= 0):
                plain &= np.greater_equal(sets.values[name], 0)
            for name in varying.compartments if self.plan.method.counts else ():
                plain &= (np.mod(sets.values[name], 1) == 0) & np.less(sets.values[name], 1e15)
        rows, deferred = np.flatnonzero(plain), list[int]()
        if not rows.size:
            return rows, [], ~plain
        try:
            with warnings_refused():
                done = self._run(self.plan, 0, runs, ValueSets(varying, sets.matrix[rows]), deferred)
        except KermackError:
            return rows[:0], [], np.ones_like(plain)
        add_attributes(totals, done.attributes)
        plain[rows[deferred]] = False
        warnings |= {row: x for row, x in zip(rows.tolist(), self._doubts(done), strict=False) if x}
        return (
            rows,
            [x.reshape(len(x), runs, len(rows), x.shape[-1]).swapaxes(1, 2) for x in self._blocks(done)],
            ~plain,
        )

    def blocks_of(self, parts: Parts) -> list[Array]:
        """A batch's results over (set, row), or over its runs if nothing is swept."""
        if "values" in parts:
            return self.layout.blocks(parts["values"])
        return [parts[f"block {k}"] for k in range(len(self.layout.outputs) + len(self.layout.scalars))]

    def dataset(
        self, blocks: list[Array], coordinates: dict[str, Any], marks: dict[str, Any]
    ) -> "xr.Dataset":
        """From blocks over (*coordinates, row). The marks are further coordinates, and no dimensions."""
        attributes = self.plan.attributes()
        if self.quantiles is not None:
            from kermack.experiments.outcomes.streaming_statistics import statistic_names

            coordinates = coordinates | {"statistic": statistic_names(self.quantiles)}
            attributes["runs"] = self.plan.runs
        elif self.plan.random:
            coordinates = coordinates | {"run": np.arange(self.plan.runs)}
        else:
            blocks = [x[..., 0, :] for x in blocks]
        result = self.layout.dataset(self._model, blocks, coordinates, marks)
        result.attrs = attributes
        stops = "stop_time" in self.layout.scalars and self.quantiles is None
        return result.set_coords("stop_time") if stops else result


def add_attributes(totals: dict[str, Any], more: Mapping[str, Any]) -> None:
    for name, value in more.items():
        if name in ("events", "steps"):
            totals[name] = totals.get(name, 0) + value
        elif name == "solver" and name in totals:
            totals[name] = ", ".join(dict.fromkeys(f"{totals[name]}, {value}".split(", ")))
        else:
            totals.setdefault(name, value)
