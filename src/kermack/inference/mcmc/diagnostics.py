"""Whether chains have converged: rank-normalised split R-hat, and bulk and tail effective sample sizes.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: an
improved R-hat for assessing convergence of MCMC".
"""

import functools
import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from kermack.arrays import Array


@functools.lru_cache(maxsize=2)
def _normal_scores(count: int) -> Array:
    """For the ranks 1, 1.5, 2 and so on up to `count`."""
    shares = (np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25)
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


def _normalised(halves: Array) -> Array:
    """Ties share their mean rank. Here and below, draws are over (quantity, chain, draw)."""
    rows = halves.reshape(len(halves), -1)
    count, order = rows.shape[1], rows.argsort(axis=1)
    order = (order + count * np.arange(len(rows))[:, None]).ravel()
    ordered, fresh = rows.ravel()[order], np.ones(rows.size + 1, dtype=bool)
    fresh[1:-1] = ordered[1:] != ordered[:-1]
    fresh[::count] = True
    edges, scores = np.flatnonzero(fresh), np.empty(rows.size)
    lengths = np.diff(edges)
    scores[order] = np.repeat(_normal_scores(count)[2 * (edges[:-1] % count) + lengths - 1], lengths)
    return scores.reshape(halves.shape)


def _halves(chains: Array) -> Array:
    """From (chain, draw, quantity)."""
    half = chains.shape[1] // 2
    return np.ascontiguousarray(np.moveaxis(np.vstack([chains[:, :half], chains[:, -half:]]), 2, 0))


def _r_hats(halves: Array, scores: Array) -> Array:
    values, length = [], halves.shape[2]
    for each in (scores, _normalised(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))):
        within, between = each.var(axis=2, ddof=1).mean(axis=1), each.mean(axis=2).var(axis=1, ddof=1)
        ratios = np.divide(between, within, out=np.full(len(each), np.inf), where=within > 1e-20)
        values.append(np.sqrt((length - 1) / length + ratios))
    return np.asarray(np.maximum(*values))


def _sizes(scores: Array) -> Array:
    """Autocorrelations are summed in pairs while these are positive and falling (Geyer's rule)."""
    means, length, total = scores.mean(axis=2), scores.shape[2], scores[0].size
    padded = 1 << (2 * length - 1).bit_length()
    spectra = np.fft.rfft(scores - means[..., None], padded)
    covariances = np.fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1))[:, :length] / length
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlations = 1 - (covariances[:, :1] * length / max(length - 1, 1) - covariances) / pooled.clip(1e-20)
    correlations[:, 0] = 1
    pairs = correlations[:, : length // 2 * 2].reshape(len(scores), -1, 2).sum(axis=2)
    times = 2 * np.minimum.accumulate(pairs.clip(0), axis=1).sum(axis=1) - 1
    return np.where(pooled[:, 0] > 1e-20, total / times.clip(1 / math.log10(total)), 1.0)


def _pieces(chains: Array) -> Iterator[Array]:
    """A few quantities at a time, which fit in the processor's cache."""
    step = max(1, 50_000 // chains[..., 0].size)
    return (_halves(chains[..., k : k + step]) for k in range(0, chains.shape[2], step))


def convergence(chains: Array) -> tuple[Array, Array]:
    """Each quantity's R-hat and bulk effective sample size, for draws over (chain, draw, quantity)."""
    r_hats, sizes = [], []
    for halves in _pieces(chains):
        scores = _normalised(halves)
        r_hats.append(_r_hats(halves, scores))
        sizes.append(_sizes(scores))
    return np.concatenate(r_hats), np.concatenate(sizes)


def tail_sizes(chains: Array) -> Array:
    """Each quantity's lesser effective sample size for its 5% and 95% quantiles, for draws over (chain, draw,
    quantity)."""
    sizes = []
    for halves in _pieces(chains):
        ends = np.quantile(halves, [0.05, 0.95], axis=(1, 2), keepdims=True, method="lower")
        sizes.append(np.minimum(_sizes(1.0 * (halves <= ends[0])), _sizes(1.0 * (halves < ends[1]))))
    return np.concatenate(sizes)


def r_hat(chains: Array) -> float:
    """For draws over (chain, draw): the larger of the values for the centre and for the spread."""
    halves = _halves(chains[..., None])
    return float(_r_hats(halves, _normalised(halves))[0])


def effective_size(chains: Array) -> float:
    """The bulk effective sample size of draws over (chain, draw)."""
    return float(_sizes(_normalised(_halves(chains[..., None])))[0])
