"""A model as numbers: x' = stoichiometry @ rates(x), with exact derivatives."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers, Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, names_in, substitute, symbol, total
from kermack.model.expressions.properties import never_negative
from kermack.model.model import Model
from kermack.model.structure import Structure
from kermack.model.transforms.stays import summed, visible
from kermack.native.interpreter.tape import Tape
from kermack.native.llvm.emit import constants_of, without_cancellation
from kermack.theory.infection.reaction_network import Network, share_totals
from kermack.theory.numerics import sparse
from kermack.theory.numerics.graphs import Matrix, grouped, some
from kermack.theory.system.autonomous_form import GROWTH, autonomous, in_flows, steady
from kermack.theory.system.delay_noise_terms import DelayNoiseTerms
from kermack.theory.system.implied_fixed_delays import with_implied_stays
from kermack.theory.system.periodicity import Seasons
from kermack.theory.unavailable import UnavailableError


class _Form:
    """What does not depend on the values."""

    def __init__(self, structure: Structure) -> None:
        self.rates = without_cancellation(structure.rates)
        self.tape = Tape([*structure.states, *structure.parameters], self.rates)
        # A season whose mean is 0 is still in force.
        self.constants = [
            x
            for x in constants_of(self.rates, set(structure.states))
            if not any(name.startswith("#season") for name in names_in(x))
        ]


def _pushes_at_zero(structure: Structure) -> tuple[list[Expr], list[Expr]]:
    """The equation of each variable while that is 0, and the constants in them."""
    terms = defaultdict(list)
    for flow in structure.flows:
        for name, change in flow.changes.items():
            terms[name].append(change * flow.rate)
    pushes = [substitute([total(terms[name])], {symbol(name): ZERO})[0] for name in structure.variables]
    return pushes, constants_of(pushes, set(names_in(*pushes)).difference(structure.parameters))


class Dynamics:
    """The flows of a model's steady form at its present values. Matrices are over (compartment, flow).

    Variables and the stages of Erlang stays count as compartments here.
    """

    def __init__(self, model: Model, growth: float | None = None) -> None:
        """`growth` is the rate at which the whole solution has been growing, which matters under delays."""
        self.model, self.growth = model, growth
        self.in_flows, reading = in_flows(model)
        self.seasons = Seasons(self.in_flows)
        self.autonomous = autonomous(self.in_flows, self.seasons)
        understood = with_implied_stays(self.autonomous)
        self.delay_noise = DelayNoiseTerms(understood)
        self.structure = structure = steady(understood.structure, growing=growth is not None)
        #: The autonomous model's values on the steady form.
        self.steady = model = understood.recast(structure, {GROWTH: growth or 0.0})
        self._form = form = structure.derived("dynamics", lambda: _Form(structure))
        self.names = structure.states
        self.start = np.array([model.values[name] for name in self.names])
        self._parameters = np.array([model.values[name] for name in structure.parameters])
        sizes = evaluate(form.constants, model.values)
        zeros = tuple(x for x, size in zip(form.constants, sizes, strict=True) if size == 0)
        totals = share_totals(reading.pairing.losses, {**model.values, "t": model.start_time})
        #: Models that share it have the same flows in force.
        self.network = network = structure.derived(
            ("network", zeros, totals),
            lambda: Network(structure, form.rates, zeros, reading, totals, model.values),
        )
        self.active = network.active

    @property
    def stoichiometry(self) -> Array:
        """Dense, and so unavailable in a very large model. `network.changes` serves at any size."""
        return self.network.stoichiometry

    @property
    def core(self) -> Mask:
        return self.network.core

    @property
    def populations(self) -> Iterator[Mask]:
        """Groups of compartments that exchange individuals, such as hosts and vectors."""
        return grouped(self.network.population)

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
        return self.structure.flows[number].description

    def rates(self, state: Array) -> Array:
        return self._form.tape(np.concatenate([state, self._parameters]))

    def field(self, state: Array) -> Array:
        return np.asarray(self.network.changes @ self.rates(state))

    def turnover(self, state: Array) -> Array:
        """Inflow plus outflow, against which the field counts as zero or not."""
        return np.asarray(self.network.turnover @ abs(self.rates(state)))

    def expansion(self, state: Array, columns: Integers) -> Array:
        """For each flow, its rate and then the rate's derivative by each of these compartments."""
        return self._form.tape.expansion(np.concatenate([state, self._parameters]), columns)

    def expansions(self, states: Array, columns: Integers, changed: Mapping[str, Array]) -> Array:
        """The same for each row of states, with the `changed` parameters taking one value for each."""
        points = np.hstack([states, np.tile(self._parameters, (len(states), 1))])
        for name, values in changed.items():
            points[:, len(self.names) + self.structure.parameters.index(name)] = values
        return self._form.tape.expansions(points, columns)

    def _packed_slopes(self, state: Array, columns: Mask) -> Array:
        """In a large model, states that no rate uses together share a column."""
        groups = self.network.colouring(columns) if self.network.large else None
        point = np.concatenate([state, self._parameters])
        return self._form.tape.expansion(point, np.flatnonzero(columns), groups)[:, 1:]

    def _unpacked(self, slopes: Array, columns: Mask) -> Matrix:
        if not self.network.large:
            return slopes
        uses = self.network.sparse_uses[columns].tocoo()
        values = slopes[uses.col, self.network.colouring(columns)[uses.row]]
        kept = values != 0
        return sparse.csr_array((values[kept], (uses.col[kept], uses.row[kept])), shape=uses.shape[::-1])

    def slopes(self, state: Array, columns: Mask) -> Matrix:
        """The derivatives of the rates, over (flow, chosen compartment)."""
        return self._unpacked(self._packed_slopes(state, columns), columns)

    def slopes_from_inside(self, state: Array, empty: Mask, columns: Mask, flows: Mask) -> Matrix:
        """The derivatives of the rates of these flows (0 for the others) as the `empty` compartments tend
        to 0 from above.

        Rates such as min(I, beds) or I^2 / (I + J) have no ordinary derivative there.
        """
        if not empty.any():
            return self.slopes(state, columns)
        near, nearer, askew = (
            np.where(flows[:, None], self._packed_slopes(np.where(empty, trace, state), columns), 0.0)
            for trace in (1e-40 * self.samples[0], 1e-80 * self.samples[0], 1e-80 * self.samples[1])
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
                culprits = self.named(empty & some(self.network.sparse_uses[:, [flawed.argmax()]], 1))
                raise UnavailableError(
                    f"the rate of {self.flow_names(flawed)[0]} {what} at {' = '.join(culprits[:4])} = 0"
                )
        return self._unpacked(np.where(fading, 0.0, nearer), columns)

    def _population_totals(self, values: Array) -> Array:
        """For each compartment, the total over its population."""
        return np.asarray(np.bincount(self.network.population, values)[self.network.population])

    @cached_property
    def scales(self) -> Array:
        """A typical size for each compartment: that of its population at the start."""
        scales = self._population_totals(abs(self.start))
        return np.where(scales > 0, scales, np.where(self.variables, 1.0, scales.max() or 1.0))

    @cached_property
    def variables(self) -> Mask:
        return np.arange(len(self.names)) >= len(self.structure.compartments)

    @cached_property
    def signed(self) -> Mask:
        """The variables that may go below zero: nothing proves that their equations push them up at zero."""
        structure = self.autonomous.structure
        if not structure.variables:
            return np.zeros(len(self.names), dtype=bool)
        pushes, constants = structure.derived("pushes at zero", lambda: _pushes_at_zero(structure))
        signs = tuple(value >= 0 for value in evaluate(constants, self.autonomous.values))
        negative = frozenset(name for name in structure.states if self.autonomous.values[name] < 0)

        def find() -> Mask:
            # Only its value shows that a constant such as 1 - p is not negative.
            plain = substitute(pushes, {x: symbol(f"#{k}") for k, x in enumerate(constants)})
            signed = {*negative, *(f"#{k}" for k, sign in enumerate(signs) if not sign)}
            before = -1
            while len(signed) > before:
                before = len(signed)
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
        flows = self.autonomous.flows
        return [flows[j].description for j in self.delay_noise.stay_flows if not flows[j].stay]

    def keeps(self, laws: Array) -> bool:
        """Whether totals that the steady form conserves are conserved whatever the past has been."""
        delay_noise = self.delay_noise
        if not len(delay_noise.lags) or not len(laws):
            return True
        inputs = delay_noise.inputs(self.samples[0]) * np.random.default_rng(0).uniform(
            0.5, 1, len(self.names) + len(delay_noise.lags)
        )
        rates = delay_noise.rates(inputs)[:, 0]
        changes = laws @ self.stoichiometry
        return bool((abs(changes @ rates) <= 1e-9 * abs(changes) @ abs(rates)).all())

    def sampled(self, count: int) -> Array:
        """States with nothing special about them: no two values are equal, and none is 0."""
        shares = np.random.default_rng(0).uniform(0.05, 1.0, (count, len(self.names)))
        return shares * (self.scales / self._population_totals(np.ones(len(self.names))))

    @cached_property
    def samples(self) -> Array:
        return self.sampled(4)

    @cached_property
    def probes(self) -> Array:
        """A few such states of very different sizes, to see every branch of a rate."""
        return np.asarray(self.samples * np.array([[1.0], [1e-3], [1e-9], [1e3]]))

    @cached_property
    def speed(self) -> float:
        """A typical fastest rate per individual, against which other rates count as zero or not."""
        with np.errstate(all="ignore"):
            turnover = self.network.turnover @ abs(np.nan_to_num(self.rates(self.samples[0]))) / self.scales
        return float(turnover.max(initial=0.0)) or 1.0
