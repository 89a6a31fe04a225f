"""The states that a small population can reach, and the generator of its master equation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, listing, time_text
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, number, substitute, symbol
from kermack.model.expressions.intervals import bounds as intervals
from kermack.model.transforms.stays import summed
from kermack.native.llvm.emit import constants_of
from kermack.theory.markov.master_equation.forward_equation import Chain
from kermack.theory.markov.process import Process, bad_rate, cannot

#: The limit on the number of events between the start and the farthest state.
MOST_LAYERS = 20_000


class TooManyStatesError(KermackError):
    """The state space is past its limit."""


def whole_start(process: Process) -> Integers:
    """The starting counts, of a model that only counts individuals."""
    if process.structure.derivatives:
        raise cannot(process.verb, "a variable with an equation", "langevin")
    if process.noises:
        raise cannot(process.verb, "declared noise", "langevin")
    counts = process.start[: len(process.compartments)]
    fractional = (abs(counts - counts.round()) > 1e-12 * counts) | (counts > 2**52)
    if fractional.any():
        pairs = summed(np.array(process.compartments)[fractional].tolist(), counts[fractional]).items()
        shown = listing([f"{name} = {value:g}" for name, value in pairs])
        raise KermackError(f"{process.verb} needs starting values that are small whole numbers, not {shown}")
    return counts.round().astype(np.int64)


class StateSpace:
    """The finite state projection: the states reached from the start without passing `bounds`.

    `bounds` has the largest count of each of the model's compartments. `states` is over (state, column), with
    the start first. The `chain` has these states and then one sink for each compartment, which keeps the
    probability that passes its bound. As under `ssa`, a flow is held back while it has too few to take.
    """

    def __init__(self, process: Process, bounds: Integers, last: float, most_states: int) -> None:
        structure, self.process, self.bounds = process.structure, process, bounds
        start = whole_start(process)
        self.columns = (*process.compartments, *structure.indicators)
        self.flows, self.rates = (
            (*structure.flows, *structure.switches),
            [*process.rates, *process.switch_rates],
        )
        changes = [[flow.changes.get(name, 0) for name in self.columns] for flow in self.flows]
        self._changes = np.array(changes, dtype=np.int64).reshape(-1, len(self.columns))
        #: Adds up hidden parts, over (column, compartment).
        self.summing = np.zeros((len(self.columns), len(bounds)), dtype=np.int64)
        self.summing[: len(start)] = process.summing[: len(bounds), : len(start)].T
        window = number(process.model.start_time), number(last)
        self._ranges = [end for pair in intervals(self.rates, window) for end in pair]
        self._same = not process.uses_time
        first = np.append(start, [process.model.values[x] for x in structure.indicators]).astype(np.int64)
        self.states, (sources, flows, targets), held = self._explore(first, most_states)
        #: The (state, flow) pairs at which a flow with a rate has too few to take.
        self.held: Integers = held
        targets = np.where(targets < 0, len(self.states) - 1 - targets, targets)
        rates = self._rates_of(sources, flows)
        size = len(self.states) + len(bounds)
        self.chain = Chain(size, sources, targets, rates(process.model.start_time) if self._same else rates)

    def _values(self, formulas: list[Expr], states: Integers) -> Array:
        values = dict(zip(self.columns, states.T.astype(float), strict=True))
        values["t"] = self.process.model.start_time
        table = np.empty((len(formulas), len(states)))
        for row, result in zip(table, evaluate_arrays(formulas, values), strict=True):
            row[:] = result
        return table

    def _explore(self, start: Integers, most: int) -> tuple[Integers, Integers, Integers]:
        """Breadth first. A target of -1 - i is the sink of compartment i."""
        key = np.dtype((np.void, 8 * len(start)))
        known, frontier, offset = {start.tobytes(): 0}, start[None], 0
        moves: list[Integers] = []
        held, visible_changes = [], self._changes @ self.summing
        most_moves, count = min(40 * most, 400_000_000 // len(start)), 0
        while len(frontier):
            ranges = self._values(self.rates if self._same else self._ranges, frontier) != 0
            flows, sources = np.nonzero(ranges if self._same else ranges[::2] | ranges[1::2])
            count += len(flows)
            if len(known) > most or count > most_moves or len(moves) > MOST_LAYERS:
                limit = (
                    f"{most:,} states (max_states)" if len(known) > most else f"{most_moves:,} transitions"
                )
                limit = f"{MOST_LAYERS:,} events from the start" if len(moves) > MOST_LAYERS else limit
                raise TooManyStatesError(
                    f"the distribution needs more than the limit of {limit}. Use a smaller population or "
                    "tighter bounds; or use kermack.moments, or an ensemble of method 'ssa'."
                )
            reached = frontier[sources] + self._changes[flows]
            able = (reached >= 0).all(axis=1)
            held.append(np.array([sources[~able] + offset, flows[~able]]))
            sources, flows, reached = sources[able], flows[able], reached[able]
            over = (frontier @ self.summing)[sources] + visible_changes[flows] > self.bounds
            inside, targets = ~over.any(axis=1), -1 - over.argmax(axis=1)
            before, reached = len(known), reached[inside]
            keys: list[Any] = reached.view(key).ravel().tolist()
            targets[inside] = [known.setdefault(x, len(known)) for x in keys]
            moves.append(np.array([sources + offset, flows, targets]))
            found, places = np.unique(targets[inside], return_index=True)
            frontier, offset = reached[places[found >= before]], before
        states = np.frombuffer(b"".join(known), dtype=np.int64).reshape(-1, len(start))
        return states, np.hstack(moves), np.hstack(held).T

    def _rates_of(self, sources: Integers, flows: Integers) -> Callable[[float], Array]:
        """The rate of each transition as a function of time. What depends on the state alone is kept."""
        parts = [x for x in constants_of(self.rates, {"t"}) if names_in(x)]
        names = [f"#{i}" for i in range(len(parts))]
        formulas = substitute(self.rates, dict(zip(parts, map(symbol, names), strict=True)))
        kept = dict(zip(names, self._values(parts, self.states), strict=True))
        table = np.empty((len(formulas), len(self.states)))
        places = flows * len(self.states) + sources

        def rates(time: float) -> Array:
            for row, result in zip(table, evaluate_arrays(formulas, {**kept, "t": time}), strict=True):
                row[:] = result
            values = table.take(places)
            if not (values.min(initial=0) >= -1e-12 and values.max(initial=0) < np.inf):
                k = int((~np.isfinite(values) | (values < -1e-12)).argmax())
                counts = summed(
                    self.process.compartments, self.states[sources[k], : len(self.process.compartments)]
                )
                state = listing([f"{name} = {value}" for name, value in counts.items()])
                raise bad_rate(self.flows[flows[k]], values[k], f"at t = {time_text(time)}, with {state}")
            return values.clip(min=0)

        return rates
