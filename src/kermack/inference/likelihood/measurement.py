"""How a run becomes the arguments of the observations' laws, whichever solver makes the run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.reporting_delays import (
    LAG,
    Counting,
    Delay,
    cut_into_panels,
    delayed_counting,
    plain_counting,
)
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import ONE, ZERO, Expr, call, names_in, substitute, symbol, total
from kermack.model.model import Model
from kermack.model.observation_laws import ObservationLaw
from kermack.model.structure import R0_SYMBOL, Count, Law
from kermack.model.target_laws import observation_law
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.preparation import prepared
from kermack.simulation.system import System

#: Panels are cut this much finer where a rate jumps at a time that is not known in advance.
_FINER = 4


def observing(model: Model) -> Model:
    """The model with each argument of its observations as a `let`, so that every rewriting reaches them."""
    structure = model.structure
    hidden = {
        f"#{name}#{k}": x
        for name, item in structure.measured.items()
        for k, x in enumerate(item.law.arguments)
    }
    derived = structure.derived(
        "observing",
        lambda: replace(
            structure, lets=(*structure.lets, *hidden), definitions={**structure.definitions, **hidden}
        ),
    )
    return model.recast(derived)


def argument_formulas(model: Model, name: str) -> list[Expr]:
    """In a model made by `observing` and then prepared for a method: the arguments of one series."""
    structure = model.structure
    return structure.inline(
        symbol(f"#{name}#{k}") for k in range(len(structure.measured[name].law.arguments))
    )


def counted_labels(model: Model, series: Sequence[Series]) -> tuple[str, ...]:
    counts = (x for each in series for x in model.structure.measured[each.name].counts.values())
    return tuple(dict.fromkeys(x.label for x in counts))


def delay_law(model: Model, count: Count) -> tuple[Law, list[float]]:
    """Without `let` names, and with the values of its arguments. No delay is a fixed one of 0."""
    law = count.delay or Law("fixed", (ZERO,))
    arguments = model.structure.inline(law.arguments)
    return Law(law.name, tuple(arguments)), evaluate(arguments, model.values)


def first_time(model: Model, series: Sequence[Series]) -> float:
    """A run must have started by then. A constant target holds whenever it starts."""
    constant = {name for name, x in model.structure.targets.items() if x.time is None}
    return min((float(x.times[0]) for x in series if x.name not in constant), default=np.inf)


def distinct_times(times: Array) -> Array:
    """In order. One interval may open where another closes but for rounding; the earlier time stands."""
    ordered = np.unique(times)
    return np.extract(np.diff(ordered, prepend=-np.inf) > 1e-12 * abs(ordered).max(), ordered)


def places_in(grid: Array, times: Array) -> Integers:
    """Where these stand among `distinct_times`. One that is earlier than all stands first."""
    return (np.searchsorted(grid, times, "right") - 1).clip(0)


class Reading(NamedTuple):
    """One series."""

    law: ObservationLaw
    #: The law's arguments, in recorded states, parameters, `R0_SYMBOL` and the symbols below.
    formulas: list[Expr]
    #: The place in the grid of each row.
    at: Integers
    #: The value in each row of t, of columns of the data, and of the weekday.
    columns: Mapping[str, Array]
    counts: Mapping[str, Counting]


class _Window(NamedTuple):
    """When the events that one count holds are reported or, without a `delay`, when they happen."""

    label: str
    since: Array
    times: Array
    delay: Delay | None
    #: Whether it holds events from before the start, if there are any.
    looks_back: bool


class Measurement:
    """Cell c runs from grid[c] to grid[c + 1]. Times before the start see the start, and no events.

    Under `start at equilibrium`, cell -1 ends at the start and is `past[-1]` long, and so on backwards. The
    events in such a cell are its length times the flow's rate at the settled start, in `settled_rates`.
    """

    def __init__(self, varying: Varying, series: Sequence[Series], refinement: int = 1) -> None:
        """`varying.model` was made by `observing`. `refinement` divides the panels of reporting delays."""
        model, self.varying = varying.model, varying
        self.solved, self.counted = prepared(model, "ode"), counted_labels(model, series)
        self._start_moves = varying.affects([model.structure.start_time])
        #: Whether the grid holds only for the model's own values, so that each set needs a measurement.
        self.moves = False
        windows = [self._windows(x) for x in series]
        every = [x for each in windows for x in each.values()]
        #: Whether the result depends on `refinement`.
        self.spread = any(x.delay for x in every)
        start = model.start_time
        early = any(x.looks_back and (x.delay or x.since.min() < start) for x in every)
        self.moves |= self._start_moves and any(x.looks_back for x in every)
        earliest = -np.inf if early or self._start_moves else start
        times = [*(x.times for x in series), *(y for x in every for y in (x.since, x.times))]
        breaks = distinct_times(np.concatenate([*times, [start] if early else []]).clip(earliest))
        edges, panels = self._panels(breaks, every, series, refinement) if self.spread else (breaks, None)
        first = int(places_in(edges, np.array(start))) if early else 0
        self.past, self.grid = np.diff(edges[: first + 1]), edges[first:]
        made: dict[tuple[Any, ...], Counting] = {}

        def counting(window: _Window) -> Counting:
            label, since, times, delay, looks_back = window
            key = since.tobytes(), times.tobytes(), delay and delay.density, looks_back
            if key not in made:
                if delay and panels is not None:
                    own = panels if looks_back else panels[panels >= first]
                    found = delayed_counting(label, delay, since, times, edges, own)
                else:
                    ends = (places_in(edges, x).clip(0 if looks_back else first) for x in (since, times))
                    found = plain_counting(label, *ends)
                made[key] = found._replace(cells=found.cells - first)
            return made[key]._replace(label=label)

        self.readings = [
            self._reading(x, {name: counting(window) for name, window in own.items()})
            for x, own in zip(series, windows, strict=True)
        ]
        system = System.of(self.solved, self.counted, continuous=True)
        #: The rate of each counted flow, if there is a past.
        self.settled_rates = [
            total(rate for flow, rate in zip(system.flows, system.rates, strict=True) if flow.label == label)
            for label in (self.counted if first else ())
        ]
        if first and varying.names:
            self.moves |= self._unsettled_at_once(system)
        self._names = [names_in(*x.formulas) for x in self.readings]
        #: Every symbol that is read.
        self.needs = {*(x for names in self._names for x in names), *names_in(*self.settled_rates)}
        #: The cells whose events are counted.
        self.covered = np.zeros(len(self.grid) - 1, dtype=bool)
        for each in made.values():
            self.covered[each.cells[each.cells >= 0]] = True

    def _unsettled_at_once(self, system: System) -> bool:
        """Whether an event may change a counted rate before the start is recorded."""
        schedule, read = EventSchedule(system, self.solved, self.grid[-1]), set(names_in(*self.settled_rates))
        due, events = schedule.timed[: schedule.starts[1]].tolist(), enumerate(system.structure.events)
        return any((k in due or x.condition) and not read.isdisjoint(x.assignments) for k, x in events)

    def _windows(self, series: Series) -> dict[str, _Window]:
        """A `total` with no delay is a state of the run, and has none."""
        model, found = self.varying.model, {}
        for name, count in model.structure.measured[series.name].counts.items():
            if count.kind == "total" and not count.delay:
                continue
            law, values = delay_law(model, count)
            estimated, fixed = self.varying.affects(law.arguments), law.name == "fixed"
            self.moves |= (estimated and fixed) or (self._start_moves and count.kind == "total")
            shift = values[0] if fixed else 0.0
            found[name] = _Window(
                count.label,
                series.since - shift if count.kind == "new" else np.full_like(series.times, model.start_time),
                series.times - shift,
                None if fixed else Delay(law, values, estimated=estimated),
                count.kind == "new" and model.structure.at_equilibrium is not None,
            )
        return found

    def _panels(
        self, breaks: Array, windows: Sequence[_Window], series: Sequence[Series], refinement: int
    ) -> tuple[Array, Integers]:
        start, structure = self.solved.start_time, self.solved.structure
        delayed = [(x, x.delay) for x in windows if x.delay]
        usual = [x.interval for x in series if x.interval] or np.diff(breaks).tolist() or [1.0]
        interval, spread = float(np.median(usual)), min(delay.sd for _, delay in delayed)
        schedule = EventSchedule(System.of(self.solved, self.counted), self.solved, max(breaks[-1], start))
        timed = [y for x in structure.events for y in (x.first, x.period) if y]
        unsure = self.varying.affects([*timed, *(x for x, _ in schedule.layout.jumps), *schedule.layout.lags])
        length = interval / min(math.ceil(interval / spread), 16) / refinement
        length /= _FINER if unsure or self._start_moves else 1
        # Whole panels back from a window, so that all rows share their weights.
        wanted = [(x.since - length * math.ceil(delay.reach / length), x.times) for x, delay in delayed]
        isolated = [since[np.append(True, since[1:] > times[:-1])] for since, times in wanted]
        past = [min(start, *(x.min() for x in isolated))] if any(x.looks_back for x, _ in delayed) else []
        least = start if past or not self._start_moves else -np.inf
        aligned = breaks[0] - length * np.floor((breaks[0] - start) / length)
        jumps = (schedule.stops[:, None] + np.append(0.0, schedule.lags)).ravel()
        extra = np.concatenate([*isolated, [aligned], jumps]).clip(least, max(breaks[-1], start))
        breaks = distinct_times(np.concatenate([breaks, extra, past]))
        # The past has constant rates, so each gap there is one panel.
        first = int(places_in(breaks, np.array(start))) if past else 0
        before, _ = cut_into_panels(
            breaks[: first + 1], [(breaks[:1], breaks[[first]])], start - breaks[0] or 1
        )
        edges, panels = cut_into_panels(breaks[first:], wanted, length)
        return np.append(before[:-1], edges), np.append(
            np.arange(0, len(before) - 1, 3), panels + len(before) - 1
        )

    def _reading(self, series: Series, counts: Mapping[str, Counting]) -> Reading:
        # Far out in a tail, the error of a delayed count may exceed the count.
        floors = {symbol(x): call("max", symbol(x), 0) for x, y in counts.items() if y.density is not ONE}
        return Reading(
            observation_law(self.solved.structure.measured[series.name].law.name),
            substitute(argument_formulas(self.solved, series.name), floors),
            places_in(self.grid, series.times),
            {"t": series.times, **series.columns},
            counts,
        )

    def counts(self, sets: ValueSets, states: Mapping[str, Array], steps: Array) -> list[dict[str, Array]]:
        """For each series, each count over (set, row). The arguments are those of `arguments`."""
        if len(self.past):
            settled: Mapping[str, Array | float] = {name: x[:, 0] for name, x in states.items()}
            if not self.varying.names:
                system = System.of(self.solved)
                settled = system.values_at(self.solved, self.grid[0], system.start(self.solved))
            rates = evaluate_arrays(self.settled_rates, {**sets.values, **settled, "t": self.grid[0]})
            before = np.array([np.broadcast_to(x, len(sets)) for x in rates])[..., None] * self.past
            steps = np.concatenate([steps, before], axis=2)
        return [
            {
                name: _counted(x, len(reading.at), sets, steps[self.counted.index(x.label)])
                for name, x in reading.counts.items()
            }
            for reading in self.readings
        ]

    def arguments(
        self, sets: ValueSets, states: Mapping[str, Array], steps: Array, r0: Array | None = None
    ) -> list[list[Array]]:
        """For each series, each argument over (set, row).

        `states` are over (set, time of the grid), `steps` over (counted label, set, cell), `r0` over sets.
        """
        arguments = []
        for reading, names, counts in zip(
            self.readings, self._names, self.counts(sets, states, steps), strict=True
        ):
            values: dict[str, Array | float] = {**reading.columns, **counts}
            for name in names:
                if name in states:
                    values[name] = states[name][:, reading.at]
                elif name not in values:
                    value = r0 if name == R0_SYMBOL and r0 is not None else sets.values[name]
                    values[name] = np.reshape(value, (-1, 1))
            table = np.empty((len(reading.formulas), len(sets), len(reading.at)))
            for row, value in zip(table, evaluate_arrays(reading.formulas, values), strict=True):
                row[:] = value
            arguments.append(list[Array](table))
        return arguments


def _counted(counting: Counting, size: int, sets: ValueSets, events: Array) -> Array:
    """From events over (set, cell), the count over (set, row). No running total is subtracted."""
    starts = np.searchsorted(counting.rows, np.arange(size + 1))
    if counting.density is ONE:
        counts, filled = np.zeros((len(events), size)), np.diff(starts) > 0
        counts[:, filled] = np.add.reduceat(events[:, counting.cells], starts[:-1][filled], axis=1)
        return counts
    from scipy import sparse

    values = {x: np.reshape(sets.values[x], (-1, 1)) for x in names_in(counting.density) if x != LAG}
    densities = np.atleast_2d(evaluate_arrays([counting.density], {**values, LAG: counting.nodes})[0])
    cells = counting.cells + events.shape[1] * (counting.cells < 0)
    matrix = sparse.csr_array((np.empty(len(cells)), cells, starts), shape=(size, events.shape[1]))
    parts = []
    for density, own in zip(densities, events[:, None] if len(densities) > 1 else [events], strict=True):
        matrix.data = (counting.quadrature @ density).take(counting.classes)
        parts.append((matrix @ own.T).T)
    return np.concatenate(parts)
