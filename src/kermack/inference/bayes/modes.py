"""The distinct modes of a posterior, each with its curvature and its approximate mass.

See Tierney and Kadane (1986), "Accurate approximations for posterior moments and marginal densities".
"""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.inference.bayes.density import Density, LogPosterior
from kermack.inference.bayes.transport import Transport, inverse_root
from kermack.inference.mle.fisher_scoring import Maxima

#: A maximum this far below the best is not looked at, nor is a mode with less than this mass reported.
_FAR_BELOW, _LEAST_MASS = 30.0, 1e-3
#: The map of a hierarchy is fitted again at most this often, as its scales move.
_MOST_MAPS = 30
#: Without gradients, a Hessian by differences is taken for at most this many unknowns.
_MOST_DIFFERENCED = 12
#: No direction is taken to be wider than this many times what the information suggests.
_WIDEST = 30.0


class Peak(NamedTuple):
    """Its density is about standard normal."""

    density: Density
    transport: Transport
    point: Array
    log_mass: float
    converged: bool


def climb(density: Density, reach: float) -> tuple[Array, bool]:
    """The highest z within this reach of 0 in each coordinate, and whether the search came to rest."""
    from scipy import optimize

    size = len(density.posterior.unknowns)
    top = float(density(np.zeros((1, size)))[0])

    def falling(z: Array) -> tuple[float, Array]:
        (value,), (gradient,) = density.with_gradient(z[None])
        sound = np.isfinite(value + gradient.sum())
        return (float(top - value), -gradient) if sound else (10 * (1 + float(z @ z)), 20 * z)

    found = optimize.minimize(
        falling, np.zeros(size), jac=True, method="L-BFGS-B", bounds=[(-reach, reach)] * size,
        options={"gtol": 1e-4, "ftol": 1e-10, "maxiter": 300, "maxcor": 30},
    )  # fmt: skip
    return found.x, bool(abs(found.jac).max() < 0.1)


def _peak(posterior: LogPosterior, point: Array, converged: bool) -> Peak:
    unknowns = posterior.unknowns
    for _ in range(_MOST_MAPS):
        transport = Transport.at(unknowns, point, posterior.information)
        if converged and not unknowns.hierarchy.groups:
            break
        density = Density(posterior, transport)
        z, at_rest = climb(density, 15.0)
        point, transport = density.points(z), transport.moved(z)
        if converged := at_rest and abs(z).max() < 0.5:
            break
    if posterior.exact or len(unknowns) <= _MOST_DIFFERENCED:
        root = inverse_root(Density(posterior, transport).curvature(), _WIDEST**-2)
        transport = transport.moved(np.zeros(len(point)), root)
    density = Density(posterior, transport)
    height = float(density(np.zeros((1, len(point))))[0])
    return Peak(density, transport, point, height + transport.log_volume, converged)


def _same(peak: Peak, point: Array) -> bool:
    """Whether no valley lies on the straight way to a point."""
    heights = peak.density(np.linspace(0, 1, 16)[:, None] * peak.transport.inverse(point[None]))
    return bool(heights.min() > min(heights[0], heights[-1]) - 0.5)


def peaks(posterior: LogPosterior, maxima: Maxima) -> tuple[list[Peak], Array]:
    """Those of some mass, the greatest first; and their shares of it."""
    found: list[Peak] = []
    tried: list[int] = []
    for k in np.argsort(-maxima.values).tolist():
        gaps = maxima.points[tried] - maxima.points[k]
        if tried and (
            not maxima.converged[k]
            or maxima.values[k] < maxima.values[tried[0]] - _FAR_BELOW
            or ((gaps @ maxima.information[k] * gaps).sum(axis=1) < 1).any()
        ):
            continue
        tried.append(k)
        peak = _peak(posterior, maxima.points[k], bool(maxima.converged[k]))
        if not found or (np.isfinite(peak.log_mass) and not any(_same(x, peak.point) for x in found)):
            found.append(peak)
    found.sort(key=lambda x: -x.log_mass)
    masses = np.exp([x.log_mass - found[0].log_mass for x in found])
    kept = masses >= _LEAST_MASS * masses.sum()
    return found[: kept.sum()], masses[kept] / masses[kept].sum()
