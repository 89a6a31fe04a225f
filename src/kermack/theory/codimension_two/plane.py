"""A model over a box of two parameters, with its equations as formulas in the position in that box."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    TIME,
    ZERO,
    Expr,
    apply,
    names_in,
    number,
    substitute,
    symbol,
    total,
)
from kermack.model.model import Model
from kermack.model.transforms.stays import visible
from kermack.theory.continuation.axis import signed_states
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.equilibria.search import find_equilibria
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Each side of the box is this long in the units of continuation.
SIDE = 10.0
POSITIONS = ("#across", "#up")
#: The lines along which curves are sought. Every curve that leaves the box crosses one of the outermost.
LEVELS = SIDE * np.array([0.618, 0.413, 0.811, 0.207, 0.9987, 0.0011])
MOST_STATES = 100


def weighted(weights: Array | Mask, formulas: Sequence[Expr]) -> Expr:
    return total(float(weights[i]) * formulas[i] for i in np.flatnonzero(weights).tolist())


def _along(low: float, high: float, position: Expr) -> Expr:
    """A parameter from its position, which is even in large values and in the logarithm of small ones."""
    knee, shift = 0.1 * high, 0.0 if low else 1e-4 * high
    if not 0 <= low < knee:
        return low + (high - low) / SIDE * position
    first, last = (math.log(math.expm1((end + shift) / knee)) for end in (low, high))
    return knee * apply("log1p", apply("exp", first + (last - first) / SIDE * position)) - shift


@dataclass(frozen=True)
class Seed:
    """An equilibrium at a position. `free` marks the disease-free state."""

    position: Array
    state: Array
    free: bool


class Plane:
    """The equations are those of the counts or of the fractions, as the analysis judges the long run."""

    def __init__(self, model: Model, box: Mapping[str, tuple[float, float]]) -> None:
        self.model, self.box = model, dict(box)
        self._parameters = [_along(*ends, symbol(x)) for ends, x in zip(box.values(), POSITIONS, strict=True)]
        #: The model where the lines cross, and the crossings at which it is not defined.
        self.nodes: dict[tuple[float, float], Derivation] = {}
        self.undefined: list[str] = []
        for position in itertools.product(LEVELS.tolist(), repeat=2):
            try:
                derivation = Derivation(model.with_values(self.values(np.array(position))))
                _require_ordinary(derivation)
                self.nodes[position[0], position[1]] = derivation
            except _RefusedError:
                raise
            except KermackError as error:
                self.undefined.append(str(error))
        if not self.nodes:
            raise KermackError(self.undefined[0])
        nodes = list(self.nodes.values())
        inner = (x for position, x in self.nodes.items() if set(position) <= set(LEVELS[:4]))
        #: The model at no special values, which decides what is conserved and whether to work in fractions.
        self.typical = next((x for x in inner if x.fractions_of is not None), nodes[0])
        self.equations = equations = self.typical.equations
        self.dynamics, self.core = equations.dynamics, equations.core
        self.signed: Mask = signed_states(nodes) & self.core
        #: Equations such as a normal form have one at special values only, where it means nothing.
        self.has_R0 = any(value_or_none(lambda x=x: x.R0) is not None for x in nodes)  # type: ignore[misc]
        self.symbols = [symbol(name) for name in self.dynamics.names]
        self.field, self.start = self._formulas()
        for position, derivation in self.nodes.items():
            self._confirm(np.array(position), derivation)

    def values(self, position: Array) -> dict[str, float]:
        """The two parameters at a position in the box."""
        found = evaluate(self._parameters, dict(zip(POSITIONS, position.tolist(), strict=True)))
        return {
            name: low if at < 1e-11 else high if at > SIDE - 1e-11 else value
            for (name, (low, high)), value, at in zip(self.box.items(), found, position, strict=True)
        }

    def place(self, position: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.values(position).items())

    def _formulas(self) -> tuple[list[Expr], list[Expr]]:
        """The equation and the starting value of each state, with whatever follows the two parameters."""
        model, dynamics, structure = self.model, self.dynamics, self.model.structure
        values = {**dynamics.steady.values, **dynamics.model.values}
        known = {symbol(name): number(value) for name, value in values.items()}
        known[TIME] = number(model.start_time)
        varied = {
            element: formula
            for name, formula in zip(self.box, self._parameters, strict=True)
            for element in (structure.elements(name) if name in structure.families else (name,))
        }
        known |= {symbol(name): formula for name, formula in varied.items()}
        moving = set(varied)
        for name, formula in structure.definitions.items():
            if name not in varied and name not in model.overrides:
                inlined = structure.inline([formula])
                if name not in structure.lets and moving.intersection(names_in(*inlined)):
                    known[symbol(name)] = substitute(inlined, known)[0]
                    moving.add(name)
        stages = Counter(map(visible, dynamics.names))
        start = [known[symbol(visible(name))] / stages[visible(name)] for name in dynamics.names]
        rates = substitute(dynamics.structure.rates, known | {x: x for x in self.symbols})
        field = [weighted(row, rates) for row in dynamics.stoichiometry]
        if (population := self.equations.population) is not None:
            growth, size = weighted(population @ dynamics.stoichiometry, rates), weighted(population, start)
            field = [change - x * growth for change, x in zip(field, self.symbols, strict=True)]
            start = [x / size for x in start]
        return field, start

    def _like_typical(self, derivation: Derivation) -> EquilibriumEquations:
        like = self.equations
        infected = value_or_none(lambda: derivation.infection.infected)
        return EquilibriumEquations(derivation.dynamics, like.population, infected, like)

    def _confirm(self, position: Array, derivation: Derivation) -> None:
        """The formulas must be the model's own equations, and conserve the same totals, all over the box."""
        equations = self._like_typical(derivation)
        state, laws = equations.normalized(self.dynamics.samples[0]), equations.laws
        values = dict(zip([*self.dynamics.names, *POSITIONS], [*state, *position], strict=True))
        inflow, outflow = equations.flows(state)
        field, start, gross = evaluate(self.field, values), evaluate(self.start, values), inflow + outflow
        if (abs(laws @ np.nan_to_num(field)) > 1e-6 * abs(laws) @ abs(np.nan_to_num(gross))).any():
            raise KermackError(
                f"the weights of a conserved total change with {' or '.join(self.box)}, so curves cannot be "
                "followed. Use that total to leave one variable out of the model"
            )
        if (abs(field - inflow + outflow) > 1e-8 * abs(gross))[self.core].any() or (
            abs(laws @ start - equations.totals) > 1e-6 * abs(laws) @ abs(equations.start)
        ).any():
            raise KermackError(
                f"the equations are not one formula in {' and '.join(self.box)}, so curves cannot be "
                "followed. Use bifurcate along each"
            )

    def free_totals(self) -> tuple[Array, list[Expr]]:
        """What is conserved without the disease, and the start with the infected counted as susceptible."""
        infection = self.typical.infection
        healthy = ~infection.infected
        start = [
            (x if kept else ZERO) + weighted(row, self.start)
            for x, kept, row in zip(
                self.start, healthy, infection.origins @ np.eye(len(healthy)), strict=True
            )
        ]
        return self.equations.conserved(self.core & healthy, healthy), start

    def equilibria(self, position: Array) -> tuple[list[Seed], str]:
        """Those that a search finds at a position, and the reason if it was cut short."""
        try:
            derivation = self.nodes.get((position[0], position[1])) or self.derivation(position)
            equations = self._like_typical(derivation)
            infection, free = (
                value_or_none(lambda: derivation.infection),
                value_or_none(lambda: derivation.free),
            )
            steady = free is not None and (not free.growth or equations.population is not None)
            origin = equations.normalized(free.state) if free and steady else None
            with np.errstate(all="ignore"):
                found = find_equilibria(equations, infection, origin)
        except KermackError as error:
            return [], str(error)
        seeds = [Seed(position, x, False) for x in found.states if equations.keeps_fractions(x)]
        if origin is not None:
            known = value_or_none(lambda: self.typical.infection) is not None
            seeds.insert(0, Seed(position, origin, known))
        return seeds, found.caveat if found.caveat.startswith("only") else ""

    def derivation(self, position: Array) -> Derivation:
        return Derivation(self.model.with_values(self.values(position)), self.typical)


class _RefusedError(UnavailableError):
    """The kind of model is at fault, and not its values."""


def _require_ordinary(derivation: Derivation) -> None:
    dynamics = derivation.dynamics
    if dynamics.delay_noise.delayed:
        raise _RefusedError(
            "curves in two parameters are not followed in a model with delays or fixed stays. Use Erlang "
            "stays, or bifurcate along one parameter"
        )
    if derivation.period is not None or dynamics.delay_noise.switching:
        raise _RefusedError(
            "curves in two parameters are of equilibria, and a model with seasons, recurring events or a "
            "switching environment has none. Use regime_map"
        )
    if dynamics.core.sum() > MOST_STATES:
        raise _RefusedError(
            f"curves in two parameters are limited to {MOST_STATES} compartments. Use regime_map"
        )
