"""Branches of equilibria along one parameter, and the points at which their stability changes.

See Kuznetsov (2004), "Elements of Applied Bifurcation Theory", chapter 10.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.theory.continuation.axis import LENGTH, Axis, Sample
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.equations import BoundaryFace
from kermack.theory.equilibria.stability import eigenvalues
from kermack.theory.numerics.newton import Arc, Equations, arcs, on_plane, tangent
from kermack.theory.unavailable import UnavailableError

#: A step covers 1/150 of the range at most.
_STEP = 0.1
FREE_SAMPLES = 101
#: A step in which something happens is split this many times, so that each part holds one event.
_SPLITS = 14
#: Off the middle, where round values of the parameter put special points.
_SPLIT_AT = 0.493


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
    #: Where stability changes, but at no point that meets the conditions of a bifurcation.
    leaps: list[Sample] = field(default_factory=list)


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
        if not axis.balances(position, state):
            raise UnavailableError("the state without the disease is no equilibrium")
        return Sample(position, state, eigenvalues(equations, state, settled=True)[0])

    def examine(first: Sample, last: Sample, splits: int) -> None:
        if first.unstable == last.unstable:
            return
        middle = at(first.position + _SPLIT_AT * (last.position - first.position)) if splits else None
        if middle is None or _undecided(middle):
            _record(axis, track, first, last, functools.partial(located, at, first.position, last.position))
        else:
            examine(first, middle, splits - 1)
            examine(middle, last, splits - 1)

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
            try:
                examine(first, last, _SPLITS)
            except KermackError:  # the state is undefined at the very point
                track.leaps.append(last)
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
    """Continue an equilibrium both ways, to the ends of the range or until a state empties or soars."""
    face = BoundaryFace(axis.equations(position), axis.typical.equations.core & (state != 0))

    def residuals(unknowns: Array, where: float) -> tuple[Array, Array]:
        try:
            return BoundaryFace(axis.equations(where), face.occupied, face).residuals(unknowns)
        except (KermackError, OverflowError):
            return np.full(len(unknowns), np.nan), np.eye(len(unknowns))

    def extended(point: Array) -> tuple[Array, Array]:
        unknowns, where = point[:-1], float(point[-1])
        residual, jacobian = residuals(unknowns, where)
        # Where a rate falls to 0 with the parameter, its logarithm is too steep for the usual difference.
        for step in (1e-5, 1e-7, 1e-9, 1e-11):
            change = residuals(unknowns, where + step)[0] - residuals(unknowns, where - step)[0]
            if not np.isfinite(residual).all() or abs(change).max(initial=0.0) < 0.02:
                break
        slope = change / (2 * step)
        # Such a row magnifies the rounding of the position, and would never count as solved.
        weights = 1 / np.maximum(1.0, abs(slope) / 100)
        return residual * weights, np.column_stack([jacobian, slope]) * weights[:, None]

    def sample(point: Array) -> Sample:
        return axis.sample(float(point[-1]), face.state(point[:-1]))

    origin = np.append(face.unknowns(state), position)
    track = Track([sample(origin)], face=face)
    for sign in (-1.0, 1.0):
        track.samples.reverse()
        ended = False
        for number, arc in enumerate(itertools.islice(_steps(extended, origin, sign), 1500)):
            if not 0 <= arc.last[-1] <= LENGTH:
                edge = arc.at(arc.zero(lambda point, arc=arc: point[-1] - np.clip(arc.last[-1], 0, LENGTH)))  # type: ignore[misc]
                arc, ended = Arc(extended, arc.first, edge, arc.first_tangent, arc.last_tangent), True
            if np.array_equal(arc.first, arc.last):
                break
            _extend(axis, track, arc, sample)
            steep = 1e4 * abs(arc.last_tangent[-1])
            fading = ((arc.last < np.minimum(origin, 0) - 16) & (arc.last_tangent < -steep))[:-1]
            soaring = ((arc.last > np.maximum(origin, 0) + 16) & (arc.last_tangent > steep))[:-1]
            if number > 10 and np.linalg.norm(arc.last - origin) < np.linalg.norm(arc.last - arc.first):
                _extend(
                    axis, track, Arc(extended, arc.last, origin, arc.last_tangent, arc.last_tangent), sample
                )
                return track  # a closed curve
            if fading.any() and _hosts_vanish(axis, face, arc.last[:-1] < np.minimum(origin, 0)[:-1] - 10):
                track.events.append(("host-extinction", track.samples[-1], 0j))
            if ended := ended or bool((fading | soaring).any()) or abs(arc.last[:-1]).max(initial=0.0) > 60:
                break
        if not ended:
            track.loose_ends += track.samples[-1:]
    return track


def _steps(equations: Equations, point: Array, sign: float) -> Iterator[Arc]:
    """A step that ends beside a crossing may land on the other branch, and is taken again, shorter.

    On one smooth curve, the chord lies midway between the two tangents.
    """
    heading, longest = sign * np.eye(len(point))[-1], np.append(np.full(len(point) - 1, 0.5), _STEP)
    while True:
        for number, arc in enumerate(arcs(equations, point, heading, longest, 1500)):
            chord, ends = arc.last - arc.first, (arc.first_tangent, arc.last_tangent)
            length, bend = np.linalg.norm(chord), np.linalg.norm(ends[1] - ends[0])
            skew = np.linalg.norm(chord - length * (ends[0] + ends[1]) / 2)
            if number and length > 0.02 and bend > 2e-3 and skew > 0.25 * bend * length:
                point, heading = arc.first, arc.first_tangent
                break
            yield arc
        else:
            return


def _hosts_vanish(axis: Axis, face: BoundaryFace, tiny: Mask) -> bool:
    """Whether a whole population is among the `tiny` states of a face."""
    infection, population = axis.infection, axis.typical.dynamics.network.population
    if infection is None:
        return False
    groups = population[face.occupied]
    return any(tiny[groups == x].all() for x in groups[infection.susceptible[face.occupied]])


def _extend(axis: Axis, track: Track, arc: Arc, sample: Callable[[Array], Sample]) -> None:
    def locate(part: Arc, function: Callable[[Sample], float]) -> Sample:
        return sample(part.at(part.zero(lambda point: function(sample(point)))))

    def examine(part: Arc, first: Sample, last: Sample, splits: int) -> None:
        if first.unstable == last.unstable and not _may_turn(part):
            return
        halves = _split(part) if splits else None
        if halves is None or _undecided(middle := sample(halves[0].last)):
            turning = bool(part.first_tangent[-1] * part.last_tangent[-1] < 0)
            _record(axis, track, first, last, functools.partial(locate, part), turning=turning)
        else:
            examine(halves[0], first, middle, splits - 1)
            examine(halves[1], middle, last, splits - 1)

    ends = track.samples[-1], sample(arc.last)
    track.events += _turn_to_shrinking(axis, *ends, functools.partial(locate, arc))
    examine(arc, *ends, _SPLITS)
    track.samples.append(ends[1])
    track.arcs.append(arc)


def _may_turn(arc: Arc) -> bool:
    """Whether the parameter may turn back, once or twice: the cubic through the ends may not be monotone."""
    chord, ends = arc.last - arc.first, np.array([arc.first_tangent[-1], arc.last_tangent[-1]])
    steep = np.linalg.norm(ends) * np.linalg.norm(chord) > 3 * abs(chord[-1])
    return bool(abs(ends).max() > 1e-7 and (steep or (ends * chord[-1] < 0).any()))


def _split(arc: Arc) -> tuple[Arc, Arc] | None:
    chord = arc.last - arc.first
    heading = chord / np.linalg.norm(chord)
    middle = on_plane(arc.equations, arc.first + _SPLIT_AT * chord, heading, 20)
    if middle is None or np.linalg.norm(middle - arc.first) > np.linalg.norm(chord):
        return None
    direction = tangent(arc.equations, middle, heading)
    return (
        Arc(arc.equations, arc.first, middle, arc.first_tangent, direction),
        Arc(arc.equations, middle, arc.last, direction, arc.last_tangent),
    )


def _undecided(sample: Sample) -> bool:
    """Whether rounding may decide on which side of the axis an eigenvalue is counted."""
    return bool((abs(sample.roots.real) <= 1e-11 * abs(sample.roots).max(initial=0.0)).any())


def _record(
    axis: Axis,
    track: Track,
    first: Sample,
    last: Sample,
    locate: Callable[[Callable[[Sample], float]], Sample],
    *,
    turning: bool = False,
) -> None:
    """A point is an equilibrium, and where branches cross an eigenvalue is 0. A fold may be a corner."""
    for found, root in crossings(first, last, locate):
        if not axis.balances(found.position, found.state):
            track.leaps.append(found)
            continue
        kind = kind_of(root, found, turning=turning)
        rates = max(abs(found.roots).max(), axis.equations(found.position).dynamics.speed)
        if kind == "transcritical" and abs(root) > 1e-5 * rates:
            track.leaps.append(found)
        else:
            track.events.append((kind, found, root))
        track.samples.append(found)
