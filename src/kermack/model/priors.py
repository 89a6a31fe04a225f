"""The distributions that `estimate` and `target` may name, with one record for each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import ZERO, Expr, call, symbol
from kermack.model.expressions.special import (
    HALF_LOG_TWO_PI,
    exp,
    less,
    log,
    log1p,
    log_difference,
    log_gamma,
    log_gamma_ratio,
    log_normal_cdf,
    sqrt,
    stirling_error,
    where,
)
from kermack.model.observation_laws import POSITIVE, REAL, Domain

_Pair = tuple[Expr, Expr]


@dataclass(frozen=True)
class Prior:
    """Each function takes the law's arguments last."""

    arguments: Mapping[str, Domain]
    #: The log density at a value within the support.
    formula: Callable[..., Expr]
    #: A usual value and a usual distance from it: the mean and the standard deviation, or what serves so.
    bulk: Callable[..., _Pair]
    #: SciPy's distribution, from the module `scipy.stats`, which is slow to import.
    scipy: Callable[..., Any]
    #: The least and the greatest value.
    support: Callable[..., tuple[Any, Any]] = lambda *_: (0.0, math.inf)
    #: The logarithms of the chances below and above a value within the support, if they have formulas.
    tails: Callable[..., _Pair] | None = None
    heavy_tailed: bool = False

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        """-inf outside the support."""
        low, high = self.support(*arguments)
        value = self.formula(x, *arguments)
        for end, outside in ((low, "lt"), (high, "gt")):
            if isinstance(end, Expr) or math.isfinite(end):
                value = where(call(outside, x, end), -math.inf, value)
        return value

    def log_mass(self, low: Expr | None, high: Expr | None, *arguments: Expr) -> Expr:
        """Of the part between two values within the support. None stands for its end."""
        assert self.tails is not None
        first, last = (None if x is None else self.tails(x, *arguments) for x in (low, high))
        if first is None or last is None:
            return first[1] if first else last[0] if last else ZERO
        return where(less(*first), log_difference(last[0], first[0]), log_difference(first[1], last[1]))

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        """The mean and the variance, roughly."""
        values = {f"x{k}": x for k, x in enumerate(arguments)}
        centre, spread = evaluate_arrays(self.bulk(*map(symbol, values)), values)
        return centre, spread**2


def _normal(z: Expr) -> Expr:
    return -0.5 * z * z - HALF_LOG_TWO_PI


def _student(z: Expr, df: Expr) -> Expr:
    return log_gamma_ratio(df / 2, ZERO + 0.5) - HALF_LOG_TWO_PI - (df + 1) / 2 * log1p(z * z / df)


def _cauchy(z: Expr) -> Expr:
    return -log1p(z * z) - math.log(math.pi)


def _gamma(x: Expr, shape: Expr, rate: Expr) -> Expr:
    """Around the mean, so that a large shape keeps its digits."""
    ratio = x * rate / shape
    constant = log(rate) - 0.5 * log(shape) - HALF_LOG_TWO_PI - stirling_error(shape)
    return (shape - 1) * log(ratio) - shape * (ratio - 1) + constant


def _beta(x: Expr, a: Expr, b: Expr) -> Expr:
    return (a - 1) * log(x) + (b - 1) * log1p(-x) + log_gamma_ratio(b, a) + a * log(b) - log_gamma(a)


def _normal_tails(z: Expr) -> _Pair:
    return log_normal_cdf(z), log_normal_cdf(-z)


def _share_tails(share: Expr) -> _Pair:
    return log(share), log1p(-share)


def _upper_tail(logarithm: Expr) -> _Pair:
    return log_difference(ZERO, logarithm), logarithm


def _whole_line(*_: Any) -> tuple[float, float]:
    return -math.inf, math.inf


PRIORS = {
    "uniform": Prior(
        {"low": REAL, "high": REAL},
        lambda x, a, b: -log(b - a),
        lambda a, b: ((a + b) / 2, (b - a) / math.sqrt(12)),
        lambda s, a, b: s.uniform(a, b - a),
        lambda a, b: (a, b),
        lambda x, a, b: _share_tails((x - a) / (b - a)),
    ),
    "loguniform": Prior(
        {"low": POSITIVE, "high": POSITIVE},
        lambda x, a, b: -log(x) - log(log(b / a)),
        lambda a, b: (sqrt(a * b), (sqrt(a * b) - a) * sqrt(1 + log(b / a) * log(b / a) / 12)),
        lambda s, a, b: s.loguniform(a, b),
        lambda a, b: (a, b),
        lambda x, a, b: _share_tails(log(x / a) / log(b / a)),
    ),
    "normal": Prior(
        {"mean": REAL, "sd": POSITIVE},
        lambda x, mean, sd: _normal((x - mean) / sd) - log(sd),
        lambda mean, sd: (mean, sd),
        lambda s, mean, sd: s.norm(mean, sd),
        _whole_line,
        lambda x, mean, sd: _normal_tails((x - mean) / sd),
    ),
    "halfnormal": Prior(
        {"sd": POSITIVE},
        lambda x, sd: _normal(x / sd) - log(sd / 2),
        lambda sd: (0.8 * sd, 0.6 * sd),
        lambda s, sd: s.halfnorm(scale=sd),
        tails=lambda x, sd: _upper_tail(log_normal_cdf(-x / sd) + math.log(2)),
    ),
    "lognormal": Prior(
        {"meanlog": REAL, "sdlog": POSITIVE},
        lambda x, mean, sd: where(x, _normal((log(x) - mean) / sd) - log(sd) - log(x), -math.inf),
        lambda mean, sd: (exp(mean), exp(mean) * sd),
        lambda s, mean, sd: s.lognorm(sd, scale=math.e**mean),
        tails=lambda x, mean, sd: _normal_tails((log(x) - mean) / sd),
    ),
    "exponential": Prior(
        {"rate": POSITIVE},
        lambda x, rate: log(rate) - rate * x,
        lambda rate: (1 / rate, 1 / rate),
        lambda s, rate: s.expon(scale=1 / rate),
        tails=lambda x, rate: _upper_tail(-rate * x),
    ),
    "gamma": Prior(
        {"shape": POSITIVE, "rate": POSITIVE},
        _gamma,
        lambda shape, rate: (shape / rate, sqrt(shape) / rate),
        lambda s, shape, rate: s.gamma(shape, scale=1 / rate),
    ),
    "beta": Prior(
        {"a": POSITIVE, "b": POSITIVE},
        _beta,
        lambda a, b: (a / (a + b), sqrt(a * b / (a + b + 1)) / (a + b)),
        lambda s, a, b: s.beta(a, b),
        lambda *_: (0.0, 1.0),
    ),
    "cauchy": Prior(
        {"location": REAL, "scale": POSITIVE},
        lambda x, centre, scale: _cauchy((x - centre) / scale) - log(scale),
        lambda centre, scale: (centre, scale),
        lambda s, centre, scale: s.cauchy(centre, scale),
        _whole_line,
        lambda x, centre, scale: _share_tails(0.5 + call("atan", (x - centre) / scale) / math.pi),
        heavy_tailed=True,
    ),
    "halfcauchy": Prior(
        {"scale": POSITIVE},
        lambda x, scale: _cauchy(x / scale) - log(scale / 2),
        lambda scale: (scale, scale),
        lambda s, scale: s.halfcauchy(scale=scale),
        tails=lambda x, scale: _share_tails(call("atan", x / scale) * (2 / math.pi)),
    ),
    "student_t": Prior(
        {"df": POSITIVE, "location": REAL, "scale": POSITIVE},
        lambda x, df, centre, scale: _student((x - centre) / scale, df) - log(scale),
        lambda df, centre, scale: (centre, scale),
        lambda s, df, centre, scale: s.t(df, centre, scale),
        _whole_line,
        heavy_tailed=True,
    ),
}
