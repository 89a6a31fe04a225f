"""Markov chain Monte Carlo in many chains at once.

During the warm-up, proposals are fitted to all the chains. After it they are fixed, so the chains are
independent and each is an exact Metropolis-Hastings chain. A proposal is the difference of two remembered
points, or a fresh point from a wide t distribution. See ter Braak and Vrugt (2008), "Differential evolution
Markov chain with snooker updater and fewer chains".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.parameters import EstimatedParameters
from kermack.simulation.runtime.progress import ProgressBar

#: The degrees of freedom of that t distribution, whose tails must be heavier than the posterior's.
_FREEDOM = 5.0


class Chains(NamedTuple):
    #: Over (chain, draw, unknown), and the log density over (chain, draw).
    points: Array
    densities: Array
    acceptance: float


class _Proposals:
    def __init__(self, memory: Array) -> None:
        self.memory, self._centre, size = memory, memory.mean(axis=0), memory.shape[1]
        covariance = np.atleast_2d(np.cov(memory.T))
        self._root = np.linalg.cholesky(covariance + (1e-12 * np.diag(covariance) + 1e-24) * np.eye(size))
        self._whitening = np.linalg.inv(self._root)

    def _log_density(self, points: Array) -> Array:
        distances = (((points - self._centre) @ self._whitening.T) ** 2).sum(axis=1)
        return np.asarray(-(_FREEDOM + points.shape[1]) / 2 * np.log1p(distances / _FREEDOM))

    def __call__(self, points: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """New points, and the logarithm of Hastings's ratio."""
        count, size = points.shape
        normal = random.standard_normal((count, size)) @ self._root.T
        fresh = self._centre + normal / np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        one, other = self.memory[random.integers(len(self.memory), size=(2, count))]
        # Short steps follow a curved ridge, and whole differences leap between modes.
        lengths = random.choice(
            [1.7 / np.sqrt(size), 0.5 / np.sqrt(size), 0.1 / np.sqrt(size), 1.0],
            (count, 1),
            p=[0.55, 0.25, 0.1, 0.1],
        )
        anew = np.less(random.random(count), 0.4)
        moved = np.where(anew[:, None], fresh, points + lengths * (one - other + 0.01 * normal))
        return moved, np.where(anew, self._log_density(points) - self._log_density(fresh), 0.0)


def sample(
    log_density: Callable[[Array], Array],
    anchors: Array,
    information: Array,
    unknowns: EstimatedParameters,
    chains: int,
    warmup: int,
    draws: int,
    random: np.random.Generator,
    progress: bool | None = False,
) -> Chains:
    """Chains start around the `anchors`, twice as widely as the `information` suggests. The density may be a
    noisy but unbiased estimate: each point keeps the value that it was accepted with."""
    low, high, size = unknowns.lowest, unknowns.highest, len(unknowns)

    def density(points: Array) -> Array:
        values, inside = np.full(len(points), -np.inf), ((points > low) & (points < high)).all(axis=1)
        if inside.any():
            values[inside] = np.nan_to_num(log_density(points[inside]), nan=-np.inf, neginf=-np.inf)
        return values

    root = np.linalg.cholesky(
        np.linalg.inv(information + (1e-12 * np.diag(information) + 1.0) * np.eye(size))
    )
    points, values = np.empty((chains, size)), np.full(chains, -np.inf)
    for shrink in 2 * 0.7 ** np.arange(60):
        lost = np.flatnonzero(~np.isfinite(values))
        if lost.size:
            points[lost] = (
                anchors[lost % len(anchors)] + shrink * random.standard_normal((len(lost), size)) @ root.T
            )
            points[lost] = np.where(
                points[lost] < low,
                2 * low - points[lost],
                np.where(points[lost] > high, 2 * high - points[lost], points[lost]),
            )
            values[lost] = density(points[lost])
    if not np.isfinite(values).all():
        raise KermackError(
            "no chain could be started: the data are impossible all around the best values found"
        )
    proposals = _Proposals(anchors[0] + random.standard_normal((50 * size, size)) @ root.T)
    path, densities, accepted = (
        np.empty((warmup + draws, chains, size)),
        np.empty((warmup + draws, chains)),
        0,
    )
    with ProgressBar("Sampling", progress) as bar:
        for step in range(warmup + draws):
            moved, ratios = proposals(points, random)
            found = density(moved)
            taken = np.log(random.random(chains)) < found - values + ratios
            points[taken], values[taken] = moved[taken], found[taken]
            path[step], densities[step], accepted = (
                points,
                values,
                accepted + taken.sum() if step >= warmup else 0,
            )
            if step < warmup and (step + 1) % max(25, warmup // 12) == 0:
                # A chain that is far below the rest has fallen behind, and is no second mode.
                behind = values < values.max() - 15 - 2 * size
                if step < 0.7 * warmup and behind.any():
                    leaders = random.choice(np.flatnonzero(~behind), behind.sum())
                    points[behind], values[behind] = points[leaders], values[leaders]
                recent = path[step // 2 : step + 1, ~behind].reshape(-1, size)
                proposals = _Proposals(
                    np.vstack([recent, proposals.memory[: len(recent) // 20]])
                    if step < 0.5 * warmup
                    else recent
                )
            if bar.due:
                bar.update(step / (warmup + draws))
    return Chains(path[warmup:].swapaxes(0, 1), densities[warmup:].T, accepted / (chains * draws))
