"""`bifurcate`: how equilibria and their stability change along one parameter."""

import functools
import itertools
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, time_text, warn
from kermack.model.model import Model
from kermack.model.transforms.stays import visible
from kermack.theory.continuation.attractors import Attractor
from kermack.theory.continuation.axis import LENGTH, SEARCHED, Axis, Sample
from kermack.theory.continuation.branches import FREE_SAMPLES, Track, disease_free_track, follow_branch
from kermack.theory.continuation.critical_value import interval, varied_name
from kermack.theory.continuation.normal_forms import Expansion, first_lyapunov_coefficient
from kermack.theory.continuation.orbit_diagram import (
    orbit_branch,
    orbit_notes,
    orbit_points,
    stroboscopic_diagram,
)
from kermack.theory.continuation.orbits import Orbits
from kermack.theory.continuation.points import BifurcationPoint, Branch
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.equilibria.limit_cycles import Cycle, surrounding_cycle
from kermack.theory.equilibria.search import find_equilibria, same_state
from kermack.theory.equilibria.stability import eigenvalues
from kermack.theory.unavailable import UnavailableError, value_or_none

_MOST_BRANCHES = 24
_CYCLE_POINTS = 24


@dataclass(frozen=True)
class Bifurcation:
    """The equilibria or periodic orbits along one parameter, as `bifurcate` returns them.

    Attributes:
        model: The model.
        parameter: The name of the parameter.
        between: Its range.
        scale: "counts" or "fractions".
        points: The bifurcations, in order of their values.
        secondary: Hopf points of equilibria that are unstable on both sides. Their cycles are unstable too.
            Likewise the doublings and torus points of such orbits.
        branches: The curves of equilibria.
        notes: What a reader should know, such as where a curve was lost.
        infected: The compartments whose total a diagram shows.
        logarithmic: Whether the range is wide enough to need a logarithmic axis.
    """

    model: Model
    parameter: str
    between: tuple[float, float]
    scale: str
    points: list[BifurcationPoint]
    secondary: list[BifurcationPoint] = field(repr=False)
    branches: list[Branch] = field(repr=False)
    notes: list[str] = field(repr=False)
    infected: list[str] = field(repr=False)
    logarithmic: bool = field(repr=False)
    _oscillating: list[tuple[Axis, Sample]] = field(repr=False)
    _forced: Axis | None = field(default=None, repr=False)

    @property
    def periodic(self) -> bool:
        """Whether seasons or events recur, so that the branches are periodic orbits."""
        return self._forced is not None

    @functools.cached_property
    def stroboscopic(self) -> list[Attractor]:
        """Under seasons or pulses, what runs settle on at values across the range. Worked out on first
        use."""
        return [] if self._forced is None else stroboscopic_diagram(self._forced)

    @functools.cached_property
    def cycles(self) -> list[Cycle]:
        """The range of the stable cycle at values beyond a Hopf point. Worked out on first use."""
        found = (
            value_or_none(
                functools.partial(
                    surrounding_cycle, axis.equations(x.position), axis.value(x.position), x.state, x.roots[0]
                )
            )
            for axis, x in self._oscillating
        )
        return sorted((cycle for cycle in found if cycle is not None), key=lambda cycle: cycle.value)

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds, with the cycles and the stroboscopic diagram."""
        missing = len(self._oscillating) - len(self.cycles)
        return {
            "parameter": self.parameter,
            "between": list(self.between),
            "scale": self.scale,
            "points": [x.to_dict() for x in self.points],
            "secondary": [x.to_dict() for x in self.secondary],
            "branches": [x.to_dict() for x in self.branches],
            "cycles": [asdict(cycle) for cycle in self.cycles],
            "periodic": self.periodic,
            "stroboscopic": [
                asdict(x) | {"states": {name: y.tolist() for name, y in x.states.items()}}
                for x in self.stroboscopic
            ],
            "notes": self.notes
            + ([f"At {missing} unstable points, runs settled on no cycle."] if missing else []),
        }


def bifurcate(model: Model, parameter: str, between: tuple[float, float]) -> Bifurcation:
    """Follow every equilibrium along one parameter, by pseudo-arclength continuation.

    Under seasons or recurring events, periodic orbits are followed instead.

    Args:
        model: The model.
        parameter: A parameter or a starting value.
        between: Its range, as (low, high).

    Returns:
        The curves of equilibria, with their stability and their bifurcations.

    Examples:
        >>> sis = kermack.parse("compartments S = 99, I = 1\\nparameters b = 2\\n"
        ...                     "S -> I @ b * S * I / 100\\nI -> S @ 0.5 * I")
        >>> point = kermack.bifurcate(sis, "b", (0.1, 3)).points[0]
        >>> point.kind, round(point.value, 6)
        ('transcritical', 0.5)
    """
    name, _ = varied_name(model, parameter)
    low, high = interval(between, "the range")
    axis = Axis(model, name, low, high)
    seasons, terms = axis.typical.dynamics.seasons, axis.typical.dynamics.delay_noise
    # Where the map cannot be had, events on the infected are left out, as they are in all other theory.
    if axis.typical.period is not None or (seasons.pulses and not (terms.delayed or terms.switching)):
        return _of_orbits(model, axis, (low, high))
    axis.typical.require_continuable()
    equations, infection = axis.typical.equations, axis.infection
    tracks = _tracks(axis)
    if not tracks:
        raise KermackError(f"no equilibrium was found for {name} between {low:g} and {high:g}")
    by_name, core = equations.dynamics.by_name, equations.core
    infected = core if infection is None else infection.infected & core
    points: list[BifurcationPoint] = []
    secondary: list[BifurcationPoint] = []
    seen: list[tuple[str, Sample]] = []
    events = [event for track in tracks for event in track.events]
    ends = [sample for kind, sample, _ in events if kind == "host-extinction"]
    for kind, sample, root in sorted(events, key=lambda event: not event[1].state.any()):
        if kind == "transcritical" and any(_together(sample, x, equations.scales, 1e-4) for x in ends):
            continue  # the same point, as the empty state sees it
        if kind == "transcritical" and any(k == kind and _joined(axis, sample, x) for k, x in seen):
            continue
        distance = 1e-4 if kind == "host-extinction" else 1e-6
        if not any(kind == k and _together(sample, x, equations.scales, distance) for k, x in seen):
            seen.append((kind, sample))
            hidden = kind == "hopf" and sample.roots[0].real > root.real + 1e-6 * abs(root)
            (secondary if hidden else points).append(_point(axis, kind, sample, root))
    branches = [
        Branch(
            "endemic" if any(x.state[infected].any() for x in track.samples) else "disease-free",
            np.array([axis.value(x.position) for x in track.samples]),
            by_name(core, np.array([x.state for x in track.samples]).T),
            np.array([x.unstable == 0 for x in track.samples]),
        )
        for track in tracks
    ]
    notes = [
        "Branches start from a numerical search at several values; an "
        "isolated one between them may have been missed."
    ]
    if equations.population is not None:
        notes.append(
            "The population grows or shrinks, so these are equilibria of the "
            "fractions; they change stability at R1 = 1."
        )
    if axis.typical.held_at_start:
        notes.append(
            f"The model changes with time; this describes it as it stands at t = "
            f"{time_text(model.start_time)}."
        )
    if secondary:
        values = listing([f"{x:.6g}" for x in sorted(point.value for point in secondary)])
        notes.append(f"An equilibrium that is already unstable has a Hopf point at {name} = {values}.")
    notes += [f"The Hopf point at {x.value:.6g} has no criticality: {x.remark}." for x in points if x.remark]
    gaps = [
        f"A branch could not be followed past {name} = {axis.value(x.position):.6g}."
        for track in tracks
        for x in track.loose_ends
    ]
    gaps += [
        f"Stability changes abruptly near {name} = {axis.value(x.position):.6g}, where no bifurcation "
        "could be confirmed."
        for track in tracks
        for x in track.leaps
    ]
    if len(tracks) >= _MOST_BRANCHES:
        gaps.append(f"The search stopped at {len(tracks)} branches, so there may be more.")
    if tracks[0].face is None and len(tracks[0].samples) < FREE_SAMPLES:
        if any(kind == "host-extinction" for kind, _, _ in tracks[0].events):
            notes.append("In part of the range the hosts die out even without the disease.")
        else:
            gaps.append("The disease-free state or its stability is undefined for part of the range.")
    for gap in dict.fromkeys(gaps):
        warn(gap)
    return Bifurcation(
        model=model,
        parameter=name,
        between=(low, high),
        scale=equations.scale,
        points=sorted(points, key=lambda point: point.value),
        secondary=sorted(secondary, key=lambda point: point.value),
        branches=branches,
        notes=list(dict.fromkeys(notes + gaps)),
        infected=equations.dynamics.named(infected),
        logarithmic=axis.logarithmic,
        _oscillating=[(axis, x) for track in tracks for x in _oscillating(track)],
    )


def _together(one: Sample, other: Sample, scales: Array, distance: float) -> bool:
    return abs(one.position - other.position) < distance and np.allclose(
        one.state / scales, other.state / scales, atol=1e-4
    )


def _joined(axis: Axis, one: Sample, other: Sample) -> bool:
    """Whether both lie on a line of equilibria, which exists at that one value."""
    return abs(one.position - other.position) < 1e-6 and all(
        axis.balances(one.position, one.state + share * (other.state - one.state)) for share in (0.3, 0.6)
    )


def _point(axis: Axis, kind: str, sample: Sample, root: complex) -> BifurcationPoint:
    equations, frequency = axis.equations(sample.position), abs(root.imag)
    state = equations.dynamics.by_name(equations.core, sample.state)
    # Where all the rates of the infected vanish together, R0 leaps from 0 to no value, and has none.
    beside = np.clip(sample.position + np.array([-1e-6, 1e-6]), 0, LENGTH) if kind == "transcritical" else []
    defined = axis.infection is not None and all(
        axis.reproduction_number(float(x)) is not None for x in beside
    )
    point = BifurcationPoint(
        kind,
        axis.value(sample.position),
        state,
        R0=axis.reproduction_number(sample.position) if defined else None,
    )
    if kind != "hopf":
        return point
    point = replace(point, frequency=frequency)
    if abs(root.real) > 1e-6 * frequency:
        return replace(point, remark="the eigenvalues leap across the axis, at a kink or a jump in a rate")
    try:
        found = first_lyapunov_coefficient(Expansion(equations, sample.state, frequency), frequency)
    except UnavailableError as error:
        return replace(point, remark=str(error))
    if not found.sign:
        return replace(point, remark="the first Lyapunov coefficient is 0 within its error")
    criticality = "subcritical" if found.sign > 0 else "supercritical"
    return replace(point, criticality=criticality, lyapunov_coefficient=found.value)


def _of_orbits(model: Model, axis: Axis, between: tuple[float, float]) -> Bifurcation:
    orbits = Orbits(axis)
    orbits.find()
    if not orbits.tracks:
        cause = f": {orbits.failure}" if orbits.failure else ""
        raise KermackError(
            f"no periodic orbit was found for {axis.name} between {between[0]:g} and {between[1]:g}{cause}"
        )
    system, (notes, gaps) = orbits.system, orbit_notes(orbits)
    for gap in gaps:
        warn(gap)
    points, secondary = (sorted(x, key=lambda point: point.value) for x in orbit_points(orbits))
    shown = system.infected if system.infected.any() else system.own
    return Bifurcation(
        model=model,
        parameter=axis.name,
        between=between,
        scale="counts" if system.population is None else "fractions",
        points=points,
        secondary=secondary,
        branches=[orbit_branch(orbits, track) for track in orbits.tracks],
        notes=notes + gaps,
        infected=list(dict.fromkeys(map(visible, itertools.compress(system.names, shown)))),
        logarithmic=axis.logarithmic,
        _oscillating=[],
        _forced=axis,
    )


def _tracks(axis: Axis) -> list[Track]:
    """Search for equilibria at a few values, and on both sides of each point where a branch may start."""
    free = Track() if axis.infection is None else disease_free_track(axis)
    tracks = [free] if free.samples else []
    waiting = [*SEARCHED, *_beside_junctions(free)]
    while waiting and len(tracks) < _MOST_BRANCHES:
        position = waiting.pop(0)
        try:
            states = [x for x in _equilibria(axis, position) if axis.balances(position, x)]
        except KermackError:
            continue
        for state in states:
            if not any(_passes(axis, track, position, state) for track in tracks):
                tracks.append(follow_branch(axis, position, state))
                waiting += _beside_junctions(tracks[-1])
    _join_at_corners(axis, tracks)
    if free.samples and all(kind != "host-extinction" for kind, _, _ in free.events):
        # Where the disease-free state is not the one that runs reach, its branch is found as any other.
        for track in tracks[1:]:
            if all(_passes(axis, track, x.position, x.state) for x in free.samples):
                track.events += free.events
                return tracks[1:]
    return tracks


def _equilibria(axis: Axis, position: float) -> list[Array]:
    """Those from which a branch can be followed, apart from the disease-free state."""
    derivation, equations = Derivation(axis.model(position), axis.typical), axis.equations(position)
    free = value_or_none(lambda: derivation.free_equilibrium) if axis.infection else None
    states = []
    if (axis.signed & ~derivation.equations.signed).any():
        # The analysis at this one value holds above 0 what may be negative along the range.
        with np.errstate(all="ignore"):
            found = find_equilibria(equations, axis.infection, None if free is None else free.vector)
        states = [x for x in found.states if equations.keeps_fractions(x) and not _by_rounding(equations, x)]
        if axis.infection is None:
            return states
    return states + [
        x.vector
        for x in derivation.equilibria.found
        if x is not free
        and x.scale == equations.scale
        and x.eigenvalues
        and not x.family
        and not (free and _same(axis, x.vector, free.vector))
    ]


def _by_rounding(equations: EquilibriumEquations, state: Array) -> bool:
    """Far out, huge terms may cancel to within rounding where there is no equilibrium."""
    if abs(state / equations.scales).max() < 1e4:
        return False
    sizes = abs(eigenvalues(equations, state)[0])
    return bool(sizes.min(initial=np.inf) < 1e-8 * sizes.max(initial=0.0))


def _same(axis: Axis, one: Array, other: Array) -> bool:
    """A variable of any sign may be 0 but for rounding."""
    equations = axis.typical.equations
    level = axis.signed & (abs(one - other) < 1e-7 * equations.scales)
    return same_state(np.where(level, other, one), other, equations, 1e-4)


def _join_at_corners(axis: Axis, tracks: list[Track]) -> None:
    """A rate with a kink, such as min(I, beds), can fold a branch at a corner that continuation cannot
    turn."""
    for one, other in itertools.combinations(tracks, 2):
        for end, mate in itertools.product(list(one.loose_ends), list(other.loose_ends)):
            if abs(end.position - mate.position) < 1e-3 and same_state(
                end.state, mate.state, axis.typical.equations, 1e-3
            ):
                if end.unstable != mate.unstable:
                    one.events.append(("fold", end, 0j))
                one.loose_ends = [x for x in one.loose_ends if x is not end]
                other.loose_ends = [x for x in other.loose_ends if x is not mate]


def _beside_junctions(track: Track) -> list[float]:
    junctions = [sample.position for kind, sample, _ in track.events if kind == "transcritical"]
    return [x for junction in junctions for x in (junction - 1e-3, junction + 1e-3) if 0 < x < LENGTH]


def _passes(axis: Axis, track: Track, position: float, state: Array) -> bool:
    equations, face = axis.typical.equations, track.face
    if face is None or not np.array_equal(face.occupied, equations.core & (state != 0) | axis.signed):
        return False
    near = (arc for arc in track.arcs if abs(arc.first[-1] - position) < 0.3)
    on_track = [face.state(point[:-1]) for arc in near for point in arc.crossings(position)]
    return any(
        _same(axis, state, other)
        for other in [*on_track, *(x.state for x in track.samples if x.position == position)]
    )


def _oscillating(track: Track) -> list[Sample]:
    """A spread of the samples whose only unstable eigenvalues are one complex pair."""
    spirals = [
        x for x in track.samples if x.unstable == 2 and x.roots[0].real > 1e-4 * abs(x.roots[0].imag) > 0
    ]
    return (
        [spirals[i] for i in np.unique(np.linspace(0, len(spirals) - 1, _CYCLE_POINTS).astype(int))]
        if spirals
        else []
    )
