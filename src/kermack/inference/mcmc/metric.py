"""The metric of Hamiltonian Monte Carlo: a diagonal, and a correction of low rank.

It is the covariance that brings the posterior nearest to a standard normal in Fisher divergence. That uses
the gradients as well as the draws, and is exact for a normal posterior once the draws outnumber the unknowns.
"""

from typing import NamedTuple, Self

import numpy as np

from kermack.arrays import Array

#: A direction whose variance is within this factor of 1 is not worth its cost in each step.
_NEGLIGIBLE = 1.3
#: Weights of the diagonal metric, in draws, from which held-out draws choose.
_PRIORS = (30.0, 1.0, 1e-4)


class Metric(NamedTuple):
    """Its root is diag(scales) (I + directions diag(stretches - 1) directions')."""

    scales: Array
    #: Orthonormal columns, and the standard deviation along each.
    directions: Array
    stretches: Array

    @classmethod
    def diagonal(cls, scales: Array) -> Self:
        return cls(scales, np.empty((len(scales), 0)), np.empty(0))

    def _stretched(self, rows: Array, power: int) -> Array:
        return rows + (rows @ self.directions * (self.stretches**power - 1)) @ self.directions.T

    def force(self, gradients: Array) -> float:
        """The mean square of the gradients, in the coordinates in which this metric is the identity."""
        return float((self._stretched(gradients * self.scales, 1) ** 2).mean())

    def divergence(self, points: Array, gradients: Array) -> float:
        """The part of the Fisher divergence that depends on the metric, for centred draws."""
        return self.force(gradients) + float((self._stretched(points / self.scales, -1) ** 2).mean())

    def factors(self) -> tuple[Array, Array]:
        """Two matrices whose product is the correction. If it is quicker whole, the first is empty."""
        expansion = (self.directions * (self.stretches - 1)).T
        if 2 * len(self.stretches) < len(self.scales):
            return self.directions, expansion
        return self.directions[:, :0], self.directions @ expansion


def _corrected(scales: Array, points: Array, gradients: Array, priors: tuple[float, ...]) -> list[Metric]:
    """Solves S cov(gradients) S = cov(points), within the span of both, for each weight of the identity."""
    x, g = (points - points.mean(axis=0)) / scales, (gradients - gradients.mean(axis=0)) * scales
    span = np.linalg.qr(np.vstack([x, g]).T)[0] if 2 * len(x) < len(scales) else np.eye(len(scales))
    g = g @ span
    squares, axes = np.linalg.eigh(g.T @ g)
    span, found = span @ axes, []
    x = x @ span
    for prior in priors:
        root = np.sqrt(squares.clip(0) + prior)
        values, vectors = np.linalg.eigh(root[:, None] * (x.T @ x + prior * np.eye(len(root))) * root)
        half = vectors * values.clip(prior**2) ** 0.25 / root[:, None]
        variances, vectors = np.linalg.eigh(half @ half.T)
        kept = (variances > _NEGLIGIBLE) | (variances < 1 / _NEGLIGIBLE)
        found.append(Metric(scales, span @ vectors[:, kept], np.sqrt(variances[kept].clip(1e-12))))
    return found


def adapted(points: Array, gradients: Array, earlier: Metric) -> Metric:
    """From one chain's draws, over (draw, unknown). It leaves the identity only as far as they justify."""
    x, g = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    if (np.diff(points, axis=0) != 0).any(axis=1).sum() < 4:
        return earlier
    with np.errstate(all="ignore"):
        logs = np.log(x.var(axis=0) / g.var(axis=0)) / 4
    # A gradient that never changed says nothing of the scale.
    logs = np.where(np.isfinite(logs) & (np.ptp(gradients, axis=0) > 0), logs, np.log(earlier.scales))
    scales = np.exp(logs**3 / (logs**2 + 0.25 / len(x)))
    plain, cut = Metric.diagonal(scales), 2 * len(x) // 3
    least, best = plain.divergence(x[cut:], g[cut:]), None
    for prior, metric in zip(_PRIORS, _corrected(scales, x[:cut], g[:cut], _PRIORS), strict=True):
        if (divergence := metric.divergence(x[cut:], g[cut:])) < 0.995 * least:
            least, best = divergence, prior
    return plain if best is None else _corrected(scales, x, g, (best,))[0]
