"""The distributions that `observe` may name. Each is one class here, and nothing else lists them.

A log density is a formula, so that the deterministic likelihood and the particle filter compile the same one.
Counts need not be whole: factorials are continued by the gamma function. They are written as in Loader
(2000), "Fast and accurate computation of binomial probabilities", so that counts of a billion keep their
digits.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.model.expressions.expression import Expr, call
from kermack.model.expressions.special import (
    HALF_LOG_TWO_PI,
    less,
    log,
    log1p,
    log_factorial,
    log_gamma_ratio,
    stirling_error,
    where,
)

#: The least and the greatest value of an argument.
Domain = tuple[float, float]
REAL, PROBABILITY = (-sys.float_info.max, sys.float_info.max), (0.0, 1.0)
NON_NEGATIVE, POSITIVE = (0.0, sys.float_info.max), (sys.float_info.min, sys.float_info.max)


class ObservationLaw(ABC):
    """Methods take the arguments in the order of `arguments`."""

    #: Its name in the language, and those of its arguments.
    name: ClassVar[str]
    arguments: ClassVar[Mapping[str, Domain]]
    #: Whether it gives counts, which cannot be negative.
    counts: ClassVar[bool] = True
    #: Whether the variance can be set apart from the mean.
    free_variance: ClassVar[bool] = True

    @abstractmethod
    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        """For arguments within their domains. In a formula, 0 * log(0) is 0."""

    @abstractmethod
    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        """The mean and the variance."""

    @abstractmethod
    def sample(self, random: np.random.Generator, *arguments: Array) -> Array: ...

    def information(self, *arguments: Array) -> list[tuple[Array, Array]]:
        """Functions of the arguments in which Fisher's information is about diagonal, each with its entry.

        It only guides the optimiser, so that of a normal distribution with the same moments will do.
        """
        mean, variance = self.moments(*arguments)
        location = mean, 1 / np.maximum(variance, 1e-8 if self.counts else 0.0)
        return [location, (np.log(variance), np.full_like(mean, 0.5))] if self.free_variance else [location]

    def defined(self, *arguments: Array) -> NDArray[np.bool_]:
        """Where the arguments give a distribution."""
        pairs = zip(arguments, self.arguments.values(), strict=True)
        return np.asarray(np.all([(x >= low) & (x <= high) for x, (low, high) in pairs], axis=0))

    def checked_log_density(self, y: Expr, *arguments: Expr) -> Expr:
        """NaN where the arguments give no distribution."""
        value = self.log_density(y, *arguments)
        for x, (low, high) in zip(arguments, self.arguments.values(), strict=True):
            value = where(call("and", call("ge", x, low), call("le", x, high)), value, math.nan)
        return value


class Poisson(ObservationLaw):
    name, arguments, free_variance = "poisson", {"mean": NON_NEGATIVE}, False

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        (mean,) = arguments
        gap = (mean - y) / y
        logarithm = where(less(call("abs", gap), 0.5), log1p(gap), log(mean / y))
        return where(y, y * (logarithm - gap) - 0.5 * log(y) - HALF_LOG_TWO_PI - stirling_error(y), -mean)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        return arguments[0], arguments[0]

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        (mean,) = arguments
        return np.where(mean < 1e15, random.poisson(np.minimum(mean, 1e15)), mean)  # NumPy refuses far more


class NegativeBinomial(ObservationLaw):
    name, arguments = "negative_binomial", {"mean": NON_NEGATIVE, "size": POSITIVE}

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        mean, size = arguments
        return log_gamma_ratio(size, y) - log_factorial(y) + y * log(mean) - (y + size) * log1p(mean / size)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        mean, size = arguments
        return mean, mean + mean * mean / size

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        mean, size = np.broadcast_arrays(*arguments)
        return Poisson().sample(random, mean * random.gamma(size, 1 / size))

    def information(self, *arguments: Array) -> list[tuple[Array, Array]]:
        mean, size = arguments
        dispersion = np.log(size), (mean / (mean + size)) ** 2 * (1 + size) / (1 + 2 * size)
        return [super().information(mean, size)[0], dispersion]


class Binomial(ObservationLaw):
    name, arguments, free_variance = "binomial", {"n": NON_NEGATIVE, "p": PROBABILITY}, False

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        n, p = arguments
        rest = call("max", n - y, 0)
        ways = log_gamma_ratio(rest + 1, y) + y * log1p(rest) - log_factorial(y)
        return where(less(n * (1 + 1e-12), y), -math.inf, ways + y * log(p) + rest * log1p(-p))

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        n, p = arguments
        return n * p, n * p * (1 - p)

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        n, p = np.broadcast_arrays(*arguments)
        trials = np.floor(np.minimum(n, 1e18) + random.random(n.shape)).astype(np.int64)
        return np.asarray(random.binomial(trials, p), dtype=float)


class Normal(ObservationLaw):
    name, arguments, counts = "normal", {"mean": REAL, "sd": POSITIVE}, False

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        mean, sd = arguments
        score = (y - mean) / sd
        return -0.5 * score * score - log(sd) - HALF_LOG_TWO_PI

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        return arguments[0], arguments[1] ** 2

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        return np.asarray(random.normal(arguments[0], arguments[1]))


OBSERVATION_LAWS = {law.name: law() for law in ObservationLaw.__subclasses__()}
