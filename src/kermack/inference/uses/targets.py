"""Each target beside what the fit gives for it."""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, warn
from kermack.inference.uses.alternatives import Drawable, sound_draws
from kermack.inference.uses.pointwise import predicted
from kermack.model.priors import PRIORS

_DRAWS = 400


class Matched(NamedTuple):
    name: str
    #: None for a constant.
    time: float | None
    #: The lower end, the median and the upper end: of the target's law, and of its formula under the fit.
    stated: Array
    fitted: Array


def matched_targets(fit: Drawable, level: float) -> list[Matched]:
    """A law that depends on the unknowns is taken at the medians of its arguments. Under "pmcmc" the
    unknowns do not settle a formula, and there are none."""
    if not (targets := fit.observed.targets) or fit.simulator:
        return []
    from scipy import stats

    found = predicted(fit, fit._value_sets(fit.model, fit.observed.last, _DRAWS, 0), targets)
    try:
        kept, matched = sound_draws(_DRAWS, found.failures, found.warnings), []
    except KermackError as error:
        warn(f"the targets are not shown against the fit: {error}")
        return []
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    for series, (value, *arguments) in zip(targets, found.arguments, strict=True):
        target = fit.model.structure.targets[series.name]
        law = PRIORS[target.law.name.removeprefix("target ")].scipy(
            stats, *(np.median(x[kept]) for x in arguments)
        )
        time = float(series.times[0]) if target.time else None
        matched.append(Matched(series.name, time, law.ppf(shares), np.quantile(value[kept], shares)))
    return matched
