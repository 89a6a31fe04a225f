"""Whether chains have converged: rank-normalised split R-hat and bulk effective sample size.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: an
improved R-hat for assessing convergence of MCMC".
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError

if TYPE_CHECKING:
    import xarray as xr


def _normalised(chains: Array) -> Array:
    from scipy import special, stats

    ranks = stats.rankdata(chains).reshape(chains.shape)
    return np.asarray(special.ndtri((ranks - 0.375) / (chains.size + 0.25)))


def _halves(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def r_hat(chains: Array) -> float:
    """For draws over (chain, draw): the larger of the values for the centre and for the spread."""
    halves, values = _halves(chains), []
    for scores in map(_normalised, (halves, abs(halves - np.median(halves)))):
        within, length = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
        values.append(
            math.sqrt((length - 1) / length + scores.mean(axis=1).var(ddof=1) / within)
            if within > 1e-20
            else math.inf
        )
    return max(values)


def effective_size(chains: Array) -> float:
    """Autocorrelations are summed in pairs while these are positive and falling (Geyer's rule)."""
    scores = _normalised(_halves(chains))
    length, centred = scores.shape[1], scores - scores.mean(axis=1, keepdims=True)
    covariances = np.fft.irfft(abs(np.fft.rfft(centred, 2 * length)) ** 2)[:, :length].mean(axis=0) / length
    pooled = covariances[0] + scores.mean(axis=1).var(ddof=1)
    if not pooled > 1e-20:
        return 1.0
    correlations = np.append(1.0, 1 - (covariances[0] * length / (length - 1) - covariances[1:]) / pooled)
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = np.minimum.accumulate(pairs[: np.argmax(np.append(pairs, -1) <= 0)])
    return float(scores.size / max(2 * kept.sum() - 1, 1 / math.log10(scores.size)))


def to_arviz(posterior: "xr.Dataset") -> Any:
    try:
        import arviz
    except ImportError:
        raise KermackError('ArviZ is not installed. Install it with: pip install "kermack[arviz]"') from None
    import xarray as xr

    # From version 1, ArviZ works on xarray's own trees.
    return (
        arviz.InferenceData(posterior=posterior)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict({"posterior": posterior})
    )
