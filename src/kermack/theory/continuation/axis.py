"""A model along one parameter, with what is the same all over its range."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.model.model import Model
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.characteristic_roots import Roots
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.equilibria.stability import eigenvalues
from kermack.theory.infection.infected_classes import Infection
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import value_or_none

#: The parameter's range is this long in the units of continuation.
LENGTH = 15.0
#: The positions at which equilibria are sought.
SEARCHED = tuple(LENGTH * x for x in (0.618, 0.003, 0.997, 0.21, 0.41, 0.81))


@dataclass(frozen=True)
class Sample:
    """One equilibrium of a branch, at the `position` of the parameter."""

    position: float
    state: Array
    roots: Roots

    @property
    def unstable(self) -> int:
        return int((self.roots.real > 1e-13 * abs(self.roots).max(initial=0.0)).sum())


def signed_states(derivations: Sequence[Derivation]) -> Mask:
    """The variables that may be negative at some of these values, and so are of any sign at all of them.

    An infected class is not one if there is a state without the infected, and they start at 0 or above.
    With the susceptible written as N - E - I, the form of the equations alone does not show that.
    """
    signed: Mask = np.any([x.dynamics.signed for x in derivations], axis=0)
    # Equations such as a normal form have such a state at one special value, where it means nothing.
    epidemics = [x for x in derivations if signed.any() and _is_epidemic(x)]
    if len(epidemics) <= len(derivations) // 6:
        return signed
    return np.asarray(signed & ~np.any([x.infection.infected for x in epidemics], axis=0))


def _is_epidemic(derivation: Derivation) -> bool:
    if value_or_none(lambda: derivation.free) is None:
        return False
    return bool((derivation.dynamics.start[derivation.infection.infected] >= 0).all())


class Axis:
    """A model along one parameter. Positions are even in large values, and in the logarithm of small ones."""

    def __init__(self, model: Model, name: str, low: float, high: float) -> None:
        self._model, self.name, self._range = model, name, (low, high)
        self.logarithmic = low > 0 and high > 30 * low
        self._knee = 0.1 * high if 0 <= low < 0.1 * high else 0.0
        # A parameter that is exactly 0 removes flows, which is another model.
        ends = low or 1e-8 * high, high or 1e-8 * low
        self._ends = [math.log(math.expm1(end / self._knee)) if self._knee else end for end in ends]
        #: The model at no special value, which decides what is conserved and whether to work in fractions.
        self.typical = Derivation(self.model(0.618 * LENGTH))
        self.equations = functools.lru_cache(maxsize=16)(self._balance)

    def __reduce__(self) -> tuple[type["Axis"], tuple[Model, str, float, float]]:
        return Axis, (self._model, self.name, *self._range)

    def value(self, position: float) -> float:
        even = self._ends[0] + (self._ends[1] - self._ends[0]) * position / LENGTH
        return self._knee * float(np.logaddexp(0, even)) if self._knee else even

    def spread(self, count: int) -> list[float]:
        """The positions of values that are even on a diagram's axis, from one end to the other."""
        values = (np.geomspace if self.logarithmic else np.linspace)(*self._range, count)[1:-1]
        even = np.log(np.expm1(values / self._knee)) if self._knee else values
        return [0.0, *(LENGTH * (even - self._ends[0]) / (self._ends[1] - self._ends[0])).tolist(), LENGTH]

    def model(self, position: float) -> Model:
        return self._model.with_values({self.name: self.value(position)})

    @functools.cached_property
    def signed(self) -> Mask:
        """The variables that may be negative."""
        derivations = [self.typical]
        for position in SEARCHED[1:] if self.typical.dynamics.variables.any() else ():
            with contextlib.suppress(KermackError):
                derivations.append(Derivation(self.model(position), self.typical))
        return signed_states(derivations) & self.typical.equations.core

    @functools.cached_property
    def infection(self) -> Infection | None:
        """None also if what looks like an infected class is a variable of any sign."""
        found = value_or_none(lambda: self.typical.infection)
        return None if found is None or (found.infected & self.signed).any() else found

    def _balance(self, position: float) -> EquilibriumEquations:
        like, infected = self.typical.equations, None if self.infection is None else self.infection.infected
        equations = EquilibriumEquations(Dynamics(self.model(position)), like.population, infected, like)
        equations.signed = self.signed
        return equations

    def reproduction_number(self, position: float) -> float | None:
        return value_or_none(lambda: Derivation(self.model(position), self.typical).R0)

    @property
    def pulses_touch_infected(self) -> bool:
        return len(self.typical.pulses) < len(self.typical.dynamics.seasons.pulses)

    def sample(self, position: float, state: Array) -> Sample:
        return Sample(position, state, eigenvalues(self.equations(position), state)[0])

    def balances(self, position: float, state: Array) -> bool:
        """Whether a state is an equilibrium. A rate that is a difference is judged by how states move it."""
        equations = self.equations(position)
        core, sizes = equations.core, abs(state) + equations.signed * equations.scales
        with np.errstate(all="ignore"):
            inflow, outflow = (side[core] for side in equations.flows(state))
            slopes = np.nan_to_num(abs(equations.jacobian(state)), posinf=0.0)
        gross = inflow + outflow + slopes @ sizes[core] + 1e-3 * equations.dynamics.speed * sizes[core]
        return bool((abs(inflow - outflow) <= 1e-6 * gross).all())
