"""Branches of periodic orbits along one parameter, by shooting, and where their Floquet multipliers cross.

An orbit that repeats after k periods is a cycle of the stroboscopic map. See chapter
10 of Kuznetsov (2004), "Elements of Applied Bifurcation Theory".
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.theory.continuation.attractors import seeded_start, settle
from kermack.theory.continuation.axis import LENGTH, Axis
from kermack.theory.continuation.branches import crossings, located
from kermack.theory.continuation.shooting import Orbit, Shooting
from kermack.theory.derivation import Derivation
from kermack.theory.numerics.newton import Arc, arcs, on_plane
from kermack.theory.periodic.map_driver import TRACE
from kermack.theory.periodic.stroboscopic_map import PeriodicSystem, StroboscopicMap
from kermack.theory.unavailable import UnavailableError

#: The longest orbit that is followed, in periods.
MOST_PERIODS = 8
MOST_BRANCHES = 24
#: Shooting loses very unstable orbits. One of k periods is left once a multiplier passes this over k^2.
LARGEST_MULTIPLIER = 1e4
FREE_SAMPLES = 41
_STEP = 0.2
#: The most evaluations of the equations in one direction along a branch.
_MOST_EVALUATIONS = 3000


@dataclass
class OrbitTrack:
    multiple: int
    present: Mask
    samples: list[Orbit] = field(default_factory=list)
    #: (kind, where, the logarithm of the multiplier that crosses).
    events: list[tuple[str, Orbit, complex]] = field(default_factory=list)
    arcs: list[Arc] = field(default_factory=list)
    loose_ends: list[Orbit] = field(default_factory=list)
    #: Whether it was left because it had become too unstable.
    abandoned: bool = False


def _kind(root: complex, *, turning: bool) -> str:
    if abs(abs(root.imag) - math.pi) < 1e-6:
        return "period-doubling"
    return "torus" if abs(root.imag) > 1e-6 else "fold" if turning else "transcritical"


def _runs_through(arc: Arc, point: Array) -> bool:
    chord = arc.last - arc.first
    share = float((point - arc.first) @ chord / (chord @ chord))
    near = 0 < share <= 1 and np.linalg.norm(arc.first + share * chord - point) < np.linalg.norm(chord)
    return bool(near and abs(arc.at(share) - point).max() < 1e-4)


class Orbits:
    """Every branch that can be reached from the threshold, from runs, and from the averaged model."""

    def __init__(self, axis: Axis) -> None:
        self.axis, self.system = axis, PeriodicSystem(axis.typical)
        self.strobe = functools.lru_cache(maxsize=16)(lambda x: StroboscopicMap(self.system, axis.model(x)))
        self.tracks: list[OrbitTrack] = []
        #: For each period doubling that was switched at, by its position: whether it is supercritical.
        self.supercritical: dict[float, bool] = {}
        self.free: OrbitTrack | None = None
        #: Why a run failed, if one did.
        self.failure = ""

    def find(self) -> None:
        if self.system.infected.any() and (free := self._disease_free()).samples:
            self.free = free
            self.tracks.append(free)
            self._branch_off(free)
        positions = [0.003 * LENGTH, *self.axis.spread(24)[2::4]]
        for seeds, position in itertools.product((self._averaged, self._reached), positions):
            try:
                for multiple, present, guess in seeds(position):
                    self._start(multiple, present, guess, position)
            except KermackError as error:
                if seeds == self._reached:
                    self.failure = f"at {self.axis.name} = {self.axis.value(position):.6g}, {error}"

    def _averaged(self, position: float) -> Iterator[tuple[int, Mask, Array]]:
        strobe, system = self.strobe(position), self.system
        averaged = Derivation(self.axis.model(position), self.axis.typical, averaged=True)
        for equilibrium in (x for x in averaged.equilibria.found if x.kind == "endemic"):
            state = strobe.normalized(system.chosen(equilibrium.vector, strobe.start))
            present = system.infected & (state > 0)
            yield 1, present, strobe.unknowns(state, present)

    def _reached(self, position: float) -> Iterator[tuple[int, Mask, Array]]:
        strobe, infected = self.strobe(position), self.system.infected
        end = settle(strobe, seeded_start(strobe), 4)
        if not end.fading:
            yield 1, infected, end.unknowns.mean(axis=0)
            if end.multiple and 1 < end.multiple <= MOST_PERIODS:
                yield end.multiple, infected, end.unknowns

    def _start(self, multiple: int, present: Mask, guess: Array, position: float) -> None:
        shooting = Shooting(self.strobe, multiple, present)
        point = shooting.solve(guess, position)
        if point is None:
            return
        orbit = shooting.orbit(point)
        shorter = (abs(orbit.unknowns[1:] - orbit.unknowns[0]).max(axis=1, initial=0.0) < 1e-4).any()
        # With a multiplier of 1 it is one of a continuum, or the disease-free orbit to within rounding.
        if not shorter and abs(orbit.roots).min() > 1e-7:
            self._follow(shooting, point, [sign * np.eye(len(point))[-1] for sign in (-1, 1)])

    def _disease_free(self) -> OrbitTrack:
        """It may be one of a family, so it is derived afresh at each value."""
        nobody = np.zeros_like(self.system.infected)
        shooting, track = Shooting(self.strobe, 1, nobody), OrbitTrack(1, nobody)

        def at(position: float) -> Orbit:
            strobe = self.strobe(position)
            free = Derivation(self.axis.model(position), self.axis.typical).free
            guess = strobe.unknowns(strobe.normalized(self.system.chosen(free.state, strobe.start)), nobody)
            point = shooting.solve(strobe.run(guess, nobody, 4, 1e-7).unknowns[-1], position, singular=True)
            if point is None:
                raise UnavailableError("no disease-free orbit was found")
            orbit = shooting.orbit(point)
            # The multipliers of 1 that a continuum of disease-free states has decide nothing.
            neutral = int((abs(np.linalg.eigvals(orbit.passage.jacobian) - 1) < 1e-10).sum())
            roots = np.delete(orbit.roots, np.argsort(abs(orbit.roots))[:neutral])
            return Orbit(position, orbit.state, roots, orbit.unknowns, orbit.passage)

        samples: list[Orbit | None] = []
        for position in self.axis.spread(FREE_SAMPLES):
            try:
                samples.append(at(position))
            except KermackError:
                samples.append(None)
        track.samples = [x for x in samples if x is not None]
        for first, last in itertools.pairwise(samples):
            if first is not None and last is not None:
                locate = functools.partial(located, at, first.position, last.position)
                for orbit, root in crossings(first, last, locate):
                    track.events.append((_kind(root, turning=False), orbit, root))
                    track.samples.append(orbit)
        track.samples.sort(key=lambda orbit: orbit.position)
        return track

    def _known(self, shooting: Shooting, point: Array) -> bool:
        phases = shooting.orbit(point).unknowns
        return any(
            abs(phases - other[: phases.shape[1]]).max(axis=1).min() < 1e-3
            for track in self.tracks
            if track.multiple == shooting.multiple and np.array_equal(track.present, shooting.present)
            for arc in track.arcs
            if abs(arc.first[-1] - point[-1]) < 2 * _STEP
            for other in arc.crossings(point[-1])
        )

    def _follow(self, shooting: Shooting, origin: Array, headings: list[Array]) -> None:
        if (
            len(self.tracks) >= MOST_BRANCHES
            or not 0 <= origin[-1] <= LENGTH
            or self._known(shooting, origin)
        ):
            return
        track = OrbitTrack(shooting.multiple, shooting.present, [shooting.orbit(origin)])
        self.tracks.append(track)
        halves = []
        for heading in headings:
            track.samples.reverse()
            end = self._walk(shooting, track, origin, heading)
            if end == "closed":
                break
            if end == "halved":
                halves.append(track.samples[-1])
            elif end == "lost":
                track.loose_ends.append(track.samples[-1])
        for orbit in halves:
            middle = np.mean(np.split(orbit.unknowns, 2), axis=0)
            self._start(track.multiple // 2, track.present, middle, orbit.position)
        self._branch_off(track)

    def _walk(self, shooting: Shooting, track: OrbitTrack, origin: Array, heading: Array) -> str:
        """Extend a track one way, and say how it ended."""
        longest = np.append(np.full(len(origin) - 1, 2.0), _STEP)
        shooting.evaluations = 0
        for number, arc in enumerate(arcs(shooting, origin, heading, longest, _MOST_EVALUATIONS)):
            if shooting.evaluations > _MOST_EVALUATIONS:
                break
            if outside := not 0 <= arc.last[-1] <= LENGTH:
                edge = float(np.clip(arc.last[-1], 0, LENGTH))
                last = arc.at(arc.zero(lambda point, edge=edge: point[-1] - edge))  # type: ignore[misc]
                arc = Arc(shooting, arc.first, last, arc.first_tangent, arc.last_tangent)
            if np.array_equal(arc.first, arc.last):
                return "edge"
            first, orbit = track.samples[-1], shooting.orbit(arc.last)
            if track.multiple % 2 == 0 and first.split @ orbit.split < 0:
                self._approach(shooting, track, arc, first.split)
                return "halved"
            if number > 10 and _runs_through(arc, origin):
                self._extend(shooting, track, Arc(shooting, arc.first, origin, *2 * [arc.first_tangent]))
                return "closed"
            if not self._extend(shooting, track, arc):
                return "lost"
            if outside:
                return "edge"
            shrinking = (orbit.passage.peaks < 0.75 * first.passage.peaks)[track.present].any()
            if shrinking and abs(orbit.position - first.position) < 1e-4 and abs(orbit.roots).min() < 1e-3:
                return "faded"
            before, now = (
                abs(np.linalg.eigvals(x.passage.jacobian)).max(initial=0.0) for x in (first, orbit)
            )
            if now > max(LARGEST_MULTIPLIER / track.multiple**2, before):
                track.abandoned = True
                return "unstable"
        return "lost"

    def _approach(self, shooting: Shooting, track: OrbitTrack, arc: Arc, split: Array) -> None:
        """Stop just short of the point where a doubled orbit merges with the one of half its period."""

        def apart(point: Array) -> float:
            gap = np.subtract(*np.split(point[:-1], 2))
            return float(gap @ split / np.linalg.norm(split)) - 0.01

        if apart(arc.first) > 0:
            last = arc.at(arc.zero(apart))
            self._extend(shooting, track, Arc(shooting, arc.first, last, *2 * [arc.first_tangent]))

    def _extend(self, shooting: Shooting, track: OrbitTrack, arc: Arc) -> bool:
        """False if the multipliers leap, as they do where a step has strayed to another branch."""
        first, last = track.samples[-1], shooting.orbit(arc.last)

        def locate(function: Callable[[Orbit], float]) -> Orbit:
            return shooting.orbit(arc.at(arc.zero(lambda point: function(shooting.orbit(point)))))

        found = list(crossings(first, last, locate))
        if any(abs(root.real) > 1e-3 for _, root in found):
            return False
        for orbit, root in found:
            # A multiplier of the orbit's own face passes 1 at a fold; one of the absent infected, as they
            # invade.
            own = abs(np.linalg.eigvals(orbit.passage.jacobian) - 1).min() < 2e-3
            track.events.append((_kind(root, turning=bool(own)), orbit, root))
            track.samples.append(orbit)
        track.samples.append(last)
        track.arcs.append(arc)
        return True

    def _branch_off(self, track: OrbitTrack) -> None:
        for kind, orbit, root in track.events:
            leading = orbit.roots[0].real < root.real + 1e-6
            if kind == "period-doubling" and leading:
                self._double(track, orbit)
            elif kind == "transcritical" and orbit.passage.invasion.size:
                self._invade(track, orbit)

    def _double(self, track: OrbitTrack, orbit: Orbit) -> None:
        shooting = Shooting(self.strobe, 2 * track.multiple, track.present)
        multipliers, vectors = np.linalg.eig(orbit.passage.jacobian)
        flip = vectors[:, abs(multipliers + 1).argmin()].real
        along = Shooting(self.strobe, track.multiple, track.present).carried(orbit, flip)
        heading = np.append([along, -along], 0.0) / abs(along).max()
        for size in (0.02, 0.005, 0.001):
            point = on_plane(
                shooting, np.append(2 * [orbit.unknowns], orbit.position) + size * heading, heading, 15
            )
            if point is not None and abs((doubled := shooting.orbit(point)).roots).min() < 0.1:
                if abs(doubled.roots).min() > 1e-7:
                    self.supercritical[orbit.position] = doubled.unstable == 0
                if shooting.multiple <= MOST_PERIODS:
                    self._follow(shooting, point, [heading])
                return
        track.loose_ends.append(orbit)

    def _invade(self, track: OrbitTrack, orbit: Orbit) -> None:
        """Start the branch on which the infected that were absent hold a few."""
        system, strobe = self.system, self.strobe(orbit.position)
        multipliers, vectors = np.linalg.eig(orbit.passage.invasion)
        shares = np.zeros(len(orbit.state))
        nearest = abs(np.log(multipliers.astype(complex) + 1e-300) + orbit.passage.invasion_offset).argmin()
        shares[system.infected & ~track.present] = abs(vectors[:, nearest])
        new = shares > 1e-13
        present = track.present | new
        if any(
            abs(end.position - orbit.position) < 1e-2
            and (abs(end.state - orbit.state) < 1e-3 * system.scales).all()
            for x in self.tracks
            if x.multiple == track.multiple and np.array_equal(x.present, present)
            for end in (x.samples[0], x.samples[-1])
        ):
            return  # it was followed here from its other end
        shooting, sick = Shooting(self.strobe, track.multiple, present), new[strobe.varied(present)]
        heading = np.append(np.tile(sick, track.multiple), 0.0)
        # Within a period they may swell by many powers of ten, and must be few even then.
        swell = (orbit.passage.peaks / system.scales)[new].max() / TRACE
        guess = strobe.unknowns(orbit.state + system.scales * shares * 1e-9 / swell, present)
        guesses = np.roll(strobe.run(guess, present, track.multiple).unknowns, 1, axis=0)
        point = on_plane(shooting, np.append(guesses, orbit.position), heading, 20)
        if point is not None:
            self._follow(shooting, point, [heading])
