"""A mixture of t distributions, whose components can follow a curved ridge or sit on several modes."""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array

FREEDOM = 4.0
_ROUNDS = 12


def applied(matrix: Array, rows: Array) -> Array:
    """Unlike a product of two matrices, this rounds each row alike however many there are."""
    return np.asarray((matrix @ rows[..., None])[..., 0])


class Mixture(NamedTuple):
    """The first axis of each array is the component."""

    log_weights: Array
    centres: Array
    roots: Array
    whitenings: Array
    log_heights: Array

    def seen(self, points: Array) -> tuple[Array, Array]:
        """Over (point, component): the point in the component's own coordinates, and the logarithm of the
        component's part of the density, but for a constant."""
        own = applied(self.whitenings, points[:, None] - self.centres)
        return own, self.log_heights - (FREEDOM + points.shape[1]) / 2 * np.log(
            FREEDOM + (own * own).sum(axis=2)
        )


def fitted_mixture(points: Array, count: int, random: np.random.Generator) -> Mixture:
    """By expectation-maximisation of normal components, for points of about unit covariance."""
    size = points.shape[1]
    centres = points[random.choice(len(points), count, replace=False)]
    logs = -2 * ((points - centres[:, None]) ** 2).sum(axis=2)
    for _ in range(_ROUNDS):
        shares = np.exp(logs - logs.max(axis=0)) + 1e-12
        shares /= shares.sum(axis=0)
        totals = shares.sum(axis=1)
        centres = shares @ points / totals[:, None]
        offsets = points - centres[:, None]
        scatters = (offsets * shares[..., None]).swapaxes(1, 2) @ offsets
        # A few imagined points keep a component from shrinking onto a place where a chain stuck.
        usual, imagined = scatters.sum(axis=0) / len(points) + 1e-8 * np.eye(size), 2 * size + 2
        roots = np.linalg.cholesky((scatters + imagined * usual) / (totals + imagined)[:, None, None])
        whitenings, volumes = np.linalg.inv(roots), np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
        own = offsets @ whitenings.swapaxes(1, 2)
        logs = (np.log(totals) - volumes)[:, None] - np.einsum("kni,kni->kn", own, own) / 2
    # Outlying components get more than their share, as a chain sticks where it is seldom proposed.
    weights = np.log(totals + len(points) / (4 * count))
    return Mixture(weights, centres, roots, whitenings, weights - volumes)
