"""One curve followed to both its ends, and the places on it at which something changes sign."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from kermack.arrays import Array
from kermack.theory.codimension_two.conditions import NOISE, Condition, Test
from kermack.theory.codimension_two.plane import SIDE
from kermack.theory.numerics.newton import Arc, arcs, on_plane

MOST_STEPS = 2500
_SINGULAR = "the equations are singular or not smooth there"


class CubicArc(Arc):
    """An arc whose inner points are sought from a cubic, as the chord strays too far to tell eigenvalues
    apart."""

    def at(self, fraction: float) -> Array:
        chord = self.last - self.first
        length = np.linalg.norm(chord)
        normal = chord / length
        first, last = (x - (x @ normal) * normal for x in (self.first_tangent, self.last_tangent))
        bulge = length * fraction * (1 - fraction) * ((1 - fraction) * first - fraction * last)
        found = on_plane(self.equations, self.first + fraction * chord + bulge, normal, 20)
        return super().at(fraction) if found is None else found


@dataclass
class Path:
    condition: Condition
    #: In order along the curve.
    arcs: list[Arc] = field(default_factory=list)
    closed: bool = False
    #: Where it stops short of any proper end, and why.
    loose_ends: list[tuple[Array, str]] = field(default_factory=list)

    @property
    def points(self) -> list[Array]:
        return [self.arcs[0].first, *(arc.last for arc in self.arcs)]

    def holds(self, point: Array) -> bool:
        ends = np.array(self.points)
        near = np.linalg.norm(ends[1:] - point, axis=1) <= 1.2 * np.linalg.norm(np.diff(ends, axis=0), axis=1)
        return any(_passes(self.arcs[k], point, 0.1) for k in np.flatnonzero(near))


def _passes(arc: Arc, point: Array, slack: float) -> bool:
    chord = arc.last - arc.first
    fraction = float(chord @ (point - arc.first) / (chord @ chord))
    return bool(
        -slack < fraction <= 1 + slack
        and np.linalg.norm(arc.first + fraction * chord - point) < 0.2 * np.linalg.norm(chord)
        and abs(arc.at(fraction) - point).max() < 1e-6
    )


def room(condition: Condition, point: Array) -> float:
    """Positive inside the box, and where the curve has a meaning."""
    return min(*point[-2:], *(SIDE - point[-2:]), condition.room(point))


def follow(condition: Condition, origin: Array, step: float) -> Path:
    """By pseudo-arclength continuation. The position changes by at most `step` in one arc."""
    path, face = Path(condition), condition.face
    longest = np.r_[np.where(face.signed, 0.15, 0.5), [0.5] * condition.extra, step, step]
    heading = np.linalg.svd(condition(origin)[1])[2][-1]
    for sign in (1.0, -1.0):
        path.arcs = [
            CubicArc(condition, x.last, x.first, -x.last_tangent, -x.first_tangent)
            for x in reversed(path.arcs)
        ]
        last, still = origin, 0
        for count, x in enumerate(arcs(condition, origin, sign * heading, longest, 20 * MOST_STEPS)):
            arc = CubicArc(condition, x.first, x.last, x.first_tangent, x.last_tangent)
            if count > 3 and _passes(arc, origin, 0.02):
                path.arcs.append(CubicArc(condition, arc.first, origin, arc.first_tangent, sign * heading))
                path.closed = True
                return path
            if room(condition, arc.last) < 0:
                edge = arc.at(arc.zero(lambda point: room(condition, point)))
                if room(condition, arc.first) > 1e-10:
                    path.arcs.append(
                        CubicArc(condition, arc.first, edge, arc.first_tangent, arc.last_tangent)
                    )
                break
            path.arcs.append(arc)
            last, still = arc.last, still + 1 if _runs_off(arc, face.size) else 0
            if still > 2 or abs(last[: face.size]).max(initial=0.0) > 150:
                break
            if count > 12 and abs(last - path.arcs[-12].first).max() < 1e-6:
                path.loose_ends += [(last, _SINGULAR)] if room(condition, last) > 1e-5 else []
                break
            if count == MOST_STEPS:
                path.loose_ends.append((last, f"it took more than {MOST_STEPS} steps"))
                break
        else:
            if room(condition, last) > 1e-5 and not still:
                path.loose_ends.append((last, _SINGULAR))
    return path


def _runs_off(arc: Arc, size: int) -> bool:
    """Whether a compartment is on its way to 0 or to infinity, while the parameters have all but arrived."""
    change = arc.last - arc.first
    k = int(abs(change).argmax())
    return bool(k < size and change[k] * arc.last[k] > 0 and abs(change[-2:]).max() < 1e-5 * abs(change[k]))


def zero_of(arc: Arc, test: Test, ends: tuple[float, float]) -> tuple[float, Array] | None:
    """The fraction of the arc and the point at which a test passes through 0; not where it leaps across."""
    size = max(abs(ends[0]), abs(ends[1]))
    if np.isnan(sum(ends)) or (ends[0] < 0) == (ends[1] < 0) or size < NOISE:
        return None
    fraction = arc.zero(lambda point: float(np.nan_to_num(test(point))))
    point = arc.at(fraction)
    return (fraction, point) if abs(test(point)) < max(1e-3 * size, 0.01 * NOISE) else None


def crossings(
    condition: Condition, arc: Arc, before: Array, after: Array
) -> Iterator[tuple[float, Array, complex]]:
    """Where the condition's other eigenvalues, given at both ends, cross the imaginary axis.

    The real part of the k-th rightmost is continuous, and changes sign for each k between the two numbers
    of unstable eigenvalues.
    """
    k, end = sorted(int((x.real > 0).sum()) for x in (before, after))
    while k < end:
        if max(abs(before[k].real), abs(after[k].real)) < NOISE * abs(before).max():
            k += 1
            continue
        fraction = arc.zero(lambda point, k=k: float(condition.other_roots(point)[k].real))  # type: ignore[misc]
        point = arc.at(fraction)
        root = complex(condition.other_roots(point)[k])
        yield fraction, point, root
        k += 2 if root.imag else 1
