"""A model as numbers: x' = stoichiometry @ rates(x), with exact derivatives."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kermack.model.evaluation import evaluate
from kermack.model.expression import ZERO, Expr, names_in, substitute, symbol, total
from kermack.model.model import Model
from kermack.model.operations import Array, Integers
from kermack.model.properties import never_negative
from kermack.model.stays import summed, visible, with_stages
from kermack.model.structure import Structure
from kermack.model.terms import product_of
from kermack.native.expressions import constants_of, without_cancellation
from kermack.native.tape import Tape
from kermack.theory.frozen import GROWTH, frozen, in_flows, steady
from kermack.theory.graphs import Mask, components, links, some
from kermack.theory.implied_stays import with_implied_stays
from kermack.theory.seasons import Seasons
from kermack.theory.unavailable import UnavailableError
from kermack.theory.variation import Variation

#: Theory works with dense matrices over (flow, compartment).
LARGEST_MATRIX = 20_000_000


class _Form:
    """What does not depend on the values."""

    def __init__(self, structure: Structure, written: Structure) -> None:
        self.names = structure.states
        self.flows = structure.flows
        self.rates = without_cancellation(structure.rates)
        self.tape = Tape([*self.names, *structure.parameters], self.rates)
        self.constants = constants_of(self.rates, set(self.names))
        self.positions = {name: i for i, name in enumerate(self.names)}
        self.stoichiometry = np.zeros((len(self.names), len(self.rates)))
        for j, flow in enumerate(self.flows):
            for name, change in flow.changes.items():
                self.stoichiometry[self.positions[name], j] = change
        self.joined = self._joined()
        parts = Counter((flow.span, flow.description) for flow in self.flows)
        whole = Counter((flow.span, flow.name) for flow in written.flows)
        self.split = np.array(
            [parts[x.span, x.description] > whole[x.span, x.description] for x in self.flows], dtype=bool
        )

    def _joined(self) -> Array:
        """The stoichiometry, with `A -> @ r` and `-> B @ r` read as the one flow `A -> B @ r`."""
        joined = self.stoichiometry.copy()
        keys = [product_of(rate).key for rate in self.rates]
        leaving: dict[object, list[int]] = defaultdict(list)
        moves: dict[object, list[int]] = defaultdict(list)
        for j in np.flatnonzero(joined.max(axis=0, initial=0) <= 0).tolist():
            leaving[keys[j]].append(j)
        for j in np.flatnonzero(joined.min(axis=0, initial=0) >= 0).tolist():
            waiting = leaving[keys[j]]
            partner = next(
                (k for k in reversed(waiting) if k != j and not (joined[:, j] * joined[:, k]).any()), None
            )
            if partner is not None:
                waiting.remove(partner)
                joined[:, j] += joined[:, partner]
                joined[:, partner] = 0
                moves[keys[j]].append(j)
        # One event may use up two things that it needs, as a cell takes in the virion that infects it.
        for key, (j, *others) in moves.items():
            needed = [self.positions[x] for x in names_in(self.rates[j]) if x in self.positions]
            for k in () if others else leaving[key]:
                if joined[needed, k].any() and not (joined[:, j] * joined[:, k]).any():
                    joined[:, j] += joined[:, k]
                    joined[:, k] = 0
        return joined

    def reduced(self, zeros: tuple[bool, ...]) -> tuple[list[Expr], Mask]:
        """The rates without what is 0 at these values, and the states that each then uses."""
        rates = substitute(
            self.rates, {x: ZERO for x, zero in zip(self.constants, zeros, strict=True) if zero}
        )
        uses = np.zeros(self.stoichiometry.shape, dtype=bool)
        for j, rate in enumerate(rates):
            uses[[self.positions[x] for x in names_in(rate) if x in self.positions], j] = True
        return rates, uses


def _pushes_at_zero(structure: Structure) -> tuple[list[Expr], list[Expr]]:
    """The equation of each variable while that is 0, and the constants in them."""
    pushes = [
        substitute([total(x.changes.get(name, 0) * x.rate for x in structure.flows)], {symbol(name): ZERO})[0]
        for name in structure.variables
    ]
    return pushes, constants_of(pushes, set(names_in(*pushes)).difference(structure.parameters))


class Dynamics:
    """The flows of a model's steady form at its present values. Matrices are over (compartment, flow).

    Variables and the stages of Erlang stays count as compartments here.
    """

    def __init__(self, model: Model, growth: float | None = None) -> None:
        """`growth` is the rate at which the whole solution has been growing, which matters under delays."""
        staged = with_stages(model)
        structure = staged.structure
        if (
            len(structure.compartments) * max(len(structure.flows), len(structure.compartments))
            > LARGEST_MATRIX
        ):
            raise UnavailableError(
                f"compartments times flows is past the limit of {LARGEST_MATRIX:,} for theory"
            )
        self.model, self.growth, self.in_flows = model, growth, in_flows(model)
        self.seasons = Seasons(self.in_flows)
        self.frozen = frozen(self.in_flows, self.seasons)
        understood = with_implied_stays(self.frozen)
        self.variation = Variation(understood)
        self.structure = structure = steady(understood.structure, growing=growth is not None)
        #: The frozen model's values on the steady form.
        self.steady = model = understood.recast(structure, {GROWTH: growth or 0.0})
        self._form = form = structure.derived("dynamics", lambda: _Form(structure, staged.structure))
        self.names = form.names
        self.start = np.array([model.values[name] for name in self.names])
        self._parameters = np.array([model.values[name] for name in structure.parameters])
        #: Which constants are 0. Models that agree in this have the same flows in force.
        self.zeros = tuple(value == 0 for value in evaluate(form.constants, model.values))
        self.formulas, self.uses = structure.derived(
            ("reduced", self.zeros), lambda: form.reduced(self.zeros)
        )
        self.active = np.array([rate is not ZERO for rate in self.formulas], dtype=bool)
        self.all_changes: Array = form.stoichiometry
        self.stoichiometry: Array = form.stoichiometry * self.active
        #: Flows that are terms of a net rate, rather than events of their own.
        self.split = form.split
        self.joined: Array = form.joined * self.active

    def symbols(self, mask: Mask) -> list[str]:
        return [name for name, chosen in zip(self.names, mask, strict=True) if chosen]

    def named(self, mask: Mask) -> list[str]:
        """As users know them: stages go by the name of their compartment."""
        return list(dict.fromkeys(map(visible, self.symbols(mask))))

    def by_name(self, mask: Mask, values: Array) -> dict[str, Any]:
        """The chosen rows of `values`, with the stages of each compartment added up."""
        return summed(self.symbols(mask), values[mask].tolist() if values.ndim == 1 else values[mask])

    def inside(self, state: Array) -> Array:
        """The state with a trace in each empty compartment, where one-sided derivatives are taken."""
        return np.where(state == 0, 1e-80 * self.samples[0], state)

    def flow_names(self, mask: Mask) -> list[str]:
        return list(dict.fromkeys(self.flow_name(j) for j in np.flatnonzero(mask).tolist()))

    def flow_name(self, number: int) -> str:
        return self._form.flows[number].description

    def rates(self, state: Array) -> Array:
        return self._form.tape(np.concatenate([state, self._parameters]))

    def field(self, state: Array) -> Array:
        return self.stoichiometry @ self.rates(state)

    def expansion(self, state: Array, columns: Integers) -> Array:
        """For each flow, its rate and then the rate's derivative by each of these compartments."""
        return self._form.tape.expansion(np.concatenate([state, self._parameters]), columns)

    def expansions(self, states: Array, columns: Integers, changed: Mapping[str, Array]) -> Array:
        """The same for each row of states, with the `changed` parameters taking one value for each."""
        points = np.hstack([states, np.tile(self._parameters, (len(states), 1))])
        for name, values in changed.items():
            points[:, len(self.names) + self.structure.parameters.index(name)] = values
        return self._form.tape.expansions(points, columns)

    def linearize(self, state: Array, columns: Mask | None = None) -> tuple[Array, Array]:
        """The rates, and their derivatives over (flow, compartment)."""
        expansion = self.expansion(
            state, np.arange(len(state)) if columns is None else np.flatnonzero(columns)
        )
        return expansion[:, 0], expansion[:, 1:]

    def slopes_from_inside(self, state: Array, empty: Mask, columns: Mask, flows: Mask) -> Array:
        """The derivatives of the rates of these flows (0 for the others) as the `empty` compartments tend
        to 0 from above.

        Rates such as min(I, beds) or I^2 / (I + J) have no ordinary derivative there.
        """
        if not empty.any():
            return self.linearize(state, columns)[1]
        near, nearer, askew = (
            np.where(
                flows[:, None], self.linearize(np.where(empty, size * direction, state), columns)[1], 0.0
            )
            for size, direction in (
                (1e-40, self.samples[0]),
                (1e-80, self.samples[0]),
                (1e-80, self.samples[1]),
            )
        )
        leap = self.rates(np.where(empty, 1e-80 * self.samples[0], state)) - self.rates(state)
        leaping = flows & (abs(leap) > 1e-30 * self.speed * self.scales.max() + 1e-9 * abs(self.rates(state)))
        fading = (abs(nearer) < 0.999 * abs(near)) | (abs(nearer) < 1e-50 * self.speed)
        steep = ~fading & ~(abs(nearer) <= 1.001 * abs(near))
        crooked = ~fading & ~(abs(nearer - askew) <= 1e-6 * abs(askew))
        for flaw, what in (
            (steep, "is infinitely steep"),
            (crooked, "has no derivative"),
            (leaping[:, None], "jumps"),
        ):
            if (flawed := some(flaw, 1) & self.active).any():
                culprits = self.named(empty & self.uses[:, flawed.argmax()])
                raise UnavailableError(
                    f"the rate of {self.flow_names(flawed)[0]} {what} at {' = '.join(culprits[:4])} = 0"
                )
        return np.where(fading, 0.0, nearer)

    @cached_property
    def transfers(self) -> Mask:
        """Edges along which individuals move."""
        return links(self.joined > 0, self.joined < 0)

    @cached_property
    def populations(self) -> list[Mask]:
        """Groups of compartments that exchange individuals, such as hosts and vectors."""
        key = ("populations", self.zeros)
        return self.structure.derived(key, lambda: components(self.transfers | self.transfers.T))

    @cached_property
    def core(self) -> Mask:
        """The compartments that matter to the dynamics: all but those that only accumulate."""
        return self.structure.derived(("core", self.zeros), self._find_core)

    def _find_core(self) -> Mask:
        influence = links(self.stoichiometry != 0, self.uses)
        core = np.ones(len(self.names), dtype=bool)
        for group in components(influence):
            net = self.stoichiometry[group].sum(axis=0)
            inert = not influence[np.ix_(~group, group)].any() and not net[some(self.uses[group], 0)].any()
            # Several classes accumulate together only if others feed them, and they merely trade places.
            fed = net.any() and some(self.uses[~group], 0)[net != 0].all()
            passive = fed and self.uses[:, some(self.uses[group], 0)].sum(axis=0).max(initial=0) <= 1
            if inert and net.min(initial=0) >= 0 and (group.sum() == 1 or passive):
                core &= ~group
        return core

    @cached_property
    def scales(self) -> Array:
        """A typical size for each compartment: that of its population at the start."""
        scales = np.zeros(len(self.names))
        for population in self.populations:
            scales[population] = abs(self.start[population]).sum()
        return np.where(scales > 0, scales, np.where(self.variables, 1.0, scales.max() or 1.0))

    @cached_property
    def variables(self) -> Mask:
        return np.arange(len(self.names)) >= len(self.structure.compartments)

    @cached_property
    def signed(self) -> Mask:
        """The variables that may go below zero: nothing proves that their equations push them up at zero."""
        structure = self.frozen.structure
        if not structure.variables:
            return np.zeros(len(self.names), dtype=bool)
        pushes, constants = structure.derived("pushes at zero", lambda: _pushes_at_zero(structure))
        signs = tuple(value >= 0 for value in evaluate(constants, self.frozen.values))
        negative = frozenset(name for name in structure.states if self.frozen.values[name] < 0)

        def find() -> Mask:
            # Only its value shows that a constant such as 1 - p is not negative.
            plain = substitute(pushes, {x: symbol(f"#{k}") for k, x in enumerate(constants)})
            signed = {*negative, *(f"#{k}" for k, sign in enumerate(signs) if not sign)}
            for _ in structure.variables:
                signed |= {name for name, (state, _) in structure.lagged.items() if state in signed}
                signed |= {
                    x
                    for x, safe in zip(structure.variables, never_negative(plain, signed), strict=True)
                    if not safe
                }
            return np.array([name in signed for name in self.names], dtype=bool)

        return structure.derived(("signed", negative, signs), find)

    @property
    def implied_stays(self) -> list[str]:
        """The flows that are written with `delay`, and are read as the ends of fixed stays."""
        flows = self.frozen.flows
        return [flows[j].description for j in self.variation.stay_flows if not flows[j].stay]

    def keeps(self, laws: Array) -> bool:
        """Whether totals that the steady form conserves are conserved whatever the past has been."""
        variation = self.variation
        if not len(variation.lags) or not len(laws):
            return True
        inputs = variation.inputs(self.samples[0]) * np.random.default_rng(0).uniform(
            0.5, 1, len(self.names) + len(variation.lags)
        )
        rates = variation.rates(inputs)[:, 0]
        changes = laws @ self.stoichiometry
        return bool((abs(changes @ rates) <= 1e-9 * abs(changes) @ abs(rates)).all())

    @cached_property
    def samples(self) -> Array:
        """States with nothing special about them: no two values are equal, and none is 0."""
        shares = np.random.default_rng(0).uniform(0.05, 1.0, (len(self.names) + 8, len(self.names)))
        for population in self.populations:
            shares[:, population] /= population.sum()
        return shares * self.scales

    @cached_property
    def probes(self) -> Array:
        """A few such states of very different sizes, to see every branch of a rate."""
        return np.asarray(self.samples[:4] * np.array([[1.0], [1e-3], [1e-9], [1e3]]))

    def flowing(self, occupied: Mask) -> Mask:
        """The flows that can run while only the `occupied` compartments hold anybody."""
        return some(np.array([self.rates(state * occupied) * self.active for state in self.probes]), 0)

    @cached_property
    def speed(self) -> float:
        """A typical fastest rate per individual, against which other rates count as zero or not."""
        state = self.samples[0]
        with np.errstate(all="ignore"):
            turnover = abs(self.stoichiometry) @ abs(np.nan_to_num(self.rates(state))) / self.scales
        return float(turnover.max(initial=0.0)) or 1.0
