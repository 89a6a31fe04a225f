"""From the sensitivities at several generic points to a verdict on each unknown."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, listing, warn
from kermack.inference.data.observed import Series
from kermack.inference.identifiability.atoms import atoms_of
from kermack.inference.identifiability.combinations import combinations, independent
from kermack.inference.identifiability.hierarchy import Hierarchy
from kermack.inference.identifiability.points import GenericValues, values_and_gradients, with_set_luck
from kermack.inference.identifiability.rank import PLAUSIBLE, SURE, Directions
from kermack.inference.identifiability.sensitivities import Differentiator, Sensitivities
from kermack.model.expressions.expression import Expr, symbol
from kermack.model.model import Model
from kermack.model.value_sets import Varying

#: How far points lie from the model's values, as logarithms. The far ones bring out effects that are faint
#: nearby, and are tried only if something seems unidentifiable.
_NEAR, _FAR = (0.3, 0.05, 0.3), (1.0, 1.5)


class Verdict:
    def __init__(
        self, model: Model, series: Sequence[Series], span: float, random: np.random.Generator
    ) -> None:
        self._model, self._names = model, list(model.structure.unknowns)
        last = max(float(x.times[-1]) for x in series)
        self._generic = GenericValues(with_set_luck(model, last, random), span, random)
        self._varying = varying = self._generic.varying
        self._differentiate, self._hierarchy = Differentiator(varying, series, random), Hierarchy(varying)
        self.governors, self.obstacle = self._hierarchy.governors, self._differentiate.obstacle
        self._evidence: list[Expr] = []
        self._points = self._sample(_NEAR)
        if not self._points:
            cause = self._differentiate.failure or "it refuses them, or what it observes is no number"
            raise KermackError(f"the model cannot be run at values near its own: {cause}")
        near = len(self._points)
        if self.rank < len(varying.names):
            self._points += self._sample(_FAR)
        while len(evidence := self._hierarchy.evidence(self.identifiable)) > len(self._evidence):
            fresh, self._evidence = [x for x in evidence if x not in self._evidence], evidence
            self._points = [self._directions(x.found, fresh) for x in self._points]
        #: The number of independent unknowns.
        self.count = len(varying.names)
        #: The unknowns with no slope that yet have an effect, as the time of a jump in reporting has.
        self.stepwise = self._stepwise() if self._differentiate.rows else []
        self._warn_of_doubts(self._points[:near])

    def _stepwise(self) -> list[str]:
        values, names = np.array([x.found.values for x in self._points]), self._varying.names
        places = [names.index(x) for x in self.idle if x in names]
        return [names[k] for k in places if self._differentiate.changed_by(values[0], k, values[1:, k])]

    def _directions(self, found: Sensitivities, evidence: list[Expr]) -> Directions:
        rows = self._differentiate.rows + len(self._evidence)
        return Directions(self._hierarchy.extended(found, evidence), rows)

    def _sample(self, spreads: Sequence[float]) -> list[Directions]:
        """Where the model cannot be run, a nearer point is tried."""
        points = []
        for spread in spreads:
            drawn = (self._generic.draw(spread * x) for x in (1, 1, 0.5, 0.2, 0.05, 0.01))
            if found := next(filter(None, (self._differentiate(*x) for x in drawn if x)), None):
                points.append(self._directions(found, self._evidence))
        return points

    @property
    def rank(self) -> int:
        return max(x.rank for x in self._points)

    @property
    def _best(self) -> list[Directions]:
        rank = self.rank
        return [x for x in self._points if x.rank == rank]

    @property
    def _rank_is_sure(self) -> bool:
        return any(x.clear for x in self._best) and not any(x.borderline for x in self._best)

    def _gradients(self, names: list[str], point: Directions) -> Array:
        return values_and_gradients(self._varying, [*map(symbol, names)], point.found.values[None])[1][:, 0]

    def _freedom(self, points: Sequence[Directions]) -> Array:
        return np.asarray(np.max([x.freedom(self._gradients(self._names, x)) for x in points], axis=0))

    def _among(self, chosen: ArrayLike) -> list[str]:
        return [self._names[k] for k in np.flatnonzero(chosen)]

    @property
    def identifiable(self) -> list[str]:
        return self._among(self._freedom(self._best) < PLAUSIBLE)

    @property
    def unidentifiable(self) -> list[str]:
        return self._among(self._freedom(self._best) >= PLAUSIBLE)

    @property
    def idle(self) -> list[str]:
        """The unidentifiable unknowns that change nothing observed."""
        acts = np.any([x.acts for x in self._points], axis=0)
        acting = set(self._among(self._gradients(self._names, self._points[0])[:, acts].any(axis=1)))
        return [x for x in self.unidentifiable if x not in acting]

    def _warn_of_doubts(self, near: Sequence[Directions]) -> None:
        best, freedom = self._best, self._freedom(self._best)
        blurred = np.all([x.blurred(self._gradients(self._names, x)) for x in best], axis=0)
        if not self._rank_is_sure:
            warn(
                f"it is doubtful whether {listing(self.unidentifiable)} can be identified: some change there "
                "has an effect too small to be told from the error of the calculation. It is taken as none, "
                f"but the rank may be above {self.rank}."
            )
        if doubtful := self._among((freedom < SURE) & ((freedom >= PLAUSIBLE) | blurred)):
            warn(
                f"the verdict on {listing(doubtful)} is doubtful, as it rests on numbers that are close to "
                "the error of the calculation."
            )
        if self.stepwise:
            warn(
                f"what is observed changes with {listing(self.stepwise)} only in jumps, or beyond a "
                f"threshold. That is listed as unidentifiable, but data can confine it to a range."
            )
        lower = [x for x in near if x.rank < self.rank and x.clear and not x.borderline]
        if lower and (lost := self._among((self._freedom(lower) >= SURE) & (freedom < PLAUSIBLE))):
            warn(
                f"the answer depends on the values: at {len(lower)} of {len(near)} points near the model's "
                f"own, {listing(lost)} could not be identified, as when a threshold is not reached or an "
                "effect is very faint. The answer given is that of the points with the greatest rank."
            )

    def combinations(self) -> tuple[list[str], int]:
        """Those that are found, and how many there are."""
        fixed, idle, rank = self.identifiable, self.idle, self.rank
        free = [x for x in self.unidentifiable if x not in idle]
        wanted = rank - len(independent(self._gradients(fixed, self._points[0])))
        if wanted <= 0:
            return [], 0
        if not any(x.clear for x in self._best):
            return [], wanted
        atoms, points, found = atoms_of(Varying(self._model, self._names)), self._best, list[str]()
        # Each point gives one equation in the exponents for each unseen direction. Often few are needed.
        for more in (0, 3 + min(12, 2 * len(free) // max(self.count - rank - len(idle), 1))):
            points += [x for x in self._sample([0.5] * more) if x.rank == rank]
            found = combinations(self._varying, points, fixed, free, atoms) if len(points) > 2 else []
            if len(found) == wanted:
                break
        return found, wanted
