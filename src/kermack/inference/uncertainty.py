"""What a fit knows of its unknowns, as plain numbers from which values are drawn."""

from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array


def bounded(points: Array, low: float, high: float, unit: float) -> Array:
    """The values of points without bounds: these are logits with two, logarithms with one, and else asinh."""
    if low > -np.inf:
        return np.asarray(low + ((high - low) / (1 + np.exp(-points)) if high < np.inf else np.exp(points)))
    return np.asarray(high - np.exp(-points) if high < np.inf else unit * np.sinh(points))


@dataclass(frozen=True)
class Sample:
    #: Over (chain, draw, unknown).
    values: Array
    #: Whether a draw is taken twice only when more are asked for than there are.
    distinct: bool = False
    #: Of each draw, if they are not equally likely.
    chances: Array | None = None

    @property
    def rows(self) -> Array:
        return self.values.reshape(-1, self.values.shape[2])

    def draw(self, count: int, seed: int) -> Array:
        again = not self.distinct or count > len(self.rows)
        return np.random.default_rng(seed).choice(self.rows, count, replace=again, p=self.chances)


@dataclass(frozen=True)
class Margin:
    """One unknown's points, as `bounded` takes them, at rising normal scores."""

    scores: Array
    points: Array
    low: float
    high: float
    unit: float


@dataclass(frozen=True)
class GaussianCopula:
    #: A square root of the correlation matrix of the scores.
    root: Array
    margins: tuple[Margin, ...]

    def draw(self, count: int, seed: int) -> Array:
        normal = self.root @ np.random.default_rng(seed).standard_normal((len(self.margins), count))
        pairs = zip(normal, self.margins, strict=True)
        return np.column_stack(
            [bounded(np.interp(z, x.scores, x.points), x.low, x.high, x.unit) for z, x in pairs]
        )


Uncertainty = Sample | GaussianCopula
