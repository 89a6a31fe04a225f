"""The events of a flow from each time to the next, under `ode`, to relative accuracy.

The difference of two running totals loses as many digits as the total exceeds it by, and in the tail of an
epidemic that is all of them. There the run is made again, with counters that go back to 0.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, held_warnings
from kermack.model.expressions.expression import ZERO, Expr, number, symbol
from kermack.model.model import Model
from kermack.model.structure import Event, Structure
from kermack.model.value_sets import ValueSets, Varying
from kermack.native.llvm.compiler import host
from kermack.simulation.parameter_sets import SetRunner, SetRuns
from kermack.simulation.preparation import prepared
from kermack.simulation.request import Request
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.system import System, counter_name

#: A difference that is at least this share of its total keeps ten digits.
_LEAST_SHARE = 1e-6
#: The most values that one stretch of a resumed run records.
_MOST_VALUES = 4_000_000


def _cancelled(totals: Array) -> NDArray[np.bool_]:
    """For totals over (counter, set, time): whether a difference has lost its digits, over (set, step)."""
    return np.asarray((abs(np.diff(totals)) < _LEAST_SHARE * abs(totals[..., :-1])).any(axis=0))


@dataclass(frozen=True)
class _Resumed(Request):
    """Runs that go on from states of their own, over (run, state)."""

    starts: Array = field(kw_only=True)

    def batch(self, constants: Collection[Expr], *, doubts: bool = False) -> Batch:
        return super().batch(list(constants), doubts=doubts)._replace(starts=self.starts)

    def only(self, runs: Integers) -> Request:
        part = super().only(runs)
        return replace(self, runs=part.runs, sets=part.sets, deferred=part.deferred, starts=self.starts[runs])


def starting_at(model: Model, time: float) -> Model:
    """The structure stays the same, and with it the machine code."""
    later = object.__new__(Model)
    vars(later).update(vars(model), run=(time, np.inf))
    return later


def _with_tallies(structure: Structure, counted: tuple[str, ...], times: Array) -> Structure:
    """At each time, an event empties each counter into a variable. Those variables come last."""
    tallies = {f"{label}#tally": symbol(counter_name(label)) for label in counted}
    emptying = {**tallies, **dict.fromkeys(map(counter_name, counted), ZERO)}
    span = next(flow.span for flow in structure.flows if flow.label in counted)
    return replace(
        structure,
        variables=(*structure.variables, *tallies),
        definitions={**structure.definitions, **dict.fromkeys(tallies, ZERO)},
        events=(*structure.events, *(Event(emptying, span, first=number(x)) for x in times.tolist())),
    )


class IncrementRunner(SetRunner):
    def __init__(
        self,
        varying: Varying,
        times: Array,
        counted: tuple[str, ...],
        needs: Collection[str],
        options: Mapping[str, Any],
        threads: int | None = 1,
    ) -> None:
        """No two times may be equal but for rounding."""
        super().__init__(varying, times, counted, {*needs, *map(counter_name, counted)}, options, threads)
        self._counters = [self.recorded.index(counter_name(label)) for label in counted]

    def increments(self, sets: ValueSets, runs: SetRuns, wanted: NDArray[np.bool_]) -> Array:
        """Over (counted label, set, step). Only the `wanted` steps are sure to be accurate."""
        totals = runs.values[self._counters]
        steps, lost = np.diff(totals), _cancelled(totals) & wanted
        rows = np.flatnonzero(lost.any(axis=1))
        if rows.size and self.in_lanes:
            rows = self._resume(sets, rows, lost, steps)
        for row in rows.tolist():
            with held_warnings() as warnings:
                try:
                    steps[:, row] = np.where(lost[row], self._tallied(sets.model_of(row)), steps[:, row])
                except KermackError as error:
                    warnings.append(f"counts under a millionth of their running total are inexact: {error}")
            if warnings:
                runs.warnings.setdefault(row, warnings[0])
        # A flow that has stopped may be negative by the solver's error.
        return np.where(steps > -1e-9 * abs(totals[..., 1:]), np.maximum(steps, 0.0), steps)

    def _resume(self, sets: ValueSets, rows: Integers, lost: NDArray[np.bool_], steps: Array) -> Integers:
        """Mend `steps` in the lanes, a stretch at a time. Gives the rows that need more care."""
        whole, times = self._request, self._request.times
        system, options = whole.system, dict(self._options)
        if system.uses_time:
            options.setdefault("max_step", (times[-1] - whole.model.start_time) / 1000)
        counters = [system.positions[counter_name(label)] for label in self._counted]
        pending, now, length = lost.copy(), whole.model.start_time, 16
        states, going = sets.table(system.starting_symbols)[rows], rows
        while (due := np.flatnonzero(pending[going].any(axis=0))).size:
            # Counters gather nothing before the first step that is due.
            first = int(due[0])
            length = max(1, min(length, _MOST_VALUES // states.size, int(due[-1]) + 1 - first))
            stretch = times[first : first + 1 + (length if now >= times[first] else 0)]
            deferred: list[int] = []
            request = _Resumed(
                starting_at(whole.model, now),
                system,
                stretch,
                np.arange(len(system.states)),
                runs=len(going),
                threads=self._threads_for(len(going)),
                width=host().width,
                progress=False,
                sets=ValueSets(sets.varying, sets.matrix[going]),
                deferred=deferred,
                starts=states,
            )
            values = np.delete(self._solve(request, **options).values, deferred, axis=1)
            going = np.delete(going, deferred)
            part = slice(first, first + len(stretch) - 1)
            spoilt = (_cancelled(values[counters]) & pending[going, part]).any(axis=0)
            sound = int(np.append(spoilt, True).argmax())
            part = slice(first, first + sound)
            found = np.diff(values[counters, :, : sound + 1])
            steps[:, going, part] = np.where(lost[going, part], found, steps[:, going, part])
            pending[going, part] = False
            left = pending[going].any(axis=1)
            going, states, now = going[left], values[:, left, sound].T.copy(), float(stretch[sound])
            states[:, counters] = 0.0
            length = 2 * sound or length
        return np.flatnonzero(pending.any(axis=1))

    def _tallied(self, model: Model) -> Array:
        """One run that is never interrupted, as a model with a past or with events needs."""
        model = prepared(model, "ode")
        structure, counted, times = model.structure, self._counted, self._times
        tallied = structure.derived(
            ("tallies", counted, times.tobytes()), lambda: _with_tallies(structure, counted, times)
        )
        model = model.recast(tallied)
        system = System.of(model, counted, continuous=True)
        places = np.array([system.positions[x] for x in tallied.variables[-len(counted) :]])
        request = Request(model, system, np.maximum(times, model.start_time), places, progress=False)
        return self._solve(request, **self._options).values[:, 0, 1:]
