"""The orbits of a seasonal or pulsed model as users see them."""

import math
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, time_text
from kermack.model.transforms.stays import summed
from kermack.simulation.runtime.progress import ProgressBar
from kermack.theory.continuation.attractors import Attractor, reseeded, seeded_start, settle
from kermack.theory.continuation.axis import LENGTH, Axis
from kermack.theory.continuation.orbits import (
    FREE_SAMPLES,
    MOST_BRANCHES,
    MOST_PERIODS,
    Orbits,
    OrbitTrack,
)
from kermack.theory.continuation.points import BifurcationPoint, Branch
from kermack.theory.continuation.shooting import Orbit
from kermack.theory.equilibria.characteristic_roots import Roots
from kermack.theory.periodic.stroboscopic_map import PeriodicSystem, StroboscopicMap

_DIAGRAM_VALUES = 150


def _by_name(system: PeriodicSystem, values: Array) -> dict[str, Any]:
    names = [name for name, own in zip(system.names, system.own, strict=True) if own]
    return summed(names, values[system.own].tolist() if values.ndim == 1 else values[system.own])


def _multipliers(exponents: Roots) -> Roots:
    """One too large for a float is given as about 1e304."""
    found = np.exp(np.minimum(exponents.real, 700) + 1j * exponents.imag)
    return np.asarray(np.where(abs(found.imag) < 1e-12 * abs(found), found.real, found), dtype=complex)


def _point(orbits: Orbits, track: OrbitTrack, kind: str, orbit: Orbit, root: complex) -> BifurcationPoint:
    axis, span = orbits.axis, track.multiple * orbits.strobe(orbit.position).period
    gentle = orbits.supercritical.get(orbit.position) if kind == "period-doubling" else None
    return BifurcationPoint(
        kind,
        axis.value(orbit.position),
        _by_name(orbits.system, orbit.state),
        abs(root.imag) / span if kind in ("period-doubling", "torus") else None,
        # R0 leaves out the events that touch the infected, so it is not this system's threshold.
        None if axis.pulses_touch_infected else axis.reproduction_number(orbit.position),
        None if gentle is None else "supercritical" if gentle else "subcritical",
        multiple=track.multiple,
        multipliers=tuple(map(complex, _multipliers(orbit.roots))),
        remark="the doubled orbit was not found" if kind == "period-doubling" and gentle is None else "",
    )


def orbit_points(orbits: Orbits) -> tuple[list[BifurcationPoint], list[BifurcationPoint]]:
    """The bifurcations, and the doublings and torus points of orbits that are unstable on both sides."""
    found: tuple[list[BifurcationPoint], list[BifurcationPoint]] = [], []
    for track in orbits.tracks:
        for kind, orbit, root in track.events:
            hidden = kind in ("period-doubling", "torus") and orbit.roots[0].real > root.real + 1e-6
            found[bool(hidden)].append(_point(orbits, track, kind, orbit, root))
    return found


def orbit_branch(orbits: Orbits, track: OrbitTrack) -> Branch:
    phases = _by_name(
        orbits.system,
        np.array([np.roll(x.passage.states, 1, axis=0) for x in track.samples]).transpose(2, 0, 1),
    )
    return Branch(
        "disease-free" if track is orbits.free else "endemic",
        np.array([orbits.axis.value(x.position) for x in track.samples]),
        {name: x[:, 0] for name, x in phases.items()},
        np.array([x.unstable == 0 for x in track.samples]),
        track.multiple,
        phases,
        _multipliers(np.array([x.roots[0] if x.roots.size else complex(-math.inf) for x in track.samples])),
    )


def orbit_notes(orbits: Orbits) -> tuple[list[str], list[str]]:
    """What a reader should know, and the gaps in the result."""
    axis, strobe = orbits.axis, orbits.strobe(0.618 * LENGTH)
    moment = (
        "just after the first recurring event"
        if orbits.system.events
        else f"at t = {time_text(strobe.origin)} and whole periods later"
    )
    notes = [
        f"These are periodic orbits, and each state is taken {moment}.",
        "Branches start from the threshold, from doublings and from runs at several values; an orbit that "
        "none of those leads to may have been missed.",
    ]
    if orbits.system.population is not None:
        notes.append("The population grows or shrinks, so these are orbits of the fractions.")
    if axis.typical.dynamics.seasons.changing:
        notes.append(f"What changes without recurring is held as it is at t = {time_text(strobe.origin)}.")
    if axis.pulses_touch_infected:
        notes.append("R0 is not given, as it leaves out the events that touch the infected.")
    if any(
        x.multiple > MOST_PERIODS / 2 and y[0] == "period-doubling" for x in orbits.tracks for y in x.events
    ):
        notes.append(f"Orbits that take more than {MOST_PERIODS} periods to repeat are not followed.")
    if any(x.abandoned for x in orbits.tracks):
        notes.append("Some branches were left where their orbits had become too unstable to follow.")
    gaps = [
        f"A branch could not be followed past {axis.name} = {axis.value(x.position):.6g}."
        for track in orbits.tracks
        for x in track.loose_ends
    ]
    if orbits.free is not None and len(orbits.free.samples) < FREE_SAMPLES:
        gaps.append("The disease-free orbit or its stability is undefined for part of the range.")
    if orbits.failure:
        gaps.append(f"Orbits may be missing: {orbits.failure}.")
    if len(orbits.tracks) >= MOST_BRANCHES:
        gaps.append(f"Only the first {MOST_BRANCHES} branches were followed.")
    return notes, gaps


def stroboscopic_diagram(axis: Axis) -> list[Attractor]:
    """From low values to high. Each run begins where the last ended."""
    system, unknowns, found = PeriodicSystem(axis.typical), None, []
    with ProgressBar("Running", None) as bar:
        for position in axis.spread(_DIAGRAM_VALUES):
            try:
                strobe = StroboscopicMap(system, axis.model(position))
                end = settle(strobe, seeded_start(strobe) if unknowns is None else unknowns)
            except KermackError:
                found.append(
                    Attractor(axis.value(position), None, _by_name(system, np.zeros((len(system.names), 0))))
                )
                unknowns = None
                continue
            unknowns = reseeded(strobe, end.unknowns[-1]) if end.fading else end.unknowns[-1]
            found.append(Attractor(axis.value(position), end.multiple, _by_name(system, end.states.T)))
            if bar.due:
                bar.update(position / LENGTH)
    return found
