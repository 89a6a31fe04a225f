"""The equations of an orbit that repeats after k periods, by multiple shooting.

Each period has unknowns of its own. One run through them all would magnify errors so much that Newton's
method could take only tiny steps.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.theory.continuation.axis import Sample
from kermack.theory.numerics.newton import newton
from kermack.theory.periodic.stroboscopic_map import Passage, StroboscopicMap

#: Residuals are scaled, so that Newton's method asks no more of them than the integration gives.
_WEIGHT = 1e-2


@dataclass(frozen=True)
class Orbit(Sample):
    """Its `roots` are the logarithms of its multipliers."""

    #: Over (period, unknown), at the start of each period.
    unknowns: Array
    passage: Passage

    @property
    def unstable(self) -> int:
        return int((self.roots.real > 1e-8).sum())

    @property
    def split(self) -> Array:
        """For an even number of periods, the first half less the second."""
        return np.asarray(np.subtract(*np.split(self.unknowns, 2)).ravel())


class Shooting:
    """P(u[i]) = u[i + 1], round the cycle, on one face. A point is each u and then the parameter's
    position."""

    def __init__(self, strobe: Callable[[float], StroboscopicMap], multiple: int, present: Mask) -> None:
        self._strobe, self.multiple, self.present = strobe, multiple, present
        self._passages = functools.lru_cache(maxsize=8)(self._run)
        self._slope: tuple[Array, Array] | None = None
        self.evaluations = 0

    def _run(self, point: tuple[float, ...], slopes: bool = True) -> list[Passage]:
        strobe = self._strobe(point[-1])
        starts = np.split(np.array(point[:-1]), self.multiple)
        return [strobe.run(x, self.present, 1, slopes=slopes) for x in starts]

    def _fixed(self, position: float, unknowns: Array) -> tuple[Array, Array]:
        from scipy.linalg import block_diag

        self.evaluations += 1
        passages, size = self._passages((*unknowns.tolist(), position)), len(unknowns) // self.multiple
        following = np.roll(np.eye(len(unknowns)), size, axis=1)
        residual = np.concatenate([x.unknowns[0] for x in passages]) - following @ unknowns
        return _WEIGHT * residual, _WEIGHT * (block_diag(*(x.jacobian for x in passages)) - following)

    def __call__(self, point: Array) -> tuple[Array, Array]:
        unknowns, position = point[:-1], float(point[-1])
        try:
            residual, jacobian = self._fixed(position, unknowns)
            # The parameter may move the events and the period too, so this column is a difference.
            if self._slope is None or abs(point - self._slope[0]).max() > 1e-4:
                up, down = (
                    np.concatenate([x.unknowns[0] for x in self._run((*unknowns, position + h), False)])
                    for h in (1e-5, -1e-5)
                )
                self._slope = point, _WEIGHT * (up - down) / 2e-5
        except (KermackError, OverflowError):
            return np.full(len(unknowns), np.nan), np.eye(len(unknowns), len(point))
        return residual, np.column_stack([jacobian, self._slope[1]])

    def solve(self, guess: Array, position: float, *, singular: bool = False) -> Array | None:
        with contextlib.suppress(KermackError, OverflowError):
            found = newton(functools.partial(self._fixed, position), guess.ravel(), 40, singular=singular)
            return None if found is None else np.append(found, position)
        return None

    def orbit(self, point: Array) -> Orbit:
        parts = self._passages(tuple(point.tolist()))
        whole = Passage(
            np.vstack([x.unknowns for x in parts]),
            np.vstack([x.states for x in parts]),
            np.max([x.peaks for x in parts], axis=0),
            functools.reduce(np.matmul, (x.jacobian for x in parts[::-1])),
            functools.reduce(np.matmul, (x.invasion for x in parts[::-1])),
            sum(x.invasion_offset for x in parts),
        )
        unknowns = np.array(np.split(point[:-1], self.multiple))
        return Orbit(float(point[-1]), whole.states[-1], whole.exponents, unknowns, whole)

    def carried(self, orbit: Orbit, direction: Array) -> Array:
        """Over (period, unknown): what a small departure from the orbit has become at each period's start."""
        directions = [direction]
        for passage in self._passages((*orbit.unknowns.ravel().tolist(), orbit.position))[:-1]:
            directions.append(passage.jacobian @ directions[-1])
        return np.array(directions)
