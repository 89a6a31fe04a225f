"""Branches of equilibria along one parameter, and the points at which their stability changes.

See Kuznetsov (2004), "Elements of Applied Bifurcation Theory", chapter 10.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.model.model import Model
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.characteristic_roots import Roots
from kermack.theory.equilibria.equations import BoundaryFace, EquilibriumEquations
from kermack.theory.equilibria.stability import eigenvalues
from kermack.theory.numerics.newton import Arc, arcs
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError, value_or_none

#: The parameter's range is this long in the units of continuation, and a step covers 1/150 of it at most.
LENGTH = 15.0
_STEP = 0.1
FREE_SAMPLES = 101


@dataclass(frozen=True)
class Sample:
    """One equilibrium of a branch, at the `position` of the parameter."""

    position: float
    state: Array
    roots: Roots

    @property
    def unstable(self) -> int:
        return int((self.roots.real > 1e-13 * abs(self.roots).max(initial=0.0)).sum())


S = TypeVar("S", bound=Sample)


@dataclass
class Track:
    """A branch as it is being followed."""

    samples: list[Sample] = field(default_factory=list)
    #: (kind, where, the eigenvalue that crosses).
    events: list[tuple[str, Sample, complex]] = field(default_factory=list)
    arcs: list[Arc] = field(default_factory=list)
    face: BoundaryFace | None = None
    #: Where the branch could be followed no further, short of the end of the range or the feasible region.
    loose_ends: list[Sample] = field(default_factory=list)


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

    def _balance(self, position: float) -> EquilibriumEquations:
        like = self.typical.equations
        return EquilibriumEquations(Dynamics(self.model(position)), like.population, like.infected, like)

    def reproduction_number(self, position: float) -> float | None:
        return value_or_none(lambda: Derivation(self.model(position), self.typical).R0)

    @property
    def pulses_touch_infected(self) -> bool:
        return len(self.typical.pulses) < len(self.typical.dynamics.seasons.pulses)

    def sample(self, position: float, state: Array) -> Sample:
        return Sample(position, state, eigenvalues(self.equations(position), state)[0])


def crossings(first: S, last: S, locate: Callable[[Callable[[S], float]], S]) -> Iterator[tuple[S, complex]]:
    """Where eigenvalues cross the imaginary axis between two samples.

    The real part of the k-th rightmost eigenvalue is continuous, and changes sign for each k between the
    two numbers of unstable eigenvalues.
    """
    k, end = sorted((first.unstable, last.unstable))
    while k < min(end, len(first.roots), len(last.roots)):
        found = locate(functools.partial(_real_part, k))
        root = complex(found.roots[k])
        # A rate with a kink or a jump makes an eigenvalue leap across instead.
        yield found, root
        k += 2 if root.imag and root.conjugate() in found.roots else 1


def _real_part(k: int, sample: Sample) -> float:
    return float(sample.roots[min(k, len(sample.roots) - 1)].real)


def kind_of(root: complex, sample: Sample, *, turning: bool) -> str:
    if abs(root.imag) > 1e-7 * abs(sample.roots).max() and abs(root.real) < 1e-3 * abs(root.imag):
        return "hopf"
    return "fold" if turning else "transcritical"


def located(at: Callable[[float], S], low: float, high: float, function: Callable[[S], float]) -> S:
    """The sample between two positions at which a function changes sign."""
    from scipy.optimize import brentq

    ends = [function(at(position)) for position in (low, high)]
    if ends[0] * ends[1] >= 0:
        return at(low if abs(ends[0]) < abs(ends[1]) else high)
    return at(brentq(lambda position: function(at(position)), low, high, xtol=1e-13))


def _growth(axis: Axis, sample: Sample) -> float:
    """In fractions, births less deaths as a share of both. In counts, 0."""
    if axis.typical.equations.population is None:
        return 0.0
    births, deaths = axis.equations(sample.position).births_and_deaths(sample.state)
    share = (births - deaths) / (abs(births) + abs(deaths) or 1.0)
    return share if abs(share) > 1e-14 else 0.0


def _turn_to_shrinking(
    axis: Axis, first: Sample, last: Sample, locate: Callable[[Callable[[Sample], float]], Sample]
) -> list[tuple[str, Sample, complex]]:
    """Where the population stops growing on a stable branch of fractions. Beyond that, it dies out."""
    growth = functools.partial(_growth, axis)
    if growth(first) * growth(last) < 0 and not (found := locate(growth)).unstable:
        return [("host-extinction", found, 0j)]
    return []


def disease_free_track(axis: Axis) -> Track:
    """The disease-free state may be one of a family, so it is derived afresh at each value."""

    def at(position: float) -> Sample:
        free = Derivation(axis.model(position), axis.typical).free
        equations = axis.equations(position)
        if free.growth and equations.population is None:
            raise UnavailableError("the population is not constant")
        state = equations.normalized(free.state)
        return Sample(position, state, eigenvalues(equations, state, settled=True)[0])

    track = Track()
    for position in np.linspace(0, LENGTH, FREE_SAMPLES).tolist():
        try:
            track.samples.append(at(position))
        except KermackError:
            continue
    for first, last in itertools.pairwise(list(track.samples)):
        if last.position - first.position < 1.5 * LENGTH / FREE_SAMPLES:
            locate = functools.partial(located, at, first.position, last.position)
            track.events += _turn_to_shrinking(axis, first, last, locate)
            for sample, root in crossings(first, last, locate):
                track.events.append((kind_of(root, sample, turning=False), sample, root))
                track.samples.append(sample)
    track.samples.sort(key=lambda sample: sample.position)
    track.events += _vanishing_hosts(axis, track.samples)
    return track


def _vanishing_hosts(axis: Axis, samples: list[Sample]) -> list[tuple[str, Sample, complex]]:
    """Where the disease-free state ends within the range, its branch shows whether the hosts die out."""
    hosts = axis.typical.infection.susceptible
    living = [x for x in samples if x.state[hosts].any()]
    if not living or len(living) >= FREE_SAMPLES or axis.typical.equations.population is not None:
        return []
    middle = living[len(living) // 2]
    try:
        events = follow_branch(axis, middle.position, middle.state).events
    except KermackError:
        return []
    return [x for x in events if x[0] == "host-extinction"]


def follow_branch(axis: Axis, position: float, state: Array) -> Track:
    """Continue an equilibrium both ways, to the ends of the range or until a compartment empties."""
    face = BoundaryFace(axis.equations(position), axis.typical.equations.core & (state != 0))

    def residuals(unknowns: Array, where: float) -> tuple[Array, Array]:
        try:
            return BoundaryFace(axis.equations(where), face.occupied, face).residuals(unknowns)
        except (KermackError, OverflowError):
            return np.full(len(unknowns), np.nan), np.eye(len(unknowns))

    def extended(point: Array) -> tuple[Array, Array]:
        unknowns, where = point[:-1], float(point[-1])
        residual, jacobian = residuals(unknowns, where)
        slope = (residuals(unknowns, where + 1e-5)[0] - residuals(unknowns, where - 1e-5)[0]) / 2e-5
        return residual, np.column_stack([jacobian, slope])

    def sample(point: Array) -> Sample:
        return axis.sample(float(point[-1]), face.state(point[:-1]))

    origin = np.append(face.unknowns(state), position)
    track = Track([sample(origin)], face=face)
    for sign in (-1.0, 1.0):
        track.samples.reverse()
        ended = False
        for number, arc in enumerate(
            arcs(
                extended,
                origin,
                sign * np.eye(len(origin))[-1],
                np.append(np.full(len(origin) - 1, 0.5), _STEP),
                1500,
            )
        ):
            if not 0 <= arc.last[-1] <= LENGTH:
                edge = arc.at(arc.zero(lambda point, arc=arc: point[-1] - np.clip(arc.last[-1], 0, LENGTH)))  # type: ignore[misc]
                arc, ended = Arc(extended, arc.first, edge, arc.first_tangent, arc.last_tangent), True
            if np.array_equal(arc.first, arc.last):
                break
            _extend(axis, track, arc, sample)
            fading = (arc.last < np.minimum(origin, 0) - 16)[:-1] & (
                arc.last_tangent[:-1] < -1e4 * abs(arc.last_tangent[-1])
            )
            if number > 10 and np.linalg.norm(arc.last - origin) < np.linalg.norm(arc.last - arc.first):
                _extend(
                    axis, track, Arc(extended, arc.last, origin, arc.last_tangent, arc.last_tangent), sample
                )
                return track  # a closed curve
            if fading.any() and _hosts_vanish(axis, face, arc.last[:-1] < np.minimum(origin, 0)[:-1] - 10):
                track.events.append(("host-extinction", track.samples[-1], 0j))
            if ended := ended or bool(fading.any()) or abs(arc.last[:-1]).max(initial=0.0) > 60:
                break
        if not ended:
            track.loose_ends += track.samples[-1:]
    return track


def _hosts_vanish(axis: Axis, face: BoundaryFace, tiny: Mask) -> bool:
    """Whether a whole population is among the `tiny` states of a face."""
    infection, population = (
        value_or_none(lambda: axis.typical.infection),
        axis.typical.dynamics.network.population,
    )
    if infection is None:
        return False
    groups = population[face.occupied]
    return any(tiny[groups == x].all() for x in groups[infection.susceptible[face.occupied]])


def _extend(axis: Axis, track: Track, arc: Arc, sample: Callable[[Array], Sample]) -> None:
    first, last = track.samples[-1], sample(arc.last)
    turning = arc.first_tangent[-1] * arc.last_tangent[-1] < 0

    def locate(function: Callable[[Sample], float]) -> Sample:
        return sample(arc.at(arc.zero(lambda point: function(sample(point)))))

    track.events += _turn_to_shrinking(axis, first, last, locate)
    for found, root in crossings(first, last, locate):
        track.events.append((kind_of(root, found, turning=bool(turning)), found, root))
        track.samples.append(found)
    track.samples.append(last)
    track.arcs.append(arc)
