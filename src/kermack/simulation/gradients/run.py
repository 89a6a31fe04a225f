"""A run of the deterministic model as part of a program, which can then be differentiated."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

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
    symbol,
)
from kermack.model.model import Model
from kermack.model.transforms.empty_compartments import stopping_at_zero
from kermack.model.value_sets import Varying
from kermack.native.adjoint.formulas import Formulas, slot
from kermack.native.adjoint.program import Accuracy, Bindings, Program, Use
from kermack.native.adjoint.runge_kutta import Flow
from kermack.native.adjoint.steady_state import SteadyState
from kermack.native.adjoint.vector_field import VectorField
from kermack.native.kernels.dormand_prince import SMALLEST
from kermack.native.llvm.emit import constant_divisors
from kermack.simulation.equilibrium_start import settling_states
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.gradients.pieces import Pieces
from kermack.simulation.system import System, counter_name

#: The rows of some symbols: one for all uses of a formula, or one for each.
Given = Mapping[str, Integers | int]
#: A state that can pass through 0 has this absolute tolerance, as a share of the smallest starting value.
_CROSSING_ATOL = 1e-12


class Unknowns:
    """Formulas in a model's parameters and starting values, of which some have rows in a program."""

    def __init__(self, program: Program, varying: Varying, rows: Integers) -> None:
        self.program, self.varying = program, varying
        bound = dict(zip(map(symbol, varying.names), rows.tolist(), strict=True))
        self.bindings = Bindings(program, varying.model.values, bound)
        self.names = set(varying.moving)

    def bind(self, name: str, row: int) -> None:
        self.bindings.bind(symbol(name), row)
        self.names.add(name)

    def rows(self, formulas: Sequence[Expr]) -> Integers:
        return self.bindings(self.varying.expanded(formulas))

    def split(
        self,
        formulas: Sequence[Expr],
        columns: Mapping[str, Array],
        given: Given,
        moving: Collection[str] = (),
    ) -> "Split":
        """Formulas to be worked out once for each entry of the columns; or, with `moving` states, over the
        stretch of time around it."""
        pieces = Pieces([*given, *moving], self.names, self.varying.model.values, columns, exact=not moving)
        shapes, parts = pieces.split(formulas, set(map(symbol, given)))
        return Split(
            self,
            shapes,
            parts,
            [given[x.name] if x.name in given else pieces(x) for x in parts],
            len(columns["t"]),
        )

    def at_rest(
        self, equations: Mapping[str, Expr], starts: Given, counts: Collection[str], time: float
    ) -> dict[str, int]:
        """The rows of the states at the equilibrium that they lead to. The `counts` cannot be negative."""
        held = {x: row for x, row in starts.items() if x not in equations}
        pieces = Pieces(starts, self.names, self.varying.model.values, {"t": np.array([time])}, exact=True)
        shapes, parts = pieces.split(list(equations.values()), set(map(symbol, held)))
        split = Split(self, shapes, parts, [held[x.name] if x.name in held else pieces(x) for x in parts], 1)
        inputs, slots, active = self.program.active_first(split.inputs())
        results = self.program.new(len(equations))
        least = self.program.constants([*(0.0 if x in counts else -np.inf for x in equations), time])
        record = np.concatenate([[starts[x] for x in equations], inputs[0], results, least])
        field = VectorField(tuple(map(symbol, equations)), shapes, slots, active)
        self.program.uses.append(Use(SteadyState(field), record[None]))
        return dict(zip(equations, results.tolist(), strict=True))


class Split:
    """Formulas in slots, and for each slot its rows, numbers or formulas over the uses."""

    def __init__(
        self,
        unknowns: Unknowns,
        formulas: tuple[Expr, ...],
        parts: list[Expr],
        entries: list[ArrayLike],
        uses: int,
    ) -> None:
        self._unknowns, self.formulas, self.parts, self._uses = unknowns, formulas, parts, uses
        self._entries = [np.asarray(x) for x in entries]

    def wanted(self) -> list[Expr]:
        """Asking for those of several splits at once gives them one kernel."""
        return list(dict.fromkeys(x for entry in self._entries if entry.dtype == object for x in entry))

    def inputs(self) -> Integers:
        """Over (use, slot)."""
        wanted = self.wanted()
        rows = dict(zip(wanted, self._unknowns.rows(wanted).tolist(), strict=True))
        table = np.empty((self._uses, len(self.parts)), dtype=np.int64)
        for k, entry in enumerate(self._entries):
            if entry.dtype == object:
                table[:, k] = [rows[x] for x in entry]
            else:
                table[:, k] = entry if entry.dtype.kind == "i" else self._unknowns.program.constants(entry)
        return table


def _with_reciprocals(equations: Sequence[Expr], moving: Collection[str]) -> list[Expr]:
    """Quicker than dividing. An empty group has rates of 0 / 0, which are 0."""
    divisors = set(constant_divisors(equations, moving))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        quick = node.op == "div" and node.args[1] in divisors
        return args[0] * apply("if", args[1], ONE / args[1], ZERO) if quick else rebuild(node, args)

    return fold(equations, visit)


class DifferentiableRun:
    """The rows of the `needs` at each time of a grid, and of the `counted` flows' events between them. The
    model must have no `obstacle`. A time before the start reports the start."""

    def __init__(
        self, unknowns: Unknowns, solved: Model, grid: Array, counted: tuple[str, ...], needs: Collection[str]
    ) -> None:
        self._unknowns, self._program = unknowns, unknowns.program
        self._system = system = System.of(solved, counted)
        structure, grid = solved.structure, np.maximum(grid, solved.start_time)
        equations = dict(zip(system.states, stopping_at_zero(system.equations, structure), strict=True))
        assignments = [
            dict(zip(x.assignments, structure.inline(x.assignments.values()), strict=True))
            for x in structure.events
        ]
        self._counters = [counter_name(x) for x in counted]
        settling = (
            [system.states[k] for k in settling_states(system)]
            if unknowns.varying.model.structure.at_equilibrium
            else []
        )
        self._names = _feeding([*needs, *self._counters, *settling], equations, assignments)
        self._scale = min([1.0, *(abs(x) for x in system.start(solved).tolist() if x)])
        schedule = EventSchedule(system, solved, float(grid[-1]), observation_times=grid)
        #: Stands for the row of a state until that is known.
        self._spare = int(self._program.new(1)[0])
        stops, placeholders = schedule.stops, dict.fromkeys(self._names, self._spare)

        self._moving = [x for x in self._names if equations[x] is not ZERO and len(stops) > 1]
        rates = unknowns.split(
            _with_reciprocals([equations[x] for x in self._moving], [*system.states, "t"]),
            {"t": (stops[:-1] + stops[1:]) / 2},
            {x: row for x, row in placeholders.items() if x not in self._moving},
            self._moving,
        )
        #: Whether the rates still depend on t between two stops.
        self.uses_time = bool(marked(rates.formulas, TIMED))
        firings = np.repeat(np.arange(len(stops)), np.diff(schedule.starts))
        events = {}
        for k in np.unique(schedule.timed).tolist():
            if own := {x: y for x, y in assignments[k].items() if x in placeholders}:
                columns = {"t": stops[firings[schedule.timed == k]]}
                events[k] = list(own), unknowns.split(list(own.values()), columns, placeholders)
        starts = [system.starting_symbols[system.positions[x]] for x in self._names]
        unknowns.rows(
            [*starts, *rates.wanted(), *(x for _, split in events.values() for x in split.wanted())]
        )
        now = dict(zip(self._names, unknowns.rows(starts).tolist(), strict=True))
        if settling:
            now |= unknowns.at_rest(
                {x: equations[x] for x in settling}, now, structure.compartments, solved.start_time
            )
        #: The row of each state at the start, before any event.
        self.start = dict(now)
        paths = self._follow(now, schedule, rates, events)
        places = schedule.places(grid)
        self.states = {x: rows[places] for x, rows in paths.items() if x not in self._counters}
        self.steps = {x: self._between(paths[counter_name(x)], places) for x in counted}

    def _follow(
        self,
        now: dict[str, int],
        schedule: EventSchedule,
        rates: Split,
        events: Mapping[int, tuple[list[str], Split]],
    ) -> dict[str, Integers]:
        """The row of each state at each stop, after its events. Counters start afresh at each."""
        program, stops = self._program, self._program.constants(schedule.stops)
        plain = dict.fromkeys(self._counters, int(program.constants(0.0)))
        order = np.argsort(~program.varies(inputs := rates.inputs()).any(axis=0), kind="stable")
        inputs, slots, active = program.active_first(inputs)
        field = VectorField(tuple(map(symbol, self._moving)), rates.formulas, slots, active)
        ranks = sorted(range(len(self._moving)), key=lambda k: -field.uses[k])
        moving = [self._moving[k] for k in ranks]
        flow = Flow(
            VectorField(tuple(map(symbol, moving)), tuple(rates.formulas[k] for k in ranks), slots, active)
        )
        crossing = [self._system.drainable[self._system.positions[x]] for x in moving]
        floors = program.constants(np.where(crossing, _CROSSING_ATOL * self._scale, 1e10 * SMALLEST)).tolist()
        held = [
            (k, rates.parts[j].name)
            for k, j in enumerate(order.tolist())
            if (inputs[:, k] == self._spare).all()
        ]
        turns = {k: iter(split.inputs()) for k, (_, split) in events.items()}
        paths, records = [], list[list[int]]()
        for stop in range(len(stops)):
            if stop and moving:
                now, given, results = (
                    now | plain,
                    inputs[stop - 1].tolist(),
                    program.new(len(moving)).tolist(),
                )
                for k, name in held:
                    given[k] = now[name]
                records.append(
                    [*(now[x] for x in moving), *given, *results, *floors, *stops[stop - 1 : stop + 1]]
                )
                now |= zip(moving, results, strict=True)
            due = [
                k
                for k in schedule.timed[schedule.starts[stop] : schedule.starts[stop + 1]].tolist()
                if k in events
            ]
            if records and (due or stop == len(stops) - 1):
                program.uses.append(Use(flow, np.array(records)))
                records = []
            for k in due:
                targets, split = events[k]
                given, results = next(turns[k]).tolist(), program.new(len(targets)).tolist()
                record = [
                    now[x.name] if row == self._spare else row
                    for x, row in zip(split.parts, given, strict=True)
                ]
                assigning = Formulas(split.formulas, tuple(map(slot, range(len(record)))), len(record))
                program.uses.append(Use(assigning, np.array([[*record, *results]])))
                now = now | dict(zip(targets, results, strict=True))
            paths.append([now[x] for x in self._names])
        return dict(zip(self._names, np.array(paths, dtype=np.int64).T, strict=True))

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
        """The events since the first time of the grid, at each."""
        program, steps = self._program, self.steps[label]
        sums = np.append(program.constants(0.0), program.new(len(steps)))
        # Uses run in order, so each may read the result of the one before.
        adding = Formulas((slot(0) + slot(1),), (slot(0), slot(1)), 2)
        program.uses += [Use(adding, np.column_stack([sums[:-1], steps, sums[1:]]))] * bool(len(steps))
        return sums

    def accuracy(self, rtol: float, **options: float) -> Accuracy:
        """With `atol`, `max_step` and `max_steps` as `ode` takes them."""
        share = options["atol"] / rtol if "atol" in options else 1e-3 * self._scale
        return Accuracy(rtol, share, **{x: y for x, y in options.items() if x != "atol"})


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
