"""The direction of the bifurcation at R0 = 1, from the equation on the centre manifold.

See Castillo-Chavez and Song (2004), "Dynamical models of tuberculosis and their applications".
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError, listing
from kermack.model.expressions.expression import names_in
from kermack.theory.continuation.normal_forms import Expansion
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.equations import BoundaryFace, EquilibriumEquations
from kermack.theory.equilibria.search import closure
from kermack.theory.invasion.disease_free import is_homogeneous
from kermack.theory.invasion.next_generation import reproduction_number
from kermack.theory.numerics.graphs import dense
from kermack.theory.numerics.newton import arcs
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError

#: Without `prove`, a model may have this many compartments.
MOST_COMPARTMENTS = 60
#: With more values than this in the rates of infection, each array is scaled as a whole.
_MOST_SINGLE_VALUES = 12
NORMALISATION = "the infected entries of w add up to 1, and v . w = 1"


class Transmission:
    """The model as one parameter, or several together, are multiplied by exp(step)."""

    def __init__(self, derivation: Derivation, label: str, names: tuple[str, ...], population: Mask | None):
        self._base, self.label, self.names, self._population = derivation, label, names, population
        self.at = functools.cache(self._at)

    def _at(self, step: float) -> Derivation:
        model = self._base.model
        values = {name: model.values[name] * math.exp(step) for name in self.names}
        return Derivation(model.with_values(values), self._base) if step else self._base

    def value(self, step: float) -> float:
        """Of a single parameter; of several, the factor."""
        return math.exp(step) * (self._base.model.values[self.names[0]] if len(self.names) == 1 else 1.0)

    def reproduction(self, step: float) -> float:
        there = self.at(step)
        return reproduction_number(there.invasion, 0.0 if self._population is None else there.free.growth)

    def equations(self, step: float) -> EquilibriumEquations:
        return EquilibriumEquations(
            self.at(step).dynamics, self._population, self._base.infection.infected, self._like
        )

    @functools.cached_property
    def _like(self) -> EquilibriumEquations:
        own = self._base.equations
        same = (own.population is None) == (self._population is None)
        return own if same else EquilibriumEquations(own.dynamics, self._population, own.infected)

    @functools.cached_property
    def elasticity(self) -> float:
        try:
            return round(math.log(self.reproduction(-0.01) / self.reproduction(0.0)) / -0.01, 7)
        except (KermackError, ValueError):
            return 0.0

    @property
    def pure(self) -> bool:
        """Whether it raises F, and changes neither V nor the disease-free state."""
        try:
            now, less = self._base, self.at(-0.01)
            one, other = (np.append(dense(x.invasion.transitions), x.free.state) for x in (now, less))
            if one.shape != other.shape or not np.allclose(one, other, 1e-9, 0.0):
                return False
        except KermackError:
            return False
        gains, fewer = (dense(x.invasion.transmissions) for x in (now, less))
        return bool((fewer <= (1 + 1e-9) * gains).all() and (fewer < (1 - 1e-9) * gains).any())

    def critical_step(self) -> float | None:
        """By the secant method, which takes one step where R0 is a power of the parameter."""
        before, step = -0.01, 0.0
        try:
            for _ in range(40):
                miss, last = (math.log(self.reproduction(x)) for x in (step, before))
                if abs(miss) < 1e-13:
                    return step
                if abs(miss - last) < 1e-6 * abs(step - before):
                    break
                before, step = step, step - float(np.clip(miss * (step - before) / (miss - last), -10, 10))
        except (KermackError, ValueError):
            pass
        return None


def _candidates(derivation: Derivation, population: Mask | None) -> Iterator[Transmission]:
    """Parameters of the rates of infection, best first. The order rests on their effects, not their names."""
    model, dynamics = derivation.model, derivation.dynamics
    structure, rates = model.structure, dynamics.structure.rates
    used = {x for j in np.flatnonzero(derivation.new) for x in names_in(rates[j]) if "initial(" not in x}
    names = [x for x in structure.parameters if x in used and x not in structure.sizing and model.values[x]]
    arrays = {
        name: tuple(x for x in structure.elements(name) if x in names)
        for name, family in structure.families.items()
        if family.kind == "parameter"
    }
    groups: dict[str, tuple[str, ...]] = {x: (x,) for x in names} if len(names) <= _MOST_SINGLE_VALUES else {}
    groups |= {name: x for name, x in arrays.items() if len(x) > bool(groups)}
    found = [Transmission(derivation, label, x, population) for label, x in groups.items()]
    found.sort(key=lambda x: (-abs(x.elasticity), len(x.names), -x.value(0.0), x.label))
    pure = [x for x in found if x.pure]
    yield from (x for x in pure if x.elasticity)
    if len(pure) > 1:  # each route may keep R0 above 1 by itself
        inside = {name for x in pure if len(x.names) > 1 for name in x.names}
        labels = (x.label for x in pure if x.label not in inside)
        every = tuple(dict.fromkeys(name for x in pure for name in x.names))
        yield Transmission(derivation, ", ".join(sorted(labels)), every, population)
    yield from (x for x in found if x.elasticity and x not in pure)


def _population(derivation: Derivation) -> Mask | None:
    """Where only the disease changes the total, disease-free states of every size are one in fractions."""
    equations, dynamics = derivation.equations, derivation.dynamics
    people = dynamics.core & ~derivation.infection.reservoir
    if (
        equations.population is None
        and not len(equations.laws)
        and not dynamics.delay_noise.delayed
        and sum(x[people].any() for x in dynamics.populations) == 1
        and is_homogeneous(dynamics, np.ones_like(people))
    ):
        return people
    return equations.population


@dataclass(frozen=True)
class Threshold:
    """y' = a y^2 / 2 + b (p - critical value) y, where y is the total of the infected."""

    transmission: Transmission
    step: float
    equations: EquilibriumEquations
    #: The disease-free state, and the right and left null vectors, over all states.
    state: Array
    w: Array
    v: Array
    a: float
    b: float

    @property
    def quantity(self) -> str:
        return "R1" if self.transmission.at(self.step).free.growth else "R0"

    @property
    def direction(self) -> str:
        return "backward" if self.a > 0 else "forward"

    @property
    def value(self) -> float:
        return self.transmission.value(self.step)

    @functools.cached_property
    def endemic(self) -> tuple[BoundaryFace, float, Array]:
        """The second route: an endemic equilibrium nearby, which must lie where a and b put it."""
        equations, w = self.equations, self.w
        occupied = equations.core & ((self.state != 0) | (abs(w) > 1e-13 * abs(w).max()))
        occupied = closure(equations, occupied, np.eye(len(w), dtype=bool))
        slope = -self.a / (2 * self.b * self.value)
        reach = min(1 / abs(w / equations.scales).max(), 1 / abs(slope))
        for size in reach * 10.0 ** -np.arange(4, 9):
            step = self.step + math.log1p(slope * size)
            face = BoundaryFace(self.transmission.equations(step), occupied)
            state = face.solve(self.state + size * w)
            if state is not None and abs(state[equations.infected].sum() / size - 1) < 0.01:
                return face, step, state
        raise UnavailableError(
            "the centre manifold and the slope of the endemic branch disagree, so the direction is in doubt"
        )

    def reproduction_at_fold(self) -> float:
        """Where the branch that leaves the threshold first turns back."""
        face, step, state = self.endemic

        def residuals(unknowns: Array, where: float) -> tuple[Array, Array]:
            try:
                dynamics = Dynamics(self.transmission.at(where).model)
                like = face.equations
                equations = EquilibriumEquations(dynamics, like.population, like.infected, like)
                return BoundaryFace(equations, face.occupied, face).residuals(unknowns)
            except (KermackError, OverflowError):
                return np.full(len(unknowns), np.nan), np.eye(len(unknowns))

        def extended(point: Array) -> tuple[Array, Array]:
            residual, jacobian = residuals(point[:-1], float(point[-1]))
            slope = (residuals(point[:-1], float(point[-1]) + 1e-6)[0] - residual) / 1e-6
            return residual, np.column_stack([jacobian, slope])

        origin = np.append(face.unknowns(state), step)
        origin[:-1] = np.where(
            face.equations.signed[face.occupied],
            origin[:-1],
            np.log(abs(state[face.occupied]) / face.scales + 1e-300),
        )
        assert face.equations.infected is not None
        heading = np.append(face.equations.infected[face.occupied], 0.0)
        for arc in arcs(extended, origin, heading, np.full(len(origin), 1.5), 200):
            if (turn := arc.turning_point()) is not None:
                return self.transmission.reproduction(float(arc.at(turn)[-1]))
            if abs(arc.last - origin).max() > 40:
                break
        raise UnavailableError("the backward branch was not seen to turn at a fold")


def _null_vectors(expansion: Expansion, sick: Mask) -> tuple[Array, Array]:
    """At a disease-free state the Jacobian is block triangular, so v is 0 on the uninfected."""
    matrix = expansion.matrix
    own, rest = matrix[np.ix_(sick, sick)], matrix[np.ix_(~sick, ~sick)]
    roots, others = np.linalg.eigvals(own), np.linalg.eigvals(rest)
    if (abs(roots) < 1e-7 * abs(own).max()).sum() > 1:
        raise UnavailableError(
            "the zero eigenvalue is multiple: several strains or groups reach their thresholds together"
        )
    if (abs(others) <= 1e-12 * abs(matrix).max()).any():
        raise UnavailableError(
            "the disease-free state is one of a continuum, as in a closed epidemic, so the centre "
            "manifold has more than one dimension"
        )
    if (others.real >= 0).any():
        raise UnavailableError("the disease-free state is unstable even without the disease")
    lefts, _, rights = np.linalg.svd(own)
    w, v = np.zeros((2, len(matrix)))
    w[sick], v[sick] = rights[-1] / rights[-1].sum(), lefts[:, -1]
    w[~sick] = -np.linalg.solve(rest, matrix[np.ix_(~sick, sick)] @ w[sick])
    return w, v / (v @ w)


def threshold(derivation: Derivation) -> Threshold:
    if derivation.R0 == 0:
        raise UnavailableError("R0 is 0, so no rate of transmission takes it to 1")
    if derivation.exhaustible and derivation.period is None:
        raise UnavailableError("the epidemic is closed, so no endemic branch leaves the threshold")
    if derivation.dynamics.core.sum() > MOST_COMPARTMENTS and not derivation.prove:
        raise UnavailableError(
            f"the model has more than {MOST_COMPARTMENTS} compartments; --prove lifts that"
        )
    if derivation.in_transit or derivation.equations.dynamics.growth is not None:
        raise UnavailableError(
            "it is not derived where delays hold back part of a total, or act under growth"
        )
    tried = []
    for transmission in _candidates(derivation, _population(derivation)):
        if (step := transmission.critical_step()) is not None:
            return _on_centre_manifold(transmission, step)
        tried.append(transmission.label)
    raise UnavailableError(
        f"no value of {listing(tried, 4)} alone puts the model at its threshold"
        if tried
        else "the rates of infection hold no parameter that moves R0. Give the transmission rate a name"
    )


def _on_centre_manifold(transmission: Transmission, step: float) -> Threshold:
    def free(step: float) -> tuple[EquilibriumEquations, Array]:
        equations = transmission.equations(step)
        return equations, equations.normalized(transmission.at(step).free.state)

    equations, state = free(step)
    expansion, core = Expansion(equations, state), equations.core
    assert equations.infected is not None
    kept = np.flatnonzero(core)[expansion.kept]
    w, v = _null_vectors(expansion, equations.infected[kept])
    a = expansion.projected(v, w, w)
    if not a.sign:
        raise UnavailableError("the coefficient a is 0 within its error, so terms of higher order decide")
    right, left = expansion.lift @ w, np.zeros(len(state))
    left[kept] = v
    above, below = (
        left[core] @ there.jacobian(x) @ right[core] for there, x in (free(step + 1e-5), free(step - 1e-5))
    )
    b = float(above - below) / (2e-5 * transmission.value(step))
    found = Threshold(transmission, step, equations, state, right, left, a.value, b)
    _ = found.endemic
    return found
