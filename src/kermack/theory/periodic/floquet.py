"""Thresholds under periodic rates, from the monodromy matrix W of x' = (F(t) / R - V(t)) x over one period.

The growth rate is log(spectral radius of W) / period at R = 1, and R0 is the R at which that is 0.

See Wang and Zhao (2008), "Threshold dynamics for compartmental epidemic models in periodic environments". W
is found by the commutator-free Magnus method of Blanes and Moan (2006), "Fourth- and sixth-order
commutator-free Magnus integrators for linear and non-linear dynamical systems".
"""

import math
from functools import cached_property

import numpy as np

from kermack.arrays import Array
from kermack.theory.infection.infected_classes import Infection
from kermack.theory.invasion.next_generation import Invasion
from kermack.theory.numerics.graphs import dense, some
from kermack.theory.periodic.disease_free_orbit import Orbit
from kermack.theory.system.periodicity import GAUSS
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError, cached_result

#: The limit on steps times the cube of the number of infected classes.
MOST_WORK = 3e8
_MOST_STEPS = 70_000
#: A fourth-order Magnus step without commutators is two exponentials, of these mixtures of its Gauss points.
_MIXTURES = 0.25 + math.sqrt(3) / 6 * np.array([[1, -1], [-1, 1]])


def log_multiplier(exponents: Array) -> float:
    """The logarithm of the spectral radius of exp(A[-1]) ... exp(A[0]), however large or small."""
    squarings = max(0, math.ceil(math.log2(4 * abs(exponents).sum(axis=1).max() + 1e-300)))
    small, identity = exponents / 2.0**squarings, np.eye(exponents.shape[1])
    factors: Array = identity + small / 11
    for order in range(10, 0, -1):
        factors = identity + small @ factors / order
    logarithm = 0.0
    while squarings or len(factors) > 1:
        if squarings:
            factors, logarithm, squarings = factors @ factors, 2 * logarithm, squarings - 1
        else:
            factors = np.concatenate([factors[1::2] @ factors[:-1:2], factors[len(factors) // 2 * 2 :]])
        sizes = np.maximum(abs(factors).max(axis=(1, 2), keepdims=True), 1e-300)
        factors, logarithm = factors / sizes, logarithm + float(np.log(sizes).sum())
    return logarithm + math.log(max(abs(np.linalg.eigvals(factors[0])).max(), 1e-300))


class Floquet:
    def __init__(
        self,
        dynamics: Dynamics,
        infection: Infection,
        invasion: Invasion,
        orbit: Orbit,
        near: "Floquet | None",
    ) -> None:
        """`near` is the same for slightly different values, whose steps and result are a good start."""
        self._dynamics, self._infection, self._invasion, self.orbit = dynamics, infection, invasion, orbit
        self._guess: float | None = Floquet.R0.known(near)
        self._steps: int = 32 if near is None else near._steps // 2
        self._sample()
        self._speed = (
            float(abs(self._transitions).sum(axis=0).max() + abs(self._transmissions).sum(axis=0).max())
            / orbit.period
        )
        self._refine(1.0)

    def _sample(self) -> None:
        dynamics, invasion, seasons = self._dynamics, self._invasion, self._dynamics.seasons
        edges = seasons.edges(
            self.orbit.period, list(seasons.parts.values()), self.orbit.moments, self._steps
        )
        if len(edges) > _MOST_STEPS or len(edges) * len(invasion.names) ** 3 > MOST_WORK:
            raise UnavailableError(
                "the periodic system is too large, or its rates too fast beside its period"
            )
        lengths = np.diff(edges)
        states, changed = self.orbit.at((edges[:-1, None] + lengths[:, None] * GAUSS).ravel())
        infected = self._infection.infected
        if states[:, infected].any():
            raise UnavailableError(
                "there is no disease-free state: infection comes in during part of the period"
            )
        states = np.where(infected, 1e-80 * dynamics.samples[0], states)
        matrices = []
        for rows in np.array_split(
            np.arange(len(states)), 1 + len(states) * math.prod(invasion.slopes.shape) // 4_000_000
        ):
            slopes = dynamics.expansions(
                states[rows], np.flatnonzero(invasion.transmitting), {x: y[rows] for x, y in changed.items()}
            )[..., 1:]
            involved = some(dynamics.network.all_changes[invasion.transmitting], 0)
            slopes = np.where(involved[:, None] & (abs(slopes) > 1e-50), slopes, 0.0)
            if slopes[:, ~dynamics.active].any():
                raise UnavailableError(
                    "an event switches on a flow of the infected. Write that with steps(mod(t, ...), ...)"
                )
            matrices.append(np.stack([dense(invasion.gains) @ slopes, -dense(invasion.moves) @ slopes]))
        size = len(invasion.names)
        pairs = np.concatenate(matrices, axis=1).reshape(2, -1, 2, size * size)
        self._transmissions, self._transitions = (lengths[:, None, None] * (_MIXTURES @ pairs)).reshape(
            2, -1, size, size
        )

    def _refine(self, reproduction: float) -> None:
        """Halve the steps until the growth rate holds still."""
        before = self.growth(reproduction)
        while True:
            self._steps *= 2
            self._sample()
            if abs(before - (before := self.growth(reproduction))) <= 2e-8 * self._speed:
                return

    def growth(self, reproduction: float = 1.0) -> float:
        """The growth rate of the infected if each new infection counted as 1 / `reproduction`."""
        return log_multiplier(self._transmissions / reproduction - self._transitions) / self.orbit.period

    @cached_property
    def growth_rate(self) -> float:
        rate = self.growth()
        return rate if abs(rate) > 1e-11 * self._speed else 0.0

    @cached_result
    def R0(self) -> float:
        return self.reproduction_number(0.0)

    def reproduction_number(self, dilution: float) -> float:
        """With the population's growth rate as `dilution`, the threshold for the infected fraction."""
        from scipy.optimize import brentq

        def excess(logarithm: float) -> float:
            return self.growth(math.exp(logarithm)) - dilution

        if (
            not self._transmissions.any()
            or abs(self._transmissions).sum() < 1e-11 * abs(self._transitions).sum()
        ):
            return 0.0
        if log_multiplier(-self._transitions) / self.orbit.period >= dilution:
            raise UnavailableError("it is infinite, because some infected stay infectious for ever")
        centre, width = (math.log(self._guess), 1e-3) if self._guess and not dilution else (0.0, 1.0)
        while excess(centre - width) < 0 or excess(centre + width) > 0:
            if width > 40:
                return 0.0
            width *= 3
        found = math.exp(brentq(excess, centre - width, centre + width, xtol=1e-13))
        if (
            found < 0.5 and not self._guess
        ):  # the rates are then faster than those that the steps were made for
            self._refine(found)
            self._guess = found
            return self.reproduction_number(dilution)
        return found
