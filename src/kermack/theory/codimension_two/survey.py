"""The search for curves: along lines across the box, and then from the special points of those found."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.theory.codimension_two.conditions import NOISE, Condition, Fold, Hopf, Line, Threshold
from kermack.theory.codimension_two.face import Face, occupied_at
from kermack.theory.codimension_two.paths import CubicArc, Path, crossings, follow, room, zero_of
from kermack.theory.codimension_two.plane import LEVELS, SIDE, Plane, Seed
from kermack.theory.numerics.newton import Arc, on_plane

MOST_BRANCHES = 400
MOST_CURVES = 60
_LEAP = "Stability changes near {}, but no smooth curve could be followed from there."
_NAMES = {"fold": "A curve of folds", "hopf": "A curve of Hopf points", "transcritical": "A threshold"}


@dataclass(frozen=True)
class Special:
    kind: str
    condition: Condition
    point: Array


@dataclass(frozen=True)
class Traced:
    """A curve, with its special points among its `points`."""

    condition: Condition
    points: list[Array]
    closed: bool
    complete: bool


class _Sheet:
    """A face, with the conditions on it and the paths that have been followed."""

    def __init__(self, face: Face) -> None:
        self.face, self.fold = face, Fold(face)
        self.thresholds = [Threshold(face, group) for group in face.invaders()]
        self.branches: dict[tuple[int, float], list[Path]] = {}
        self._hopf: Hopf | None = None

    def hopf(self, point: Array, frequency: float) -> tuple[Hopf, Array]:
        self._hopf = self._hopf or Hopf(self.face, point, frequency)
        return self._hopf, self._hopf.lifted(point, frequency)


def _settled(condition: Condition, guess: Array) -> Array | None:
    """The nearest point of the curve, if that is close."""
    residual, jacobian = condition(guess)
    if not np.isfinite(residual.sum() + jacobian.sum()):
        return None
    found = on_plane(condition, guess, np.linalg.svd(jacobian)[2][-1], 20)
    return found if found is not None and abs(found - guess).max() < 0.01 else None


class Survey:
    """`curves` and `points` are what was found, and `warnings` says what was cut short."""

    def __init__(self, plane: Plane) -> None:
        self.plane = plane
        self.curves: list[Traced] = []
        self.points: list[Special] = []
        self.warnings: list[str] = []
        self.branches = 0
        self._sheets: dict[bytes, _Sheet] = {}
        self._paths: list[Path] = []
        self._starts: deque[tuple[Condition, Array]] = deque()
        self._junctions: list[tuple[Line, Array]] = []
        self._troubles: dict[str, list[str]] = {}
        with np.errstate(all="ignore"):
            self._along_lines()
            self._along_curves()
        for what, places in self._troubles.items():
            more = f" (and at {len(places) - 1} more)" if len(places) > 1 else ""
            self.warnings.append(what.format(places[0] + more))

    def _trouble(self, what: str, point: Array) -> None:
        places, place = self._troubles.setdefault(what, []), self.plane.place(point[-2:])
        places += [place] if place not in places else []

    def _sheet(self, seed: Seed) -> tuple[_Sheet, Array]:
        key = occupied_at(self.plane, seed.state).tobytes()
        if key not in self._sheets:
            self._sheets[key] = _Sheet(Face(self.plane, seed))
        return self._sheets[key], self._sheets[key].face.point(seed.state, seed.position)

    def _search(self, position: Array) -> list[tuple[_Sheet, Array]]:
        seeds, reason = self.plane.equilibria(position)
        if reason:
            text = reason.replace("{", "{{").replace("}", "}}")
            self._trouble(f"The search for equilibria at {{}} was cut short: {text}.", position)
        return [self._sheet(seed) for seed in seeds]

    def _along_lines(self) -> None:
        """A branch that reaches another line is followed along that too, so one find serves a whole sheet."""
        found = [x for position in self.plane.nodes for x in self._search(np.array(position))]
        waiting = deque((sheet, point, held) for sheet, point in found for held in (-2, -1))
        while waiting or self._junctions:
            if not waiting:
                waiting += self._beside(*self._junctions.pop())
                continue
            sheet, guess, held = waiting.popleft()
            level = float(LEVELS[abs(LEVELS - guess[held]).argmin()])
            line, known = Line(sheet.face, held, level), sheet.branches.setdefault((held, level), [])
            point = on_plane(line, guess, np.eye(len(guess))[-3 - held], 20)
            if point is None and not any(path.holds(guess) for path in known):
                self._trouble("An equilibrium at {} is singular, so curves on it may be missing.", guess)
            if point is None or room(line, point) < 0 or any(path.holds(point) for path in known):
                continue
            if self.branches == MOST_BRANCHES:
                self.warnings.append(
                    f"The search stopped at {MOST_BRANCHES} branches, so curves may be missing."
                )
                return
            self.branches += 1
            path = follow(line, point, 0.15)
            for end, _ in path.loose_ends:
                self._trouble("A branch of equilibria was lost at {}, so curves beyond may be missing.", end)
            if path.arcs:
                known.append(path)
                self._examine(sheet, line, path)
                waiting += ((sheet, x, -3 - held) for x in _at_levels(path, -3 - held))

    def _beside(self, line: Line, junction: Array) -> list[tuple[_Sheet, Array, int]]:
        """The equilibria on both sides of a threshold, unless a branch is known to end there."""
        for sheet in self._sheets.values():
            for path in sheet.branches.get((line.held, line.level), []):
                if min(abs(path.points[k][-2:] - junction[-2:]).max() for k in (0, -1)) < 1e-4:
                    return []
        shift = 3e-3 * np.eye(2)[-3 - line.held]
        sides = (np.clip(junction[-2:] + sign * shift, 1e-4, SIDE - 1e-4) for sign in (-1, 1))
        return [(sheet, point, line.held) for side in sides for sheet, point in self._search(side)]

    def _examine(self, sheet: _Sheet, line: Line, path: Path) -> None:
        """Each change of stability along a branch starts a curve."""
        points = path.points
        for threshold in sheet.thresholds:
            growth = [threshold.growth(point) for point in points]
            for k, arc in enumerate(path.arcs):
                if found := zero_of(arc, threshold.growth, (growth[k], growth[k + 1])):
                    self._starts.append((threshold, found[1]))
                    self._junctions.append((line, found[1]))
                elif (
                    growth[k] * growth[k + 1] < -NOISE
                    and min(room(line, x) for x in points[k : k + 2]) > 1e-9
                ):
                    self._trouble(_LEAP, arc.last)
        roots = [line.other_roots(point) for point in points]
        for k, arc in enumerate(path.arcs):
            for _, point, root in crossings(line, arc, roots[k], roots[k + 1]):
                if root.imag:
                    self._starts.append(sheet.hopf(point, abs(root.imag)))
                elif arc.first_tangent[-3 - line.held] * arc.last_tangent[-3 - line.held] < 0:
                    self._starts.append((sheet.fold, point))
                elif room(line, point) > 1e-7:
                    self._trouble("Branches cross or have a corner at {}; no such curve is followed.", point)

    def _along_curves(self) -> None:
        seeded = 0
        while self._starts or seeded < len(self.points):
            if not self._starts:
                self._starts += self._born_at(self.points[seeded])
                seeded += 1
                continue
            condition, guess = self._starts.popleft()
            if min(guess[-2:]) < 1e-8 and 0 in self.plane.values(guess[-2:].round(7)).values():
                continue  # a parameter that is exactly 0 removes flows, which is another model
            point = _settled(condition, guess)
            if point is None:
                self._trouble(_LEAP, guess)
                continue
            if room(condition, point) < -1e-9 or any(
                path.condition is condition and path.holds(point) for path in self._paths
            ):
                continue
            if len(self.curves) == MOST_CURVES:
                self.warnings.append(f"The search stopped at {MOST_CURVES} curves, and there are more.")
                return
            path = follow(condition, point, 0.1)
            for end, why in path.loose_ends:
                self._trouble(f"{_NAMES[condition.kind]} could not be followed past {{}}: {why}.", end)
            if path.arcs:
                self._paths.append(path)
            # A continuum of equilibria at one pair of values solves the equations of a fold, but is no curve.
            if path.arcs and np.ptp(np.array(path.points)[:, -2:], axis=0).max() > 1e-9:
                self.curves.append(Traced(condition, self._marked(path), path.closed, not path.loose_ends))

    def _marked(self, path: Path) -> list[Array]:
        """Record the special points of a curve, and give all its points with those among them."""
        condition, points = path.condition, path.points[:1]
        for arc in path.arcs:
            for _, kind, point in sorted(_special_points(condition, arc), key=lambda x: x[0]):
                self._record(Special(kind, condition, point))
                points += [point] if min(abs(point - x).max() for x in (points[-1], arc.last)) > 1e-10 else []
            points.append(arc.last)
        if isinstance(condition, Hopf):
            for end in (points[0], points[-1]):
                if not condition.frequency(end) and abs(end[-2:] - SIDE / 2).max() < SIDE / 2 - 1e-5:
                    self._record(Special("bogdanov-takens", condition, end))
        return points

    def _record(self, special: Special) -> None:
        face, point = special.condition.face, _on_face(special.condition, special.point)
        if not abs(special.condition(special.point)[0]).max() < 1e-11:
            self._trouble(
                f"There may be a {special.kind} point near {{}}, which could not be located.", point
            )
        elif not any(
            x.kind == special.kind
            and x.condition.face is face
            and abs(_on_face(x.condition, x.point) - point).max() < 1e-5
            for x in self.points
        ):
            self.points.append(special)

    def _born_at(self, special: Special) -> list[tuple[Condition, Array]]:
        """The starts of the other curves that pass through a special point."""
        condition, point = special.condition, _on_face(special.condition, special.point)
        sheet = self._sheets[condition.face.occupied.tobytes()]
        if isinstance(condition, Threshold):
            return [] if self._ends_at("fold", point) else self._fold_from(condition, point)
        if special.kind == "bogdanov-takens":
            return [(sheet.fold, point), *([] if self._ends_at("hopf", point) else [sheet.hopf(point, 0.0)])]
        if special.kind in ("zero-hopf", "double-hopf"):
            roots = condition.face.roots(point)
            neutral = roots[(abs(roots.real) < 1e-6 * roots.imag) & (roots.imag > 0)]
            starts: list[tuple[Condition, Array]] = [sheet.hopf(point, float(x.imag)) for x in neutral]
            return [*starts, (sheet.fold, point)] if special.kind == "zero-hopf" else starts
        return []

    def _ends_at(self, kind: str, point: Array) -> bool:
        ends = (x.points[k] for x in self.curves if x.condition.kind == kind for k in (0, -1))
        return any(abs(end[-2:] - point[-2:]).max() < 1e-4 for end in ends)

    def _fold_from(self, threshold: Threshold, point: Array) -> list[tuple[Condition, Array]]:
        """Where a threshold turns backward, the folds begin a little way along the branch that leaves it."""
        face, direction = threshold.face, threshold.departure(point)[0]
        for distance in 10.0 ** -np.arange(2, 10):
            state = face.displaced(point, distance / abs(direction).max() * direction)
            state[abs(state) < 1e-25 * self.plane.equations.scales] = 0.0
            if (state[~self.plane.signed] < 0).any():
                continue
            sheet, guess = self._sheet(Seed(point[-2:], state, False))
            entered = np.append(~face.occupied[sheet.face.order[: sheet.face.size]], [False, False])
            found = on_plane(sheet.fold, guess, entered / np.linalg.norm(entered), 20)
            if found is not None and abs(found - guess)[-2:].max() < 0.1 and room(sheet.fold, found) > 0:
                return [(sheet.fold, found)]
        self._trouble("The curve of folds that meets the threshold at {} could not be followed.", point)
        return []


def _on_face(condition: Condition, point: Array) -> Array:
    return np.append(point[: condition.face.size], point[-2:])


def _at_levels(path: Path, index: int) -> list[Array]:
    """Where a branch crosses the lines that run the other way."""
    return [
        arc.at(arc.zero(lambda point, level=level: float(point[index] - level)))  # type: ignore[misc]
        for arc in path.arcs
        for level in LEVELS[(arc.first[index] < LEVELS) != (arc.last[index] < LEVELS)]
    ]


def _special_points(condition: Condition, arc: Arc) -> list[tuple[float, str, Array]]:
    """Each with the fraction of the arc at which it lies."""
    if isinstance(condition, Hopf):
        # The Lyapunov coefficient is not defined at a Bogdanov-Takens point, so the arc stops just short.
        first = arc.first if condition.frequency(arc.first) else arc.at(1e-3)
        last = arc.last if condition.frequency(arc.last) else arc.at(1 - 1e-3)
        arc = CubicArc(condition, first, last, arc.first_tangent, arc.last_tangent)
    found = [
        (zero[0], kind, zero[1])
        for kind, test in condition.tests(arc.first).items()
        if (zero := zero_of(arc, test, (test(arc.first), test(arc.last))))
    ]
    if condition.kind != "transcritical":
        ends = condition.other_roots(arc.first), condition.other_roots(arc.last)
        for fraction, point, root in crossings(condition, arc, *ends):
            sizes = abs(condition.face.roots(point))
            # Rounding splits the double zero of a Bogdanov-Takens point into a pair, of which this is one.
            apart = condition.kind == "hopf" or (len(sizes) > 2 and sizes.min() < 1e-3 * abs(root.imag))
            if apart and abs(root.real) < 1e-8 * sizes.max():
                double = condition.kind == "hopf" and root.imag
                found.append((fraction, "double-hopf" if double else "zero-hopf", point))
    return found
