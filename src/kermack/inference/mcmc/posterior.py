"""A fit whose estimates are the medians and the central intervals of Markov chains."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import listing
from kermack.inference.bayes.summary import Summary
from kermack.inference.data.observed import Observed
from kermack.inference.mcmc.chains import Chains
from kermack.inference.mcmc.diagnostics import convergence
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.result import Estimate
from kermack.model.model import Model

if TYPE_CHECKING:
    import xarray as xr

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
#: With a larger share of divergent draws, the chains cannot be taken to have covered the posterior.
_MOST_DIVERGENT = 0.01


class Posterior(Summary):
    method = "mcmc"

    def __init__(
        self, declared: Model, observed: Observed, unknowns: Coordinates, chains: Chains, level: float
    ) -> None:
        super().__init__(declared, unknowns.model, observed, unknowns.values(chains.points), level)
        self._stats, nuts = chains.stats, "tree_depth" in chains.stats
        self.sampler = "nuts" if nuts else "differential evolution"
        self.divergences = int(np.sum(chains.stats.get("diverging", 0)))
        count, length = chains.points.shape[:2]
        how = "by NUTS" if nuts else f"without gradients; {chains.acceptance:.0%} of proposals were accepted"
        self.notes += [
            f"{count} chains of {length:,} draws, after {chains.warmup:,} of warm-up, {how}.",
            *chains.notes,
        ]
        judged = {
            x: self._mixing[x] for x in (*self.estimates, *unknowns.names) if not x.startswith("stick(")
        }
        unmixed = [
            name for name, (r_hat, size) in judged.items() if r_hat > LARGEST_R_HAT or size < FEWEST_EFFECTIVE
        ]
        self.converged = not unmixed and self.divergences <= _MOST_DIVERGENT * count * length
        r_hats, sizes = zip(*judged.values(), strict=True)
        doubt = (
            f"the chains have not converged for {listing(unmixed)}: R-hat reaches {max(r_hats):.3f} "
            f"(it should be under {LARGEST_R_HAT}), and the least effective sample size is {min(sizes):.0f} "
            f"(it should be over {FEWEST_EFFECTIVE}). Take more draws, or narrow the priors."
        )
        self.warnings[:0] = [*([doubt] if unmixed else []), *chains.warnings]

    def _diagnosed(self, found: dict[str, Estimate]) -> dict[str, Estimate]:
        with np.errstate(invalid="ignore"):
            r_hats, sizes = convergence(np.stack(list(self._draws.values()), axis=2))
        self._mixing = dict(zip(self._draws, zip(r_hats.tolist(), sizes.tolist(), strict=True), strict=True))
        return found | {name: replace(found[name], r_hat=x, ess=y) for name, (x, y) in self._mixing.items()}

    @property
    def sample_stats(self) -> "xr.Dataset":
        return self._dataset({"diverging": np.zeros(self._values.shape[:2], dtype=bool), **self._stats})
