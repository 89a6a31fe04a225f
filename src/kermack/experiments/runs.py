"""Runs of a model, or of many sets of its values, in batches; kept whole or summarised."""

import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, held_warnings, warn, warnings_refused
from kermack.experiments.batches import digest, identity, in_batches, texts
from kermack.experiments.checkpoints import Checkpoint, Parts
from kermack.experiments.designs import Design, report_sets
from kermack.experiments.ensembles import LANDMARKS
from kermack.experiments.summaries import QUANTILES, Summary, bins_for, statistic_names
from kermack.model.expression import names_in, symbol
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.model.settings import finite_number
from kermack.model.structure import Structure
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.dataset import labelled, time_coordinate
from kermack.simulation.plan import Plan, Runs, share_lanes
from kermack.simulation.request import DEFAULT_POINTS, check_memory, checked_seed, checked_times
from kermack.simulation.steps import checked_step

if TYPE_CHECKING:
    import xarray as xr

#: About this many numbers are simulated at a time.
_CHUNK = 2_000_000
#: A job is cut into about this many batches, if each then has runs enough to fill the lanes.
_BATCHES = 64
_FEWEST_RUNS = 256
_COUNTING = ("ssa", "tau", "binomial")


class Experiment:
    """Each run gives one row of cells: every output's elements at every time, and then the landmarks."""

    def __init__(
        self,
        model: Model,
        times: Array,
        design: Design | None,
        quantiles: Sequence[float] | None,
        options: Mapping[str, Any],
    ) -> None:
        self.times, self.design, self.quantiles, self._options = times, design, quantiles, dict(options)
        self.varying = None if design is None else Varying(model, design.elements)
        self._model = model = model if self.varying is None else self.varying.model
        asked = options["outputs"]
        self.landmarks = [x for x in asked or () if x in LANDMARKS and x not in model.structure.families]
        self._options["outputs"] = asked and [x for x in asked if x not in self.landmarks]
        self.plan = Plan(model, times, **self._options)
        self.outputs, self._grid = self.plan.outputs.variables, times
        self._traces: Structure | None = None
        self._options |= {
            "outputs": [x.name for x in self.outputs if x.kind != "count" or x.name.startswith("total(")]
        }
        if self.landmarks or (quantiles is not None and asked is None):
            self._trace()
        if (
            design is not None
            and self.plan.method in ("binomial", "sde", "langevin")
            and "dt" not in self.plan.options
        ):
            self._share_step(design)
        self.stops = "stop" in self.plan.options
        self.scalars = [
            *self.landmarks,
            *["stop_time"] * self.stops,
            *["extinct"] * (quantiles is not None and "extinction_time" in self.landmarks),
        ]
        self.cells = len(times) * sum(len(x.formulas) for x in self.outputs) + len(self.scalars)
        self._chunk = max(_CHUNK // self.plan.size, 2)
        runs, sets = self.plan.runs, len(design or "1")
        #: Sets in a batch, and runs of each. Only the job decides, so that any machine can resume it.
        usual = max(math.ceil(runs * sets / _BATCHES), _FEWEST_RUNS)
        self.batch_runs = (
            min(runs, usual if quantiles is not None else min(usual, 4 * self._chunk))
            if design is None
            else runs
        )
        self.batch_sets = max(1, min(usual, self._chunk) // runs)

    def _trace(self) -> None:
        """Follow the infected as well: from the start, and under `ode` at many times between."""
        from kermack.experiments.landmarks import TRACES, traced

        try:
            self._traces = traced(self._model).structure
        except KermackError:
            if self.landmarks:
                raise
            return
        self.landmarks, start = (
            self.landmarks or [x for x in LANDMARKS if x not in self._model.structure.families],
            self._model.start_time,
        )
        if self.varying is not None and self.varying.affects([self._traces.start_time]):
            raise KermackError("a peak and a final size cannot be swept together with the start of the run")
        self._grid = np.union1d(
            self.times,
            np.linspace(start, self.times[-1], 4 * DEFAULT_POINTS) if self.plan.method == "ode" else [start],
        )
        self._options["outputs"] = [*TRACES, *self._options["outputs"]]
        self.plan = self._plan_for(self._model)

    def _share_step(self, design: Design) -> None:
        """One step for all sets: the shortest that those at the ends of any range would take."""
        assert self.varying is not None
        sets, steps = ValueSets(self.varying, design.matrix), []
        for row in {
            int(k) for pick in (np.argmin, np.argmax) for k in pick(design.matrix, axis=0) if sets.valid[k]
        }:
            steps.append(checked_step(self._plan_for(sets.model_of(row)).request, None))
        self._options["dt"] = min(steps, default=None)
        self.plan = self._plan_for(self._model)

    def _plan_for(self, model: Model) -> Plan:
        with held_warnings():  # the first plan has given them
            plan = Plan(
                model if self._traces is None else model.recast(self._traces), self._grid, **self._options
            )
        if self._traces is not None:
            structure, positions = plan.request.model.structure, plan.request.system.positions
            infectious, infected = (
                tuple(positions[x] for x in names_in(*structure.inline([symbol(name)])))
                for name in ("#infectious", "#infected")
            )
            plan.request = replace(plan.request, watched=(infectious, infected))
        return plan

    @property
    def count(self) -> int:
        """Of batches."""
        return math.ceil(
            self.plan.runs / self.batch_runs if self.design is None else len(self.design) / self.batch_sets
        )

    def _rows(self, done: Runs) -> Array:
        """Over (run, cell)."""
        arrays, scalars = done.arrays, []
        if self._traces is not None:
            from kermack.experiments.landmarks import landmarks

            scalars = landmarks(self.landmarks, self._grid, [x[0] for x in arrays[:3]], done.landmarks)
            arrays = [
                x if len(self._grid) == len(self.times) else x[..., np.searchsorted(self._grid, self.times)]
                for x in arrays[3:]
            ]
        scalars += [] if done.stop_times is None else [done.stop_times]
        if "extinct" in self.scalars:
            scalars.append(1.0 * np.isfinite(scalars[self.landmarks.index("extinction_time")]))
        return np.hstack(
            [*(element for array in arrays for element in array), *(x[:, None] for x in scalars)]
        )

    def empty_summary(self) -> Summary:
        counts = self.plan.method in _COUNTING
        scale = 1e-6 * max(map(abs, self._model.start.values()), default=1.0) or 1e-6
        return Summary.empty(
            np.where(self.whole, 1.0, np.minimum(scale, 1e-3) if counts else scale), bins_for(self.cells)
        )

    @functools.cached_property
    def whole(self) -> np.ndarray:
        """Which cells hold counts."""
        kinds = [x.kind in ("compartment", "count", "environment") for x in self.outputs for _ in x.formulas]
        flags = np.append(
            np.repeat(kinds, len(self.times)), [x in ("peak", "final_size", "extinct") for x in self.scalars]
        )
        return np.asarray(flags.astype(bool) & (self.plan.method in _COUNTING))

    def _chunks(self, plan: Plan, first: int, last: int, totals: dict[str, Any]) -> Iterator[Array]:
        for start in range(first, last, self._chunk):
            done = plan.run(start, min(self._chunk, last - start))
            add_attributes(totals, done.attributes)
            yield self._rows(done)

    def _summary(self, chunks: Iterator[Array]) -> Summary:
        summary = self.empty_summary()
        for rows in chunks:
            summary.add(rows)
        return summary

    def _reduced(self, chunks: Iterator[Array]) -> Array:
        """One set's result, over (run or statistic, cell)."""
        return (
            np.vstack(list(chunks))
            if self.quantiles is None
            else self._summary(chunks).statistics(self.quantiles, self.whole)
        )

    def __call__(self, number: int, threads: int | None) -> Parts:
        self._options["threads"], self.plan.request = threads, replace(self.plan.request, threads=threads)
        totals: dict[str, Any] = {}
        if self.design is not None:
            parts = self._sets(self.design.matrix[number * self.batch_sets :][: self.batch_sets], totals)
        else:
            with held_warnings() as doubts:
                chunks = self._chunks(
                    self.plan,
                    number * self.batch_runs,
                    min((number + 1) * self.batch_runs, self.plan.runs),
                    totals,
                )
                parts = (
                    {"values": np.vstack(list(chunks))}
                    if self.quantiles is None
                    else self._summary(chunks).parts()
                )
            parts["doubts"] = np.array(doubts[:1], dtype=str)
        return parts | {f"attribute {name}": np.array(value) for name, value in totals.items()}

    def _sets(self, matrix: Array, totals: dict[str, Any]) -> Parts:
        assert self.varying is not None
        sets, runs = ValueSets(self.varying, matrix), self.plan.runs
        values = np.full(
            (len(sets), runs if self.quantiles is None else len(self.quantiles) + 4, self.cells), np.nan
        )
        alone, failures, doubts = np.ones(len(sets), dtype=bool), {}, {}
        if len(sets) > 1 and share_lanes(self.varying, self.plan.request.system, self.plan.method):
            alone = self._in_lanes(sets, values, totals)
        for row in np.flatnonzero(alone).tolist():
            with held_warnings() as messages:
                try:
                    values[row] = self._reduced(
                        self._chunks(self._plan_for(sets.model_of(row)), 0, runs, totals)
                    )
                except KermackError as error:
                    values[row], failures[row] = np.nan, str(error)
            doubts[row] = messages[0] if messages else ""
        return {"values": values, "failures": texts(failures, len(sets)), "doubts": texts(doubts, len(sets))}

    def _in_lanes(self, sets: ValueSets, values: Array, totals: dict[str, Any]) -> np.ndarray:
        """Fill in the sets that need no special care, and return which are left to run alone."""
        varying, plain, runs = sets.varying, sets.valid.copy(), self.plan.runs
        if self.plan.method != "ode":
            # A kernel leaves out the checks that the signs of the model's own values rule out.
            for name in (x for x in varying.moving if varying.model.values[x] >= 0):
                plain &= np.greater_equal(sets.values[name], 0)
            for name in varying.compartments if self.plan.method in _COUNTING else ():
                plain &= (np.mod(sets.values[name], 1) == 0) & np.less(sets.values[name], 1e15)
        rows, deferred = np.flatnonzero(plain), list[int]()
        try:
            with warnings_refused():
                done = (
                    self.plan.run(0, runs, ValueSets(varying, sets.matrix[rows]), deferred)
                    if rows.size
                    else None
                )
        except KermackError:
            done = None
        if done is None:
            return np.ones_like(plain)
        add_attributes(totals, done.attributes)
        by_set = self._rows(done).reshape(runs, len(rows), -1).swapaxes(0, 1)
        values[rows] = by_set if self.quantiles is None else [self._reduced(iter([x])) for x in by_set]
        plain[rows[deferred]] = False
        return ~plain

    def dataset(self, values: Array, coordinates: dict[str, Any]) -> "xr.Dataset":
        """From values over (*coordinates, run or statistic, cell)."""
        from kermack.experiments.landmarks import DESCRIPTIONS

        if self.quantiles is not None:
            coordinates = coordinates | {"statistic": statistic_names(self.quantiles)}
        elif self.plan.random:
            coordinates = coordinates | {"run": np.arange(self.plan.runs)}
        else:
            values = values[..., 0, :]
        dimensions, arrays, first = list(coordinates), [], 0
        for output in self.outputs:
            cells = values[..., first : (first := first + len(output.formulas) * len(self.times))]
            arrays.append(np.moveaxis(cells.reshape(*cells.shape[:-1], -1, len(self.times)), -2, 0))
        result = labelled(
            self.outputs,
            arrays,
            [*dimensions, "time"],
            coordinates | {"time": time_coordinate(self._model, self.times)},
        )
        for name, column in zip(self.scalars, np.moveaxis(values[..., first:], -1, 0), strict=True):
            result[name] = dimensions, column, {"kind": "landmark", "long_name": DESCRIPTIONS.get(name, name)}
        if "extinct" in self.scalars:
            result["extinct"] = (
                result["extinct"]
                .sel(statistic="mean", drop=True)
                .assign_attrs(long_name="share of runs in which nobody is infected at the end")
            )
        result.attrs = self.plan.attributes() | (
            {"runs": self.plan.runs} if self.quantiles is not None else {}
        )
        return result.set_coords("stop_time") if self.stops and self.quantiles is None else result


def add_attributes(totals: dict[str, Any], more: Mapping[str, Any]) -> None:
    for name, value in more.items():
        totals[name] = totals.get(name, 0) + value if name in ("events", "steps") else totals.get(name, value)


def _quantiles(summary: bool | Sequence[float]) -> Sequence[float] | None:
    if isinstance(summary, bool | None):
        return QUANTILES if summary else None
    shares = sorted({finite_number("a quantile", x) for x in np.ravel(summary)})
    if not all(0 <= x <= 1 for x in shares):
        raise KermackError(f"summary takes True, or quantiles from 0 to 1, not {summary!r}")
    return shares


def run_experiment(
    model: Model,
    times: ArrayLike | None,
    design: Design | None,
    summary: bool | Sequence[float],
    client: Any,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
    options: dict[str, Any],
) -> "xr.Dataset":
    checkpoint = None if folder is None else Checkpoint(folder)
    earlier = {} if checkpoint is None else checkpoint.earlier
    options = {
        **options,
        "seed": checked_seed(earlier.get("seed") if options["seed"] is None else options["seed"]),
    }
    make = functools.partial(
        Experiment, model, checked_times(model, times), design, _quantiles(summary), options
    )
    experiment = make()
    if not experiment.cells:
        raise KermackError("there is nothing to report: outputs is empty")
    runs, sets, kept = experiment.plan.runs, len(design or "1"), experiment.quantiles is None
    rows = runs if experiment.quantiles is None else len(experiment.quantiles) + 4
    experiment.plan.check_memory(sets * rows * experiment.cells / experiment.plan.size)
    check_memory(
        0 if kept else 3 * experiment.cells * bins_for(experiment.cells), "Summarise fewer times or outputs."
    )
    if checkpoint is not None:
        shared = {
            x: y
            for x, y in options.items()
            if x not in ("threads", "width") and y is not None and (x != "seed" or experiment.plan.random)
        }
        swept = None if design is None else [design.elements, digest(design.matrix)]
        shape = {
            "sets": swept,
            "summary": experiment.quantiles,
            "batches": [experiment.batch_sets, experiment.batch_runs],
        }
        checkpoint.claim({**identity(model), "times": digest(experiment.times), **shared, **shape})
    whole = None if kept or design is not None else experiment.empty_summary()
    values, place = np.empty((sets, rows, experiment.cells)), 0
    totals: dict[str, Any] = {}
    messages: dict[str, list[str]] = {"failures": [], "doubts": []}
    for parts in in_batches(
        experiment,
        make,
        experiment.count,
        threads=options["threads"],
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    ):
        add_attributes(
            totals,
            {name.partition(" ")[2]: x.item() for name, x in parts.items() if name.startswith("attribute ")},
        )
        for name, found in messages.items():
            found += parts[name].tolist() if name in parts else []
        if whole is not None:
            whole.merge(parts)
        else:
            (values if design is not None else values[0])[place : (place := place + len(parts["values"]))] = (
                parts["values"]
            )
    if whole is not None:
        values[0] = whole.statistics(experiment.quantiles or (), experiment.whole)
    if design is None:
        for message in messages["doubts"][:1]:
            warn(
                f"{message} (In {len(messages['doubts'])} of {experiment.count} batches; runs are "
                "numbered within the first of those.)"
            )
        result = experiment.dataset(values[0], {})
    else:
        result = design.labelled(
            experiment.dataset(values.reshape(*design.shape, *values.shape[1:]), design.coordinates)
        )
        report_sets(result, design, messages["failures"], messages["doubts"])
    result.attrs |= totals
    return result
