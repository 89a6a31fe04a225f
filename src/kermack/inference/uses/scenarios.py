"""Scenarios on paired draws from a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings, listing, recorded_warnings, time_text, warn
from kermack.experiments.outcomes.peaks import suitable_span
from kermack.experiments.scenarios.run import Scenarios, analyses_of, side_by_side
from kermack.experiments.scenarios.tally import Course, Names, Tally, counts_events, expected_total
from kermack.inference.data.columns import weekdays
from kermack.inference.data.observed import Series
from kermack.inference.forecast import dates_of, spacing
from kermack.inference.likelihood.measurement import counted_labels
from kermack.inference.uses.alternatives import (
    Alternative,
    ByParticles,
    Drawable,
    alternative,
    keeps_past,
    moment_of,
    revised,
    smoother_of,
    solver_options,
    sound_draws,
    values_of,
)
from kermack.inference.uses.pointwise import predicted
from kermack.inference.uses.quantities import Quantities, Readout
from kermack.inference.uses.trajectories import whole_span
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets
from kermack.simulation.gradients.runner import runner_for
from kermack.simulation.methods import method_named
from kermack.simulation.plan import Plan
from kermack.simulation.request import DEFAULT_POINTS, checked_times
from kermack.validation import check_memory, checked_seed, whole_number


def _starts(sets: ValueSets) -> Array:
    return sets.table([sets.varying.model.structure.start_time])


class _Runs:
    """The runs of every scenario, and the draws that went wrong in any."""

    def __init__(
        self, fit: Drawable, times: Array, options: Mapping[str, Any], count: int, *, held: bool
    ) -> None:
        """Runs that are `held` to the data are smoothed paths, which go on from them."""
        self._fit, self._times, self._options, self._count = fit, times, options, count
        self._smoother = smoother_of(fit) if held else None
        #: How many sets of values each scenario needs.
        self.size = self._smoother.filters(fit.model, times, count) if self._smoother else count
        self.failures: dict[int, str] = {}
        self.warnings: dict[int, str] = {}

    def course(self, tally: Tally, sets: ValueSets) -> Course:
        counting = revised(sets, tally.counting(sets.varying.model))
        series = list(dict.fromkeys(x for each in tally.series.values() for x in each))
        if self._options["method"] == "ode":
            totals = self._expected(sets, series) if series else {}
            return tally.read(self._solved(counting, tally.outputs), self._times, totals)
        # A series is summed over intervals as long as those of its reports.
        reports = self._reports(sets, series[0]) if series else self._times
        grid = np.union1d(reports, self._times)
        found = (self._smoothed if self._smoother else self._simulated)(counting, tally.outputs, grid)
        at_reports, at_times = (
            {x: y[..., np.searchsorted(grid, times)] for x, y in found.items()}
            for times in (reports, self._times)
        )
        return tally.read(at_reports, reports)._replace(infectious=tally.infectious(at_times))

    def _reports(self, sets: ValueSets, name: str) -> Array:
        """The earliest start, the times after the latest at which a series is or would be reported, and the
        last time."""
        fit, end, starts = self._fit, float(self._times[-1]), _starts(sets)
        times, step = self._times, 0.0
        if own := [x for x in fit.observed.series if x.name == name] or fit.observed.series:
            step, last = own[0].interval or spacing(fit), own[0].times[-1]
            times = last + step * np.arange(
                math.floor((starts.min() - last) / step), math.ceil((end - last) / step)
            )
        inner = times[(times > starts.max() + 1e-6 * step) & (times < end - 1e-6 * step)]
        return np.concatenate([[starts.min()], inner, [end]])

    def _asked(self, sets: ValueSets, name: str) -> Series:
        structure, edges = sets.varying.model.structure, self._reports(sets, name)
        since, times = edges[:-1], edges[1:]
        if not counts_events(structure, name):
            since = times = np.array([_starts(sets).max(), edges[-1]])
        days = weekdays(structure.observations[name], self._fit.observed.calendar, times, times)
        return Series(
            name, times, np.zeros(len(times)), since, (), float(np.median(times - since)), columns=days
        )

    def _expected(self, sets: ValueSets, names: Sequence[str]) -> dict[str, Array]:
        found = predicted(self._fit, sets, [self._asked(sets, x) for x in names])
        self.failures |= found.failures
        self.warnings |= found.warnings
        pairs = zip(names, found.arguments, strict=True)
        return {name: expected_total(sets.varying.model.structure, name, x) for name, x in pairs}

    def _solved(self, sets: ValueSets, names: Sequence[str]) -> dict[str, Array]:
        plan = Plan(sets.varying.model, self._times, outputs=names, **self._options)
        check_memory(2.0 * len(sets) * plan.size, "Ask for fewer runs or times.")
        outputs, options = plan.outputs, solver_options(self._fit) | plan.options
        runner = runner_for(
            sets.varying, self._times, outputs.counted, outputs.needs, options, plan.request.threads
        )
        paths, failures, warnings = runner.run(sets)
        self.failures |= failures
        self.warnings |= warnings
        return dict(
            zip(names, outputs.compute(sets.values, self._times, runner.recorded, paths), strict=True)
        )

    def _smoothed(self, sets: ValueSets, names: Sequence[str], times: Array) -> dict[str, Array]:
        """Filter k has the same seed in every scenario, and so the same past."""
        assert self._smoother
        model = sets.varying.model
        readout = Readout(Quantities(model, names), model, self._smoother.simulator)
        paths = self._smoother.paths(sets, times, readout.needs, "whole", self._count, self._options["seed"])
        self.failures |= paths.failures
        with held_warnings():  # of the draws that failed, which are counted later
            arrays = readout(values_of(sets, paths.sets) | paths.values, self._count, times)[1]
        return dict(zip(names, arrays, strict=True))

    def _simulated(self, sets: ValueSets, names: Sequence[str], times: Array) -> dict[str, Array]:
        """Draw k has random stream k."""
        plan = Plan(sets.varying.model, self._times, outputs=names, **self._options)
        check_memory(2.0 * len(sets) * plan.size, "Ask for fewer runs or times.")
        arrays = [np.full((len(x.formulas), len(sets), len(times)), np.nan) for x in plan.outputs.variables]
        for k in range(len(sets)):
            with held_warnings() as warnings:
                try:
                    model = sets.model_of(k)
                    own, places = np.unique(np.maximum(times, model.start_time), return_inverse=True)
                    found = Plan(model, own, outputs=names, **self._options).run(k, 1).arrays
                except KermackError as error:
                    self.failures[k] = str(error)
                    continue
            if warnings:
                self.warnings[k] = warnings[0]
            for array, values in zip(arrays, found, strict=True):
                array[:, k] = values[:, 0, places]
        return dict(zip(names, arrays, strict=True))


def _timing(fit: Drawable, given: Mapping[str, Any], moment: float | None, at_end: bool) -> list[str]:
    models = [str(name) for name, x in given.items() if not isinstance(x, Mapping)]
    if moment is not None and models:
        raise KermackError(
            f"change_at is for changes of values, but {listing(models)} is a model, which runs from its "
            "start. Write the change into it as an event: at 30: beta = 0.2"
        )
    if moment is not None:
        when = f"at t = {time_text(moment)}{', the end of the data' if at_end else ''}"
        return [f"Changes take effect {when}. Until then every scenario is the baseline."]
    return [
        "Changes hold from the start: each scenario is what would have happened instead. For a change from "
        "some time on, give change_at."
    ]


def _start_moves(fit: Drawable, variant: Alternative) -> bool:
    """Whether a start at equilibrium is another one than the fitted model's."""
    if fit.model.structure.at_equilibrium is None:
        return False
    names = list(dict.fromkeys(x.partition("[")[0] for x in fit.model.compartments))
    if variant.model.compartments != fit.model.compartments:
        return True
    one, other = (
        np.concatenate(Plan(x, [x.start_time], outputs=names, seed=0).run(0, 1).arrays)
        for x in (fit.model, variant.model)
    )
    return not np.allclose(one, other, rtol=1e-6, atol=1e-9 * np.nanmax(abs(one)), equal_nan=True)


def fit_scenarios(
    fit: Drawable,
    alternatives: Mapping[str, Model | Mapping[str, Any]],
    times: ArrayLike | None,
    method: str | None,
    options: Mapping[str, Any],
    *,
    runs: int | None,
    seed: int | None,
    infections: Names,
    deaths: Names,
    change_at: float | str | None,
) -> Scenarios:
    """`scenarios` for a fit."""
    method = method or fit.simulator or "ode"
    if fit.simulator:
        if method != fit.simulator or options.keys() - {"threads", "progress"}:
            raise KermackError(
                f"the values of this fit belong to '{fit.simulator}' with the fit's own options, so its "
                "scenarios take no other method or options. For those, give fit.model in place of the fit."
            )
        options = {**cast("ByParticles", fit).options, **options}
    record, seed, moment = method_named(method), checked_seed(seed), moment_of(fit, change_at)
    count = whole_number("runs", (1000 if method == "ode" else 200) if runs is None else runs, 2)
    options = {**options, "method": method, "seed": seed} | (
        {"paired": True} if "paired" in record.options else {}
    )
    source = {"mle": "the likelihood", "map": "Laplace's approximation", "prior": "the prior"}
    source["if2"], held = "the likelihood", bool(fit.simulator) and keeps_past(fit, moment)
    notes = [
        f"Each run has one draw of the unknowns from {source.get(fit.method, 'the posterior')}, the same in "
        f"every scenario{'' if record.deterministic else ', and chance is added'}.",
        *_timing(fit, alternatives, moment, change_at == "end of data"),
    ]
    if fit.simulator:
        notes.append(
            "Each run is a path given the data, and goes on from where that ends."
            if held
            else "The runs are not held to the data, so the baseline too is only what might have been."
        )
    with recorded_warnings() as messages:
        for message in fit.warnings:
            warn(message)
        variants = {"baseline": Alternative(fit.model)}
        variants |= {str(name): alternative(fit, x, moment) for name, x in alternatives.items()}
        analyses = analyses_of({name: x.model for name, x in variants.items()})
        if times is None:
            last = fit.observed.last if fit.observed.count else -np.inf
            end = max(suitable_span(analyses["baseline"])[1], last)
            times = (
                whole_span(fit, end)
                if fit.simulator
                else np.linspace(fit.model.start_time, end, DEFAULT_POINTS)
            )
        grid = checked_times(fit.model, times)
        notes.append(
            f"Totals are from t = {time_text(fit.model.start_time)} to {time_text(grid[-1])}; `times` sets "
            f"another end."
        )
        if moment is None and (moved := [x for x in list(variants)[1:] if _start_moves(fit, variants[x])]):
            notes.append(
                f"The model starts at equilibrium, so the change moves the start of {listing(moved)} too, as "
                "if it had always held."
            )
        made, courses = _Runs(fit, grid, options, count, held=held), []
        read = counted_labels(fit.model, fit.observed.terms) if held else ()
        for name, variant in variants.items():
            tally = Tally(analyses[name], infections, deaths, notes, from_runs=method != "ode", kept=read)
            courses.append(made.course(tally, variant.value_sets(fit, float(grid[-1]), made.size, seed)))
        kept = sound_draws(count, made.failures, made.warnings)
        courses = [Course(*(x[kept] for x in course)) for course in courses]
        # A difference within the solver's error is none.
        courses = [
            Course(
                *(np.where(abs(x - y) < 1e-7 * abs(y), y, x) for x, y in zip(course, courses[0], strict=True))
            )
            for course in courses
        ]
        for name, course in list(zip(variants, courses, strict=True))[1:]:
            past = [x.infectious[:, grid <= fit.observed.last] for x in (course, courses[0])] if held else []
            if past and np.isclose(past[0], past[1]).all(axis=1).mean() < 0.9:
                warn(
                    f"the runs of {name} have other pasts than those of the baseline, so the intervals of "
                    f"what it averts are too wide. Their means hold."
                )
            pairs = zip(course, courses[0], strict=True)
            if all(np.allclose(x, y, 1e-6, 1e-9 * np.nan_to_num(y).max(), equal_nan=True) for x, y in pairs):
                warn(f"the scenario {name} changes none of the outcomes up to t = {time_text(grid[-1])}")
    attributes = {"method": method, "seed": seed, "fit": fit.method, "warnings": "\n".join(messages)}
    result = side_by_side(analyses, courses, grid, attributes, notes)
    coordinates: dict[str, Any] = {"run": kept}
    if (dates := dates_of(fit, grid)) is not None:
        coordinates["date"] = "time", dates
    if messages:
        coordinates["warnings"] = " | ".join(" ".join(x.split()) for x in messages)
    return replace(result, runs=result.runs.assign_coords(coordinates), warnings=messages)
