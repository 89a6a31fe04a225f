"""The distributions of observations: densities, moments, information and samples, over arrays."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from kermack.arrays import Array

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def stirling_error(x: Array) -> Array:
    """log Gamma(x) less its leading terms, (x - 1/2) log x - x + log(2 pi) / 2."""
    large = np.maximum(x, 15.0)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / large**2) / large**2) / large**2) / large
    small = np.minimum(x, 15.0)
    return np.where(  # type: ignore[no-any-return]
        x < 15, special.gammaln(small) - (small - 0.5) * np.log(small) + small - _HALF_LOG_TWO_PI, series
    )


class Distribution(ABC):
    """Methods take the data, where needed, and then the arguments in the language's order.

    Counts need not be whole numbers: factorials are continued by the gamma function.
    """

    counts = True

    @abstractmethod
    def log_density(self, y: Array, *arguments: Array) -> Array:
        """NaN where an argument is impossible."""

    @abstractmethod
    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        """The mean and the variance."""

    @abstractmethod
    def sample(self, random: np.random.Generator, *arguments: Array) -> Array: ...

    def coordinates(self, *arguments: Array) -> list[tuple[Array, Array]]:
        """Functions of the arguments in which Fisher's information is close to diagonal, each with its
        entry."""
        mean, variance = self.moments(*arguments)
        return [(mean, 1 / np.maximum(variance, 1e-8))]


class Poisson(Distribution):
    def log_density(self, y: Array, *arguments: Array) -> Array:
        (mean,) = arguments
        # As a deviance, so that counts of a billion keep their digits.
        positive = np.where(y > 0, y, 1.0)
        at_own_mean = -0.5 * np.log(positive) - _HALF_LOG_TWO_PI - stirling_error(positive)
        gap = (mean - y) / positive
        logarithm = np.where(abs(gap) < 0.5, np.log1p(gap), np.log(mean / positive))
        return np.where(mean >= 0, np.where(y > 0, at_own_mean + y * (logarithm - gap), -mean), np.nan)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        return arguments[0], arguments[0]

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        (mean,) = arguments
        return np.where(mean < 1e15, random.poisson(np.minimum(mean, 1e15)), mean)


class NegativeBinomial(Distribution):
    """With variance mean + mean^2 / size."""

    def log_density(self, y: Array, *arguments: Array) -> Array:
        mean, size = arguments
        # log Gamma(y + size) - log Gamma(size) - y log(size), which tends to 0 as the size grows.
        ratio = (y + size - 0.5) * np.log1p(y / size) - y + stirling_error(y + size) - stirling_error(size)
        value = ratio - special.gammaln(y + 1) + special.xlogy(y, mean) - (y + size) * np.log1p(mean / size)
        return np.where((mean >= 0) & (size > 0), value, np.nan)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        mean, size = arguments
        return mean, mean + mean * mean / size

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        mean, size = np.broadcast_arrays(*arguments)
        return Poisson().sample(random, mean * random.gamma(size, 1 / size))

    def coordinates(self, *arguments: Array) -> list[tuple[Array, Array]]:
        mean, size = arguments
        return [
            *super().coordinates(mean, size),
            (np.log(size), (mean / (mean + size)) ** 2 * (1 + size) / (1 + 2 * size)),
        ]


class Binomial(Distribution):
    def log_density(self, y: Array, *arguments: Array) -> Array:
        n, p = arguments
        rest = np.maximum(n - y, 0.0)
        value = (
            -np.log1p(n) - special.betaln(y + 1, rest + 1) + special.xlogy(y, p) + special.xlog1py(rest, -p)
        )
        return np.where(
            (n >= 0) & (p >= 0) & (p <= 1), np.where(y <= n * (1 + 1e-12), value, -np.inf), np.nan
        )

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        n, p = arguments
        return n * p, n * p * (1 - p)

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        n, p = np.broadcast_arrays(*arguments)
        return np.asarray(
            random.binomial(np.floor(np.minimum(n, 1e18) + random.random(n.shape)).astype(np.int64), p),
            dtype=float,
        )


class Normal(Distribution):
    counts = False

    def log_density(self, y: Array, *arguments: Array) -> Array:
        mean, sd = arguments
        return np.where(sd > 0, -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - _HALF_LOG_TWO_PI, np.nan)

    def moments(self, *arguments: Array) -> tuple[Array, Array]:
        return arguments[0], arguments[1] ** 2

    def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
        return np.asarray(random.normal(arguments[0], arguments[1]))

    def coordinates(self, *arguments: Array) -> list[tuple[Array, Array]]:
        mean, sd = arguments
        return [(mean, 1 / sd**2), (np.log(sd), np.full_like(sd, 2.0))]


DISTRIBUTIONS: dict[str, Distribution] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "normal": Normal(),
}
