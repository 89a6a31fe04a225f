"""What the steady form of a model leaves out: how rates respond to the past, to the environment and to
noise."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, names_in, substitute
from kermack.model.model import Model
from kermack.model.transforms.noise import noise_coefficients
from kermack.model.transforms.stays import hazard_of, length_of, stays_of
from kermack.native.interpreter.tape import Tape
from kermack.native.llvm.emit import without_cancellation
from kermack.theory.system.environment_average import situations, time_shares
from kermack.theory.unavailable import UnavailableError


class DelayNoiseTerms:
    """The rates of an autonomous model as functions of its inputs: the states, then the lagged symbols."""

    def __init__(self, model: Model) -> None:
        self.model, self._structure = model, model.structure
        structure, self._names = model.structure, (*model.compartments, *model.variables)
        used = structure.derived("used", lambda: frozenset(names_in(*structure.rates)))
        self._lagged = {name: pair for name, pair in structure.lagged.items() if name in used}
        self._stays = stays_of(structure, fixed=True)
        #: For each lagged symbol, its lag and the position of its state.
        self.lags = np.array(evaluate([lag for _, lag in self._lagged.values()], model.values))
        self.lagged_states = np.array(
            [structure.states.index(x) for x, _ in self._lagged.values()], dtype=int
        )
        #: For each fixed stay: its length, its compartment, and the flow that ends it.
        self.lengths = np.array(
            evaluate([length_of(structure, x) for x in self._stays.values()], model.values)
        )
        self.stay_states = np.array([self._names.index(name) for name in self._stays], dtype=int)
        self.stay_flows = np.array([int(flow.label) for flow in self._stays.values()], dtype=int)
        self.delayed = bool(self._lagged or self._stays)
        self.switching = bool(structure.switches) and not used.isdisjoint(structure.indicators)
        if self.switching:
            if self.delayed:
                raise UnavailableError(
                    "there is no theory for delays in a switching environment. Simulate the model instead"
                )
            if not all(0 < x < np.inf for x in evaluate(time_shares(structure), model.values)):
                raise UnavailableError(
                    "the environment does not keep returning to all its states, so it has no long-run "
                    "average. "
                    "Analyse the states that it ends in"
                )

    @cached_property
    def situations(self) -> list[frozenset[str]]:
        return situations(self._structure)

    @cached_property
    def uses_past(self) -> np.ndarray:
        """For each flow, whether its rate holds a `delay`."""
        rates = self._structure.rates
        return np.array(
            [bool(self._lagged) and not self._lagged.keys().isdisjoint(names_in(x)) for x in rates],
            dtype=bool,
        )

    @cached_property
    def entries(self) -> Array:
        """Over (stay, flow): how many enter."""
        sides = [flow.targets if flow.stay else flow.changes for flow in self._structure.flows]
        return np.array(
            [[max(side.get(name, 0), 0) for side in sides] for name in self._stays], dtype=float
        ).reshape(-1, len(sides))

    def inputs(self, state: Array, growth: float = 0.0) -> Array:
        """The inputs on a solution that keeps its proportions and grows at this rate."""
        return np.concatenate([state, state[self.lagged_states] * np.exp(-growth * self.lags)])

    def rates(self, inputs: Array, situation: frozenset[str] | None = None) -> Array:
        """For each flow, its rate (0 if it ends a stay) and the derivatives by the inputs."""
        return self._expansion(self._structure.rates, inputs, situation)

    def hazards(self, inputs: Array) -> Array:
        """The same for each stay's rate of competing exits."""
        structure = self._structure
        return self._expansion(
            structure.derived("hazards", lambda: [hazard_of(structure, x) for x in self._stays]), inputs
        )

    def noises(self, inputs: Array) -> list[Array]:
        """The same for the coefficient of each Wiener process in each flow."""
        return [self._expansion(x, inputs) for x in noise_coefficients(self.model, self._structure.rates)]

    def plain(self, formulas: Sequence[Expr]) -> list[Expr]:
        """The formulas without the ends of stays, which no state's present value decides."""
        return without_cancellation(substitute(formulas, {flow.rate: ZERO for flow in self._stays.values()}))

    @property
    def input_names(self) -> list[str]:
        return [*self._names, *self._lagged]

    def _expansion(
        self, formulas: Sequence[Expr], inputs: Array, situation: frozenset[str] | None = None
    ) -> Array:
        structure, values = self._structure, self.model.values

        def make() -> Tape:
            return Tape(
                [*self.input_names, *structure.indicators, *structure.parameters], self.plain(formulas)
            )

        held = [name in (situation or self.situations[0]) for name in structure.indicators]
        point = np.concatenate([inputs, held, [values[name] for name in structure.parameters]])
        return structure.derived(("delay and noise", tuple(formulas)), make).expansion(
            point, np.arange(len(inputs))
        )
