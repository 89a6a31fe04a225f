"""The mode of a posterior, with intervals from the normal distribution that has its curvature."""

import numpy as np

from kermack.errors import listing
from kermack.inference.bayes.density import Density
from kermack.inference.bayes.modes import Peak, climb
from kermack.inference.bayes.summary import Summary
from kermack.inference.bayes.transport import inverse_root
from kermack.inference.data.observed import Observed
from kermack.model.model import Model

_DRAWS, _TRIED = 20_000, 2500
#: The fall of a normal log density at its 3% and 97% quantiles.
_TAIL_FALL = 1.77
#: There, the density should have fallen as a normal one does, within this factor in the
#: number of standard deviations.
_OFF = 1.5


class Laplace(Summary):
    """The estimates maximise the density of the values themselves. The normal approximation is made on the
    unbounded scales, where a mode cannot rest on a bound."""

    method = "map"

    def __init__(self, declared: Model, observed: Observed, peak: Peak, level: float) -> None:
        density, unknowns = peak.density, peak.density.posterior.unknowns
        # In opposite pairs and with exactly unit covariance, so that little is left to chance.
        half = np.random.default_rng(0).standard_normal((max(_DRAWS // 2, 4 * len(unknowns)), len(unknowns)))
        half = half @ inverse_root(half.T @ half / len(half), 0.0)
        z = np.vstack([half, -half])
        mode, _ = climb(Density(density.posterior, peak.transport, jacobian=False), 30.0)
        super().__init__(
            declared, unknowns.model, observed, density.values(z)[None], level, density.values(mode)
        )
        self.converged = peak.converged
        self.notes.append("The intervals are those of a normal approximation (Laplace's) to the posterior.")
        if scales := [unknowns.names[k] for k in unknowns.hierarchy.scales]:
            self.notes.append(
                f"The estimate of {listing(scales)} is the mode of its logarithm, with the unknowns whose "
                f"spread it sets integrated out. A joint mode would have no spread at all."
            )
        if noise := [unknowns.names[k] for k in unknowns.hierarchy.noise]:
            self.notes.append(f"For the estimate of {listing(noise)}, the random effects are integrated out.")
        # How much lower the density is than a normal one: at each unknown's tails, and at its middle.
        tried = z[:: len(z) // _TRIED]
        lower = -(density(tried) + (tried**2).sum(axis=1) / 2).clip(-1e30)
        ranked, count = lower[density.values(tried).argsort(axis=0)], len(tried)
        first, middle, last = (
            np.median(ranked[int(a * count) : int(b * count)], axis=0)
            for a, b in ((0.01, 0.05), (0.4, 0.6), (0.95, 0.99))
        )
        # Less twice the error of those medians, which the other unknowns bring.
        gaps, error = (
            np.array([first, last]) - middle,
            np.subtract(*np.quantile(lower, [0.75, 0.25])) / np.sqrt(0.04 * count),
        )
        off = np.sqrt((1 + (gaps - gaps.clip(-2 * error, 2 * error)) / _TAIL_FALL).clip(1e-12))
        names = np.array(unknowns.names)[((off > _OFF) | (off < 1 / _OFF)).any(axis=0)]
        if rough := [x for x in names.tolist() if x in self.estimates]:
            self.warnings.append(
                f"the posterior of {listing(rough)} is far from normal, so Laplace's intervals are rough. "
                f"For exact ones, use method 'mcmc'."
            )
        if not self.converged:
            self.warnings.append("the search had not converged, so the estimates may not be the mode")

    @property
    def posterior(self) -> None:
        return None
