"""The distributions that `estimate` may name, with one record for each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kermack.model.observation_laws import POSITIVE, REAL, Domain


@dataclass(frozen=True)
class Prior:
    arguments: Mapping[str, Domain]
    #: SciPy's distribution, from the module `scipy.stats`, which is slow to import, and the arguments.
    scipy: Callable[..., Any]
    #: Its least and greatest value, from the arguments.
    support: Callable[..., tuple[float, float]] = lambda *_: (0.0, math.inf)


PRIORS = {
    "uniform": Prior({"low": REAL, "high": REAL}, lambda s, a, b: s.uniform(a, b - a), lambda a, b: (a, b)),
    "loguniform": Prior(
        {"low": POSITIVE, "high": POSITIVE}, lambda s, a, b: s.loguniform(a, b), lambda a, b: (a, b)
    ),
    "normal": Prior(
        {"mean": REAL, "sd": POSITIVE}, lambda s, a, b: s.norm(a, b), lambda *_: (-math.inf, math.inf)
    ),
    "halfnormal": Prior({"sd": POSITIVE}, lambda s, sd: s.halfnorm(scale=sd)),
    "lognormal": Prior({"meanlog": REAL, "sdlog": POSITIVE}, lambda s, a, b: s.lognorm(b, scale=math.exp(a))),
    "exponential": Prior({"rate": POSITIVE}, lambda s, rate: s.expon(scale=1 / rate)),
    "gamma": Prior({"shape": POSITIVE, "rate": POSITIVE}, lambda s, a, b: s.gamma(a, scale=1 / b)),
    "beta": Prior({"a": POSITIVE, "b": POSITIVE}, lambda s, a, b: s.beta(a, b), lambda *_: (0.0, 1.0)),
}
