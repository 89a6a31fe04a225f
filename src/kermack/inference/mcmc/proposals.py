"""Proposals that need no gradient, fitted to the draws of all the chains.

One kind is the difference of two remembered points: ter Braak and Vrugt (2008), "Differential evolution
Markov chain with snooker updater and fewer chains". The other is an autoregressive step that leaves a t
distribution unchanged, and at its longest forgets the direction that it came from: Grumitt, Karamanis and
Seljak (2024), "Sequential Kalman tuning of the t-preconditioned Crank-Nicolson algorithm". Where one t
distribution fits poorly, such steps are also made in the components of a mixture.
"""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.inference.mcmc.mixture import FREEDOM, Mixture, fitted_mixture

_FOLDS = 8
_REMEMBERED = 2000
_MOST_COMPONENTS = 10
#: Where a step is made: in the one t distribution, in the point's own component, or from that to any other.
WHOLE, WITHIN, ACROSS = range(3)


class Moves(NamedTuple):
    """Over the kinds of move. A kind has either an innovation or a jump."""

    #: The share of the t distribution's width that is drawn anew, and its degrees of freedom.
    innovation: Array
    freedom: Array
    #: The multiple of a difference.
    jump: Array
    #: The chance that each keeps, however poorly it does.
    least: Array
    frame: Array


def moves(size: int) -> Moves:
    """Heavy tails are safe, and light ones are accepted more often. Short jumps follow a curved ridge, and
    whole differences leap between modes."""
    root = size**0.5
    rows = [(1, 3, 0, 0.06), (1, 10 + 4 * size, 0, 0.02), *((x, 5, 0, 0.02) for x in (0.7, 0.4, 0.15))]
    rows += [(0, 5, 1.7 / root, 0.08), (0, 5, 0.5 / root, 0.06), (0, 5, 0.1 / root, 0.02), (0, 5, 1, 0.03)]
    local = [(1, FREEDOM, 0, 0.05, ACROSS), (0.4, FREEDOM, 0, 0.03, ACROSS), (0.8, FREEDOM, 0, 0.08, WITHIN)]
    return Moves(*np.array([*((*x, WHOLE) for x in rows), *local], dtype=float).T)


class Proposals(NamedTuple):
    #: A point is centre + root @ u, where u is roughly standard normal.
    centre: Array
    root: Array
    whitening: Array
    #: Remembered values of u, and the chance of each kind of move.
    memory: Array
    chances: Array
    mixture: Mixture | None = None


def _shrunk(mean: Array, parts: Array, whitening: Array) -> Array:
    """A mean, moved towards 0 by James and Stein's rule, from the scatter of the means of its parts. Far from
    0 it is left as it is, so a posterior may lie anywhere."""
    if len(parts) < 2:
        return mean
    noise, distance = (parts @ whitening.T).var(axis=0, ddof=1).sum() / len(parts), whitening @ mean
    return mean * float(1 - noise / max(distance @ distance, noise, 1e-300))


def first_proposals(starts: Array, random: np.random.Generator) -> Proposals:
    size = starts.shape[1]
    unit, used = np.eye(size), moves(size).frame == WHOLE
    centre = _shrunk(starts.mean(axis=0), starts, unit)
    return Proposals(centre, unit, unit, random.standard_normal((500, size)), used / used.sum())


def _covariance(centred: Array) -> Array:
    """Variances along the principal axes are measured on draws that had no part in finding the axes. That
    undoes the spread which chance gives to eigenvalues. They then go towards 1 as far as their error
    allows."""
    folds = [(x.T @ x, len(x)) for x in np.array_split(centred, min(_FOLDS, len(centred)))]
    whole, held_out = centred.T @ centred, []
    for scatter, count in folds:
        axes = np.linalg.eigh(whole - scatter)[1]
        held_out.append((axes * (scatter @ axes)).sum(axis=0) / count)
    variances, axes = np.mean(held_out, axis=0).clip(1e-100), np.linalg.eigh(whole)[1]
    logs, errors = np.log(variances), (np.var(held_out, axis=0) / len(folds) / variances**2).clip(1e-12, 0.1)
    return np.asarray((axes * np.exp(logs**3 / (logs**2 + errors))) @ axes.T)


def fitted(draws: Array, gains: Array, earlier: Proposals, random: np.random.Generator) -> Proposals:
    """From draws over (chain, draw, unknown), and each kind of move's mean squared change of a coordinate."""
    size = draws.shape[2]
    rows, changes = draws.reshape(-1, size), (np.diff(draws, axis=1) != 0).any(axis=2).sum()
    mean = rows.mean(axis=0)
    # Chains that hardly moved span too few directions, so the earlier covariance keeps a share.
    share = min(0.3, (size / (size + changes)) ** 2 * 10)
    covariance = (1 - share) * _covariance(rows - mean) + share * earlier.root @ earlier.root.T
    root = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))
    whitening = np.linalg.inv(root)
    centre = _shrunk(mean, draws.mean(axis=1), whitening)
    memory = (rows[random.permutation(len(rows))[:_REMEMBERED]] - centre) @ whitening.T
    table, mixture = moves(size), None
    count = min(_MOST_COMPONENTS, min(changes, len(memory)) // (size * (size + 10)))
    # Between independent draws, the gain would be 2.
    if count > 1 and gains[table.frame == WHOLE].max() < 1:
        mixture = fitted_mixture(memory, count, random)
    used = (table.frame == WHOLE) | (mixture is not None)
    least, merits = used * table.least, used * ((gains / max(gains[used].max(), 1e-300)) ** 3 + 1e-9)
    chances = least + (1 - least.sum()) * merits / merits.sum()
    return Proposals(centre, root, whitening, memory, chances, mixture)
