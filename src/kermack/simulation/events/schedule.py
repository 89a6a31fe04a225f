"""The events and the past of a model, laid out for the drivers."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, time_text
from kermack.model.draws import DRAWS
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, symbol
from kermack.model.model import Model
from kermack.model.transforms.delayed_switches import is_switch_clock
from kermack.model.transforms.repeating_events import PILES_UP
from kermack.native.interpreter.tape import Tape
from kermack.simulation.delays.discontinuity_propagation import PROPAGATION_DEPTH
from kermack.simulation.delays.history_buffer import (
    FIRST_CURSOR,
    FIRST_TERM,
    NEWEST,
    OLDEST,
    History,
)
from kermack.simulation.events.discontinuities import MOST_JUMPS, distinct, jump_times, time_switches
from kermack.simulation.events.draws import DOMAINS, TapedDraws
from kermack.simulation.events.driver import (
    DRAWN,
    FIRST_ARGUMENT,
    FIRST_DRAW,
    FIRST_TARGET,
    LAST_ARGUMENT,
    LAW,
    TIME_RESOLUTION,
    EventTable,
)
from kermack.simulation.events.surfaces import NO_TANGENTS, Locking, event_conditions
from kermack.simulation.runtime.fixed_step_driver import Grid
from kermack.simulation.system import System

_NO_TIMES: Array = np.zeros(0)
_MOST_BREAKPOINTS = 3000
MOST_STEPS = 10**12


def step_counts(lengths: Array, dt: float) -> Array:
    """Steps of at most dt; or a thousandth more where dt is a fraction cut short, such as 0.1428 for 1/7."""
    with np.errstate(over="ignore", invalid="ignore"):
        counts = lengths / dt
        return np.asarray(np.ceil(np.fmin(counts * (1 - 1e-9), counts - np.minimum(1e-3 * counts, 0.02))))


class _Layout:
    """What does not depend on the values."""

    def __init__(self, system: System, locking: Locking | None) -> None:
        structure = system.structure
        assignments = [
            {x: value for x, value in event.assignments.items() if x in system.positions}
            for event in structure.events
        ]
        conditions = event_conditions(system)
        values = [structure.inline(each.values()) for each in assignments]
        random = TapedDraws(values)
        #: The condition of each event (0 for a timed one), and the new value of each target (0 if the event
        #: draws, since only the tape can).
        self.conditions = conditions
        self.values = [
            ZERO if draws else x for each, draws in zip(values, random.events, strict=True) for x in each
        ]
        switch_rates = system.rates[len(structure.flows) :]
        held = [f"#{x}{k}" for x in ("side", "held") for k in range(len(locking.surfaces))] if locking else []
        tested = locking.following_events() if locking else conditions
        self.tape = Tape(
            [*system.states, "t", *structure.lagged, *held, *random.names.values(), *structure.parameters],
            [*tested, *random.values, *switch_rates, *random.arguments, *map(symbol, random.names.values())],
        )
        found = iter(self.tape.outputs.tolist())
        starts = list(itertools.accumulate(map(len, assignments), initial=0))
        first_draws = list(itertools.accumulate(map(len, random.events), initial=0))
        rows = [
            [
                register if event.condition else -1,
                start,
                first_draw,
                *(x in event.options for x in ("changes", "snapshot", "rechecked")),
            ]
            for event, start, first_draw, register in zip(
                structure.events, starts, first_draws, found, strict=False
            )
        ]
        self.table = np.array([*rows, [-1, starts[-1], first_draws[-1], 0, 0, 0]], dtype=np.int64)
        self.targets = np.array(
            [[system.positions[x], next(found)] for each in assignments for x in each], dtype=np.int64
        ).reshape(-1, 2)
        ends = (
            [system.positions[x] for x in (*switch.sources, *switch.targets)] for switch in structure.switches
        )
        self.switch_table = np.array([[*pair, next(found)] for pair in ends], dtype=np.int64).reshape(-1, 3)
        arguments = [(next(found), next(found)) for _ in range(first_draws[-1])]
        self.draws = random.table(arguments, dict(zip(random.names, found, strict=True)))
        self.has_conditions = any(event.condition for event in structure.events)
        self.jumps = time_switches([*system.equations, *conditions], [*system.states, *structure.lagged])
        kept = list(dict.fromkeys(state for state, _ in structure.lagged.values()))
        self.kept = np.array([system.positions[name] for name in kept], dtype=np.int64)
        self.clocks = np.flatnonzero([is_switch_clock(name) for name in kept])
        self.slots = np.array([kept.index(state) for state, _ in structure.lagged.values()], dtype=np.int64)
        pasts = structure.inline(structure.histories.get(name, symbol(name)) for name in kept)
        self.past = Tape(["t", *kept, *structure.parameters], pasts)
        self.past_jumps = time_switches(pasts, ())
        self.lags = [lag for _, lag in structure.lagged.values()]


def layout_of(system: System, locking: Locking | None = None) -> _Layout:
    return system.structure.derived(("event table", system.states, locking), lambda: _Layout(system, locking))


class EventSchedule:
    """Where a solver must stop between the start and `last`, and what happens there."""

    def __init__(
        self,
        system: System,
        model: Model,
        last: float,
        *,
        locking: Locking | None = None,
        observation_times: Array | None = None,
    ) -> None:
        """With the `locking` of `ode`, it also stops wherever a delay brings an earlier jump back."""
        self.system, self.model, propagating = system, model, locking is not None
        self.layout = layout = layout_of(system, locking)
        first = model.start_time
        lags = evaluate(layout.lags, model.values) if layout.lags else []
        self.lags, timed = np.array(lags), self._event_times(first, last)
        jumps = [*timed.values(), *([] if observation_times is None else [observation_times])]
        self._jumps = _NO_TIMES
        if layout.jumps:
            self._jumps = jump_times(layout.jumps, model.values, first, last)
            jumps.append(self._jumps)
        if propagating and lags and layout.past_jumps:
            jumps.append(jump_times(layout.past_jumps, model.values, first - max(lags), first))
        delays = frozenset(lags if propagating else ())
        self.stops = _stops(jumps, delays, first, last) if jumps else _plain_stops(delays, first, last)
        self.starts, self.timed = np.zeros(len(self.stops) + 1, dtype=np.int64), np.zeros(0, dtype=np.int64)
        if timed:
            times = np.concatenate(list(timed.values()))
            places = self.places(times)
            self.timed = np.repeat(list(timed), [len(x) for x in timed.values()])[
                np.argsort(places, kind="stable")
            ]
            self.starts[1:] = np.cumsum(np.bincount(places, minlength=len(self.stops)))

    def places(self, times: Array) -> Integers:
        """The stop of each time."""
        return np.searchsorted(self.stops, times - 8 * TIME_RESOLUTION * abs(times)).clip(
            max=len(self.stops) - 1
        )

    def breaks(self) -> Array:
        """The stops at which a formula in t jumps or bends, and the last."""
        return np.union1d(self.stops[self.places(self._jumps)], self.stops[-1:])

    def _event_times(self, first: float, last: float) -> dict[int, Array]:
        structure, found = self.system.structure, {}
        for number, event in enumerate(structure.events):
            if event.first is None:
                continue
            time, period = evaluate(structure.inline([event.first, event.period or ZERO]), self.model.values)
            if not np.isfinite(time) or (event.period and not 0 < period < np.inf):
                raise event.span.error(
                    f"an event needs a finite time and a positive period, not {time_text(time)} and "
                    f"{period:g}"
                )
            times = np.array([time])
            if event.period and time <= last:
                if (last - max(time, first)) / period > MOST_JUMPS or (first - time) / period > 2**52:
                    raise event.span.error(
                        f"this recurs more than the limit of {MOST_JUMPS:,} times during the run"
                    )
                times = time + period * np.arange(
                    max(0, (first - time) // period), (last - time) // period + 2
                )
            found[number] = times[
                (times >= first - 4 * TIME_RESOLUTION * abs(first))
                & (times <= last + 4 * TIME_RESOLUTION * abs(last))
            ]
        return found

    def event_table(self, width: int = 1, *, whole: bool = False) -> EventTable:
        """Each thread needs its own."""
        layout, system = self.layout, self.system
        registers = layout.tape.registers.copy()
        registers[layout.tape.inputs - len(system.structure.parameters) : layout.tape.inputs] = list(
            self.model.parameters.values()
        )
        return EventTable(
            code=layout.tape.code,
            registers=registers,
            no_tangents=NO_TANGENTS,
            states=len(system.states),
            compartments=len(system.structure.compartments),
            whole=whole,
            table=layout.table,
            has_conditions=layout.has_conditions,
            targets=layout.targets,
            values=np.zeros(len(layout.targets)),
            draws=layout.draws,
            stops=self.stops,
            starts=self.starts,
            timed=self.timed,
            status=np.zeros((width, len(layout.table), 2), dtype=np.int64),
            failed_event=np.zeros(1, dtype=np.int64),
        )

    def history(self, start: Array, terms: int) -> History:
        """An empty history with this many numbers for each kept state and step."""
        layout, lags = self.layout, self.lags.tolist()
        registers = layout.past.registers.copy()
        registers[1 : layout.past.inputs] = [*start[layout.kept].tolist(), *self.model.parameters.values()]
        ring, cursors = (
            np.empty((256, FIRST_TERM + terms * len(layout.kept))),
            np.zeros(FIRST_CURSOR + len(lags), dtype=np.int64),
        )
        reach = min(lags, default=0.0), max(lags, default=0.0)
        return History(
            self.lags,
            layout.slots,
            layout.kept,
            layout.clocks,
            *reach,
            ring,
            cursors,
            layout.past.code,
            registers,
            layout.past.outputs,
            NO_TANGENTS,
        )

    def grid(self, times: Array, dt: float) -> Grid:
        """Equal steps of at most dt within each stretch between stops and reported times."""
        nearest = self.stops[
            np.searchsorted(self.stops, times - 4 * TIME_RESOLUTION * abs(times)).clip(
                max=len(self.stops) - 1
            )
        ]
        ends = np.union1d(self.stops, times[abs(nearest - times) > 4 * TIME_RESOLUTION * abs(nearest)])
        steps = step_counts(np.diff(ends), dt)
        if steps.sum() > MOST_STEPS:
            raise KermackError(
                f"dt = {dt:g} would take {steps.sum():.2g} steps, and the limit is {MOST_STEPS:.0e}"
            )
        return Grid(ends, steps.astype(np.int64))

    def failure(self, events: EventTable, values: Mapping[str, float]) -> KermackError:
        """Explain why an event could not be carried out."""
        structure = self.system.structure
        event = structure.events[int(events.failed_event[0])]
        if PILES_UP in event.options:
            return event.span.error(
                f"the times of this event pile up without end {self.system.moment(values)}",
                "Keep a least gap between them, as in gap = max(gap / 2, 0.01), or add a condition that "
                "ends the series, as in 'and gap > 0.01'.",
            )
        rows = events.table[events.failed_event[0] :][:2]
        first, last = rows[:, FIRST_TARGET]
        for row in events.draws[slice(*rows[:, FIRST_DRAW])]:
            drawn, *given = events.registers[row[[DRAWN, FIRST_ARGUMENT, LAST_ARGUMENT]]]
            if np.isnan(drawn) and np.isnan(events.values[first:last]).any():
                law, names = list(DRAWS.items())[row[LAW]]
                shown = ", ".join(f"{name} = {x:g}" for name, x in zip(names, given, strict=False))
                return event.span.error(
                    f"this event cannot draw from {law}({shown}) {self.system.moment(values)}",
                    f"A {law} draw needs finite arguments, with {DOMAINS[law]}."
                    + ("" if law in event.span.text else " The law that is written is made from it."),
                )
        for (state, _), value in zip(events.targets[first:last], events.values[first:last], strict=True):
            if not np.isfinite(value) or (events.whole and state < events.compartments and value < 0):
                return event.span.error(
                    f"this event would set {self.system.states[state]} to "
                    f"{value:g} {self.system.moment(values)}"
                )
        return event.span.error(f"events set each other off without end {self.system.moment(values)}")


def _stops(jumps: list[Array], lags: frozenset[float], first: float, last: float) -> Array:
    if lags:
        jumps = [*jumps, _breakpoints([first, *(x for part in jumps for x in part.tolist())], lags, last)]
    return np.concatenate(
        [[first], distinct(jumps, first, last) if jumps else [], [last] if last > first else []]
    )


@functools.lru_cache(maxsize=16)
def _plain_stops(lags: frozenset[float], first: float, last: float) -> Array:
    """Fits and sweeps ask for the same stops again and again. Nothing writes to them."""
    return _stops([], lags, first, last)


def _breakpoints(origins: list[float], lags: frozenset[float], last: float) -> Array:
    found: set[float] = set()
    level = set(origins)
    for depth in range(PROPAGATION_DEPTH):
        if depth and len(level) * len(lags) > _MOST_BREAKPOINTS + len(origins):
            break
        level = {time + lag for time in level for lag in lags if time + lag < last}
        found |= level
    return np.array(list(found))


def enlarged(history: History) -> History:
    """The same history with twice the room."""
    ring = np.empty((2 * len(history.ring), history.ring.shape[1]))
    steps = np.arange(history.marks[OLDEST], history.marks[NEWEST] + 1)
    ring[steps % len(ring)] = history.ring[steps % len(history.ring)]
    return history._replace(ring=ring)
