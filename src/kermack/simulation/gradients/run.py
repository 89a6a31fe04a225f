"""A run of the deterministic model as part of a program, which can then be differentiated."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.expression import (
    ONE,
    TIMED,
    ZERO,
    Expr,
    apply,
    fold,
    marked,
    names_in,
    rebuild,
    substitute,
    symbol,
    walk,
)
from kermack.model.model import Model
from kermack.model.transforms.empty_compartments import fractional_bases, stopping_at_zero
from kermack.native.adjoint.formulas import Formulas, slot
from kermack.native.adjoint.program import Accuracy, Use
from kermack.native.adjoint.runge_kutta import Flow
from kermack.native.adjoint.vector_field import VectorField
from kermack.native.kernels.dormand_prince import SMALLEST
from kermack.native.llvm.emit import constant_divisors
from kermack.simulation.equilibrium_start import settling_states
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.gradients.timing import Timing
from kermack.simulation.gradients.unknowns import Split, Unknowns
from kermack.simulation.ode.increments import starting_at
from kermack.simulation.system import System, counter_name

#: A state that can pass through 0 has this absolute tolerance, as a share of the smallest starting value.
_CROSSING_ATOL = 1e-12


def _with_reciprocals(equations: Sequence[Expr], moving: Collection[str]) -> list[Expr]:
    """Quicker than dividing. An empty group has rates of 0 / 0, which are 0."""
    divisors = set(constant_divisors(equations, moving))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        quick = node.op == "div" and node.args[1] in divisors
        return args[0] * apply("if", args[1], ONE / args[1], ZERO) if quick else rebuild(node, args)

    return fold(equations, visit)


def _saturating(equations: Sequence[Expr], states: Sequence[str]) -> set[str]:
    """What is in a divisor such as K + x. Well below 0, x / (K + x) looks just as it does far above, so a
    long step may cross unawares. A state under a root may reach 0, and is held there in another way."""
    divisors = [x.args[1] for x in walk(equations) if x.op == "div"]
    at_zero = substitute(divisors, dict.fromkeys(map(symbol, states), ZERO))
    found = names_in(*(x for x, rest in zip(divisors, at_zero, strict=True) if rest is not ZERO))
    return set(found) - set(names_in(*fractional_bases(equations)))


class DifferentiableRun:
    """The rows of the `needs` at each time of a grid. The model must have no `obstacle`. A time before the
    start reports the start."""

    def __init__(
        self,
        unknowns: Unknowns,
        solved: Model,
        grid: Array,
        counted: tuple[str, ...],
        needs: Collection[str],
        steering: Callable[[float], Mapping[str, int]] = lambda _: {},
    ) -> None:
        """`steering` gives rows that replace those of some states at a stop, before its events."""
        self._steering = steering
        self._unknowns, self._program = unknowns, unknowns.program
        self._system = system = System.of(solved, counted)
        structure, self._timing = solved.structure, Timing(unknowns.varying, system, solved)
        if self._timing.start is not None:  # no time passes until then, so the stops may begin well before
            solved = starting_at(
                solved, min(grid[0], solved.start_time) - np.ptp([*grid, solved.start_time]) - 1
            )
        grid = np.maximum(np.append(solved.start_time, grid), solved.start_time)
        self._span = float(grid[-1] - grid[0])
        equations = dict(zip(system.states, stopping_at_zero(system.equations, structure), strict=True))
        assignments = [
            dict(zip(x.assignments, structure.inline(x.assignments.values()), strict=True))
            for x in structure.events
        ]
        self._counters = [counter_name(x) for x in counted]
        at_rest = unknowns.varying.model.structure.at_equilibrium
        settling = [system.states[k] for k in settling_states(system)] if at_rest else []
        self._names = _feeding([*needs, *self._counters, *settling], equations, assignments)
        self._scale = min([1.0, *(abs(x) for x in system.start(solved).tolist() if x)])
        schedule = EventSchedule(system, solved, float(grid[-1]), observation_times=grid)
        #: Stands for the row of a state until that is known.
        self._spare = int(self._program.new(1)[0])
        stops, waiting = schedule.stops, dict.fromkeys([*self._names, *self._timing.flags], self._spare)
        self._moving = [x for x in self._names if equations[x] is not ZERO and len(stops) > 1]
        formulas = self._timing.with_flags([equations[x] for x in self._moving])
        rates = unknowns.split(
            _with_reciprocals(formulas, [*system.states, "t", *waiting]),
            {"t": (stops[:-1] + stops[1:]) / 2},
            {x: row for x, row in waiting.items() if x not in self._moving},
            self._moving,
        )
        #: Whether the rates still depend on t between two stops.
        self.uses_time = bool(marked(rates.formulas, TIMED))
        firings, events = np.repeat(np.arange(len(stops)), np.diff(schedule.starts)), {}
        for k, each in enumerate(assignments):
            times = np.zeros(1) if k in self._timing.events else stops[firings[schedule.timed == k]]
            if len(times) and (own := {x: y for x, y in each.items() if x in waiting}):
                events[k] = list(own), unknowns.split(self._timing.when_due(k, own), {"t": times}, waiting)
        starts = [system.starting_symbols[system.positions[x]] for x in self._names]
        splits = [rates, *(split for _, split in events.values())]
        unknowns.rows([*starts, *self._timing.times, *(x for split in splits for x in split.wanted())])
        #: The row of each state as the run goes on.
        self._now = dict(zip(self._names, unknowns.rows(starts).tolist(), strict=True))
        if settling:
            resting = {x: equations[x] for x in settling}
            self._now |= unknowns.at_rest(resting, self._now, structure.compartments, solved.start_time)
        #: The row of each state at the start, before any event.
        self.start = dict(self._now)
        paths, places = self._follow(schedule, rates, events), schedule.places(grid)
        self.states = {x: rows[places[1:]] for x, rows in paths.items() if x not in self._counters}
        #: The events of each counted flow up to each time, since the one before or the start.
        self.steps = {x: self._between(paths[counter_name(x)], places) for x in counted}

    def _follow(
        self, schedule: EventSchedule, rates: Split, events: Mapping[int, tuple[list[str], Split]]
    ) -> dict[str, Integers]:
        """The row of each state at each stop, after its events. Counters start afresh at each."""
        program, timing, now = self._program, self._timing, self._now
        stops, zero = program.constants(schedule.stops).tolist(), int(program.constants(0.0))
        flow, stretches = self._flow(rates), iter(rates.inputs())
        turns = {
            k: (itertools.cycle if k in timing.events else iter)(split.inputs())
            for k, (_, split) in events.items()
        }
        times, cut = self._unknowns.rows(timing.times).tolist(), timing.next_cut()
        time, paths = stops[0] if timing.start is None else int(self._unknowns.rows([timing.start])[0]), []

        def fire(due: Iterable[int]) -> None:
            for k in (k for k in due if k in events):
                targets, split = events[k]
                now.update(
                    zip(
                        targets, self._apply(split.formulas, self._filled(split, next(turns[k]))), strict=True
                    )
                )

        for k, stop in enumerate(stops):
            now |= dict.fromkeys(self._counters, zero)
            inputs = next(stretches) if k else None
            # Each unknown time may fall in this stretch. The parts that it does not need have no length.
            for _ in range(len(times) + 1 if inputs is not None else 0):
                end = stop
                if timing.moves:
                    end, *flags = self._apply(cut, [time, stop, *times])
                    now |= zip(timing.flags, flags, strict=True)
                flow(self._filled(rates, inputs), time, end)
                fire(timing.events)
                time = end
            now.update(self._steering(float(schedule.stops[k])))
            due = schedule.timed[schedule.starts[k] : schedule.starts[k + 1]].tolist()
            fire(x for x in due if x not in timing.events)
            paths.append([now[x] for x in self._names])
        return dict(zip(self._names, np.array(paths, dtype=np.int64).T, strict=True))

    def _filled(self, split: Split, rows: Any) -> list[int]:
        pairs = zip(split.parts, rows.tolist(), strict=True)
        return [self._now[x.name] if row == self._spare else row for x, row in pairs]

    def _apply(self, formulas: tuple[Expr, ...], inputs: list[int]) -> list[int]:
        results: list[int] = self._program.new(len(formulas)).tolist()
        operation = Formulas(formulas, tuple(map(slot, range(len(inputs)))), len(inputs))
        self._program.uses.append(Use(operation, np.array([[*inputs, *results]])))
        return results

    def _flow(self, rates: Split) -> Callable[[list[int], int, int], None]:
        """What moves the states on, given the rows of the rates' slots and of two times."""
        program, now = self._program, self._now
        _, slots, active = program.active_first(rates.inputs())
        order = [int(x.name.removeprefix("#slot")) for x in slots]
        uses = VectorField(tuple(map(symbol, self._moving)), rates.formulas, slots, active).uses
        ranks = sorted(range(len(self._moving)), key=lambda k: -uses[k])
        moving = [self._moving[k] for k in ranks]
        crossing = [self._system.drainable[self._system.positions[x]] for x in moving]
        saturating = _saturating(rates.formulas, moving)
        places = tuple(k for k, x in enumerate(moving) if x in saturating and not crossing[k])
        field = VectorField(
            tuple(map(symbol, moving)), tuple(rates.formulas[k] for k in ranks), slots, active, places
        )
        floors = program.constants(np.where(crossing, _CROSSING_ATOL * self._scale, 1e10 * SMALLEST)).tolist()
        operation = Flow(field, self._timing.moves)

        def flow(inputs: list[int], first: int, last: int) -> None:
            if moving:
                results = program.new(len(moving)).tolist()
                record = [
                    *(now[x] for x in moving),
                    *(inputs[k] for k in order),
                    *results,
                    *floors,
                    first,
                    last,
                ]
                program.uses.append(Use(operation, np.array([record])))
                now.update(zip(moving, results, strict=True))

        return flow

    def _between(self, steps: Integers, places: Integers) -> Integers:
        """From the events before each stop, those between each two places."""
        lengths = np.diff(places)
        result = np.where(lengths > 0, steps[places[1:]], self._program.constants(0.0))
        longer = np.flatnonzero(lengths > 1)
        result[longer] = self._program.new(len(longer))
        sources = [k for cell in longer.tolist() for k in range(places[cell] + 1, places[cell + 1] + 1)]
        self._program.weighted_sums(
            np.repeat(result[longer], lengths[longer]), steps[sources], np.ones(len(sources))
        )
        return result

    def totals(self, label: str) -> Integers:
        """The events since the start, at each time of the grid."""
        program, steps = self._program, self.steps[label]
        sums = np.append(program.constants(0.0), program.new(len(steps)))
        # Uses run in order, so each may read the result of the one before.
        adding = Formulas((slot(0) + slot(1),), (slot(0), slot(1)), 2)
        program.uses += [Use(adding, np.column_stack([sums[:-1], steps, sums[1:]]))] * bool(len(steps))
        return sums[1:]

    def accuracy(self, rtol: float, **options: float) -> Accuracy:
        """With `atol`, `max_step` and `max_steps` as `ode` takes them."""
        share = options["atol"] / rtol if "atol" in options else 1e-3 * self._scale
        return Accuracy(rtol, share, span=self._span, **{x: y for x, y in options.items() if x != "atol"})


def _feeding(
    wanted: Sequence[str], equations: Mapping[str, Expr], assignments: Sequence[Mapping[str, Expr]]
) -> list[str]:
    """The states among the wanted, and all that affect them, in order."""
    found, fresh = set[str](), {x for x in wanted if x in equations}
    while fresh:
        found |= fresh
        formulas = (each[x] for each, x in itertools.product([equations, *assignments], fresh) if x in each)
        fresh = {x for x in names_in(*formulas) if x in equations} - found
    return [x for x in equations if x in found]
