"""Who moves where and whom each flow needs: the structure of a model's vector field, without its numbers."""

import copy
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from kermack.arrays import Array, Integers, Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ONE, ZERO, Expr, names_in, substitute
from kermack.model.structure import Structure
from kermack.model.transforms.stays import visible
from kermack.theory.infection.supports import Supports, supports
from kermack.theory.numerics import sparse
from kermack.theory.numerics.graphs import (
    Matrix,
    assembled,
    component_numbers,
    dense,
    incidence,
    mask_of,
    some,
)
from kermack.theory.system.autonomous_form import Reading
from kermack.theory.system.flow_matching import Loss
from kermack.theory.unavailable import UnavailableError

#: Matrices over (compartment, flow) are sparse beyond this many entries.
LARGEST_DENSE = 250_000
#: With this many states and flows at most, nothing is sparse, so SciPy need not be imported.
MOST_WHEN_SMALL = 100
#: The limit on the entries for the methods that have no sparse form.
LARGEST_MATRIX = 20_000_000
#: The limit on the pairs of a flow and a state that its rate uses.
MOST_DEPENDENCES = 5_000_000


def share_totals(losses: Sequence[Loss], values: Mapping[str, float]) -> tuple[int, ...]:
    """For each loss, whether its shares add up to less than the whole (-1), to the whole (0) or to more."""
    found = []
    for loss in losses:
        shares = evaluate(list(loss.shares.values()), values) if loss.shares else []
        # A counter repeats a share.
        whole = bool(shares) and any(abs(sum(x) - 1) < 1e-9 for x in (shares, set(shares)))
        found.append(0 if whole else 1 if sum(shares) > 1 else -1)
    return tuple(found)


class Network:
    """The same for all values at which the same constants are 0 and the same shares are whole.

    States and flows go by their positions. Matrices are over (state, flow).
    """

    def __init__(
        self,
        structure: Structure,
        rates: Sequence[Expr],
        zeros: Collection[Expr],
        reading: Reading,
        totals: Sequence[int],
        values: Mapping[str, float],
    ) -> None:
        self.structure, self.reading, self.size = structure, reading, len(structure.states)
        self.positions = positions = {name: i for i, name in enumerate(structure.states)}
        #: The rates without what is 0 at these values.
        self.formulas = substitute(rates, dict.fromkeys(zeros, ZERO)) if zeros else list(rates)
        self.active = np.array([rate is not ZERO for rate in self.formulas], dtype=bool)
        self.large = self.size * len(rates) > LARGEST_DENSE
        self.small = not self.large and max(self.size, len(rates)) <= MOST_WHEN_SMALL
        self.effects = [{positions[x]: n for x, n in flow.changes.items()} for flow in structure.flows]
        self.sparse_uses = incidence(self._used(), self.size, small=self.small)
        # A flow that is switched off keeps its role, since an event or a season may switch it on.
        on = substitute(rates, dict.fromkeys(zeros, ONE / 3)) if zeros else rates
        on = [y if x is ZERO else x for x, y in zip(self.formulas, on, strict=True)]
        self.needs: list[Supports] = supports(on, positions, values)
        # A move that happens by itself may be sped up by contagion too.
        sped = [
            j
            for j, count in enumerate(self.sparse_uses.sum(axis=0))
            if count > 1 and len(self.effects[j]) > 1 and any(len(x) == 1 for x in self.needs[j])
        ]
        for j, terms in zip(
            sped, supports([on[j] for j in sped], positions, values, every=True), strict=True
        ):
            self.needs[j] |= terms
        sizes = np.array([n for changes in self.effects for n in changes.values()], dtype=float)
        self._every = incidence(self.effects, self.size, sizes, small=self.small)
        running = [
            {i: n for i, n in x.items() if active and n}
            for x, active in zip(self.effects, self.active, strict=True)
        ]
        sizes = np.array([n for changes in running for n in changes.values()], dtype=float)
        self.sparse_changes = incidence(running, self.size, sizes, small=self.small)
        self.losses = list(zip(reading.pairing.losses, totals, strict=True))
        #: For each flow, the states that its individuals come from; those that lose a multiple of its rate;
        #: and those that lose in proportion to it.
        self.sources = [{i for i, n in changes.items() if n < 0} for changes in self.effects]
        self.partial: list[set[int]] = [set() for _ in rates]
        self.alike: list[set[int]] = [set() for _ in rates]
        for loss, total in self.losses:
            state = positions[loss.state]
            for j in loss.equal:
                self.sources[j].add(state)
            for j in loss.shares:
                moves = total == 0 or (total < 0 and loss.spontaneous and reading.split[j])
                (self.sources if moves and state not in self.effects[j] else self.partial)[j].add(state)
            for j in loss.alike:
                self.alike[j].add(state)
        # A gain and a loss that need the same meeting belong together, whatever else their rates hold.
        meetings: dict[frozenset[int], set[int]] = defaultdict(set)
        for j, flow in enumerate(structure.flows):
            for needed in (x for x in self.needs[j] if len(x) > 1 and not flow.targets):
                meetings[needed] |= self.sources[j] & needed
        for j in (
            j for j in range(len(rates)) if meetings and not self.sources[j] | self.partial[j] | self.alike[j]
        ):
            self.alike[j] = {x for needed in self.needs[j] for x in meetings.get(needed, ())} - self.effects[
                j
            ].keys()
        self._closures: dict[bytes, tuple[Mask, Mask]] = {}
        self._colourings: dict[bytes, Integers] = {}

    def _used(self) -> Iterable[list[int]]:
        count = 0
        for rate in self.formulas:
            yield (used := [self.positions[x] for x in names_in(rate) if x in self.positions])
            if (count := count + len(used)) > MOST_DEPENDENCES:
                raise UnavailableError(
                    f"theory is limited to {MOST_DEPENDENCES:,} pairs of a flow and a state that it uses"
                )

    def _dense(self, matrix: Matrix) -> Array:
        if self.size * max(self.size, len(self.active)) > LARGEST_MATRIX:
            raise UnavailableError(f"it is limited to {LARGEST_MATRIX:,} compartments times flows")
        return dense(matrix)

    @cached_property
    def stoichiometry(self) -> Array:
        return self._dense(self.sparse_changes)

    @cached_property
    def all_changes(self) -> Array:
        """With the flows that are switched off."""
        return self._dense(self._every)

    @cached_property
    def uses(self) -> Mask:
        return np.asarray(self._dense(self.sparse_uses) != 0)

    @cached_property
    def changes(self) -> Matrix:
        """The stoichiometry in the form that suits the model's size."""
        return self.sparse_changes if self.large else self.stoichiometry

    @cached_property
    def turnover(self) -> Matrix:
        return abs(self.changes)

    @cached_property
    def drawn(self) -> Matrix:
        """1 where a flow draws its individuals, or a share of them, from a state."""
        rows = (x | y if on else () for x, y, on in zip(self.sources, self.partial, self.active, strict=True))
        return incidence(rows, self.size, small=not self.large)

    @cached_property
    def stems(self) -> list[str]:
        """The same for S[1] and S[2], for S1 and S2, and for S_rural and S_urban."""
        return [re.sub(r"(?<=.)(\[.*|\d+|_\w+)$", "[]", visible(name)) for name in self.structure.states]

    def needing(self, needs: Mapping[int, frozenset[int]]) -> "Network":
        """The same, but each of these flows needs just these states."""
        other = copy.copy(self)
        other.needs = [frozenset([needs[j]]) if j in needs else x for j, x in enumerate(self.needs)]
        other._closures = {}
        return other

    def targets(self, flow: int) -> list[int]:
        return [i for i, n in self.effects[flow].items() if n > 0]

    def touching(self, states: Mask) -> Mask:
        """The flows that change any of these states."""
        return np.asarray(states @ self.turnover > 0)

    def entering(self, states: Mask) -> Mask:
        """The flows that add to these states from nowhere."""
        return np.asarray((states @ self.changes > 0) & ~some(self.drawn, 0))

    @cached_property
    def moves(self) -> list[tuple[int, int, int]]:
        """(flow, source, target) wherever individuals move one for one."""
        return [
            (j, source, target)
            for j in np.flatnonzero(self.active).tolist()
            for target in self.targets(j)
            for source in self.sources[j]
            if self.effects[j][target] == -self.effects[j].get(source, -1)
        ]

    def graph(self, edges: Iterable[tuple[int, int]]) -> Matrix:
        """From pairs (tail, head)."""
        tails, heads = np.array(list(edges), dtype=np.int64).reshape(-1, 2).T
        return assembled(np.ones(len(tails)), heads, tails, (self.size, self.size), small=self.small)

    @cached_property
    def population(self) -> Integers:
        """A number for each state, the same for those that exchange individuals."""
        transfers = self.graph((source, target) for _, source, target in self.moves)
        return component_numbers(transfers + transfers.T)

    @cached_property
    def core(self) -> Mask:
        """The states that matter to the dynamics: all but those that only accumulate."""
        changes, uses = self.sparse_changes, self.sparse_uses
        group = component_numbers(abs(changes) @ uses.T)
        within = incidence(group[:, None], self.size, small=self.small)
        net, used, changed = within @ changes, within @ uses, (within @ abs(changes)) != 0
        reading, readers = used != 0, uses.sum(axis=0)
        elsewhere = reading.sum(axis=0) > 0
        outward = reading @ (1.0 * changed.sum(axis=0)) > (reading * changed).sum(axis=1)
        inert = ~outward & ~some(net * reading, 1) & ~some(net < 0, 1)
        # Several classes accumulate together only if others feed them, and they merely trade places.
        passive = some(net, 1) & (abs(net) @ ~elsewhere == 0) & (reading @ (1.0 * (readers > 1)) == 0)
        return np.asarray(~(inert & (passive | (within.sum(axis=1) == 1)))[group])

    def rules(self, flows: Mask) -> list[tuple[frozenset[int], int]]:
        """Pairs of a set of states, and a state that stops being empty once those are occupied."""
        return [
            (needed, state)
            for j in np.flatnonzero(flows).tolist()
            for needed in self.needs[j]
            for state in self.effects[j]
            if state not in needed
        ]

    def filled(self, occupied: Mask) -> tuple[Mask, Mask]:
        """The smallest invariant face that holds the `occupied` states, and the flows that run on it."""
        if occupied.tobytes() not in self._closures:
            face = closure(self.rules(self.active), np.flatnonzero(occupied).tolist())
            running = np.array([any(x <= face for x in needs) for needs in self.needs], dtype=bool)
            self._closures[occupied.tobytes()] = mask_of(face, self.size), running & self.active
        return self._closures[occupied.tobytes()]

    def colouring(self, columns: Mask) -> Integers:
        """Numbers for these states, such that no rate uses two with the same number. One pass then gives the
        derivatives by all of a number (Curtis, Powell and Reid, "On the estimation of sparse Jacobian
        matrices")."""
        if columns.tobytes() not in self._colourings:
            uses = self.sparse_uses[columns]
            colours = np.arange(uses.shape[0])
            if uses.sum(axis=0).max(initial=0) < uses.shape[0] / 4:
                clashes = sparse.tril(uses @ uses.T, -1, format="csr")
                for i, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
                    taken = set(colours[others].tolist())
                    colours[i] = next(x for x in range(len(taken) + 1) if x not in taken)
            self._colourings[columns.tobytes()] = colours
        return self._colourings[columns.tobytes()]


def closure(rules: Sequence[tuple[frozenset[int], int]], occupied: Iterable[int]) -> set[int]:
    """All that fills from the occupied states, in linear time (Dowling and Gallier, "Linear-time algorithms
    for testing the satisfiability of propositional Horn formulae"). The rest is the largest siphon."""
    waiting, missing = defaultdict(list), [len(needed) for needed, _ in rules]
    for k, (needed, _) in enumerate(rules):
        for state in needed:
            waiting[state].append(k)
    found, queue = set(), [*occupied, *(state for needed, state in rules if not needed)]
    while queue:
        if (state := queue.pop()) not in found:
            found.add(state)
            for k in waiting[state]:
                missing[k] -= 1
                if not missing[k]:
                    queue.append(rules[k][1])
    return found
