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
from kermack.model.expressions.expression import Expr, call, number
from kermack.model.expressions.special import (
    HALF_LOG_TWO_PI,
    less,
    log,
    log1p,
    log_factorial,
    log_gamma_ratio,
    log_normal_mass,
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
    #: The place of the argument that follows the quantity observed.
    location: ClassVar[int] = 0
    #: Whether every value is above 0, or no value above the first argument, whatever the arguments are.
    positive: ClassVar[bool] = False
    bounded: ClassVar[bool] = False

    @property
    def mean_of_count(self) -> bool:
        """Whether the first argument is the mean of a count."""
        return self.counts and next(iter(self.arguments)) == "mean"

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

    def scatter(self, y: Array, *arguments: Array) -> Array:
        """For each value, a measure of its misfit whose mean is 1: by default Pearson's."""
        mean, variance = self.moments(*arguments)
        return (y - mean) ** 2 / np.maximum(variance, 1.0 if self.counts else 1e-300)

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
    bounded = True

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


class BetaBinomial(ObservationLaw):
    """A binomial whose chance is beta(p size, (1 - p) size)."""

    name, arguments = "beta_binomial", {"n": NON_NEGATIVE, "p": PROBABILITY, "size": POSITIVE}
    bounded = True

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        n, p, size = arguments
        first, second = (
            where(a, log_gamma_ratio(a, k), 0)
            for a, k in ((p * size, y), ((1 - p) * size, call("max", n - y, 0)))
        )
        return Binomial().log_density(y, n, p) + first + second - log_gamma_ratio(size, n)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        n, p, size = arguments
        return n * p, n * p * (1 - p) * (size + n) / (size + 1)

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        n, p, size = np.broadcast_arrays(*arguments)
        chance = random.beta(*np.maximum([p * size, (1 - p) * size], 1e-300))
        return Binomial().sample(random, n, np.where(p * (1 - p) > 0, chance, p))

    def information(self, *arguments: Array) -> list[tuple[Array, Array]]:
        n, p, size = arguments
        mean, variance = self.moments(n, p, size)
        excess = np.maximum(n - 1, 0) * size / ((size + n) * (size + 1))
        return [(mean, 1 / np.maximum(variance, 1e-8)), (np.log(size), 0.5 * excess**2)]


class Lognormal(ObservationLaw):
    name, arguments, counts, positive = "lognormal", {"meanlog": REAL, "sdlog": POSITIVE}, False, True

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        return where(less(0, y), Normal().log_density(log(y), *arguments) - log(y), -math.inf)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        centre, spread = arguments
        mean = np.exp(centre + spread**2 / 2)
        return mean, mean**2 * np.expm1(spread**2)

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        return np.asarray(random.lognormal(arguments[0], arguments[1]))

    def information(self, *arguments: Array) -> list[tuple[Array, Array]]:
        return Normal().information(*arguments)

    def scatter(self, y: Array, *arguments: Array) -> Array:
        return Normal().scatter(np.log(y), *arguments)


class RoundedNormal(ObservationLaw):
    """A normal value rounded to a whole number, of which the negative ones count as 0."""

    name, arguments = "rounded_normal", {"mean": REAL, "sd": NON_NEGATIVE}
    #: Below the first sd, scores would overflow when squared. From the second on, rounding is smooth.
    _SHARP, _SMOOTH = 1e-100, 4

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        mean, sd = arguments
        low, high, zero = y - 0.5 - mean, y + 0.5 - mean, less(y, 0.5)
        certain = call("and", less(0, high), call("or", zero, call("le", low, 0)))
        spread = log_normal_mass(low / sd, high / sd, zero)
        return where(less(sd, self._SHARP), where(certain, 0, -math.inf), spread)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        """Sums of the chances of k or more: term by term, or for a large sd by Euler-Maclaurin."""
        from scipy.special import ndtr

        mean, sd = np.broadcast_arrays(*arguments)
        base = np.maximum(np.round(mean) - 8 * self._SMOOTH, 0)
        first, second = np.zeros((2, *mean.shape))
        for k in range(1, 16 * self._SMOOTH + 1) if (sd < self._SMOOTH).any() else ():
            chance = ndtr((mean - base - k + 0.5) / np.maximum(sd, self._SHARP))
            first, second = first + chance, second + (2 * k - 1) * chance
        s = np.maximum(sd, self._SMOOTH)
        z = np.minimum(mean / s, 10)
        above, bell = ndtr(z), np.exp(-z * z / 2 - HALF_LOG_TWO_PI)
        ends = -1 / (24 * s) + 7 * (z * z - 1) / (5760 * s**3)
        one = s * (z * above + bell) + bell * ends
        ends = 7 * z / (960 * s**2) - 31 * z * (z * z - 3) / (96768 * s**4)
        two = s * s * ((z * z + 1) * above + z * bell) + above / 12 + bell * ends
        narrow = sd < self._SMOOTH
        return (
            np.where(narrow, base + first, np.where(z < 10, one, mean)).clip(0),
            np.where(narrow, second - first**2, two - one**2).clip(0),
        )

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        return np.maximum(np.floor(random.normal(arguments[0], arguments[1]) + 0.5), 0.0)

    def information(self, *arguments: Array) -> list[tuple[Array, Array]]:
        return Normal().information(arguments[0], np.sqrt(arguments[1] ** 2 + 1 / 12))


class StudentT(ObservationLaw):
    """`sd` is the scale, and `mean` the centre even where there is no mean."""

    name, arguments = "student_t", {"df": POSITIVE, "mean": REAL, "sd": POSITIVE}
    counts, location = False, 1

    def log_density(self, y: Expr, *arguments: Expr) -> Expr:
        df, mean, sd = arguments
        score = (y - mean) / sd
        constant = log_gamma_ratio(df / 2, number(0.5)) - HALF_LOG_TWO_PI - log(sd)
        return constant - (df + 1) / 2 * log1p(score * score / df)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        df, mean, sd = arguments
        return mean, np.where(df > 2, sd**2 * df / np.maximum(df - 2, 1e-16), np.inf)

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        df, mean, sd = np.broadcast_arrays(*arguments)
        return np.asarray(mean + sd * random.standard_t(df))

    def information(self, *arguments: Array) -> list[tuple[Array, Array]]:
        df, mean, sd = arguments
        return [
            (mean, (df + 1) / (df + 3) / sd**2),
            (np.log(sd), 2 * df / (df + 3)),
            (np.log(df), 3.5 / ((df + 1) * (df + 3))),
        ]

    def scatter(self, y: Array, *arguments: Array) -> Array:
        df, mean, sd = arguments
        square = ((y - mean) / sd) ** 2
        return (df + 1) * square / (df + square)


OBSERVATION_LAWS = {law.name: law() for law in ObservationLaw.__subclasses__()}
