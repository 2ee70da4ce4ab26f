"""The draw interface that sub-processes are written against, and its two continuous readings.

A sub-process asks `draw` for, say, a binomial. What comes back is the engine's choice:

- `Expected`: the mean. This is the filter's look-ahead, and the Leslie matrix.
- `Relaxed`: mean + SD·z for given standard normal noise z. This is what NUTS samples.
- `sealpop.montecarlo.readings`: exact integers, at random or as the quantile at Φ(z).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import special

from sealpop.models.arrays import NUMPY, Array, normal_log_density

# A relaxed count stays just above zero, where its square root and logarithm have gradients.
FLOOR = 1e-6
# This share is added to each variance of a multivariate normal, so that rounding cannot make a zero negative.
JITTER = 1e-12

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def gamma_quantile(shape: Array, z: Array) -> np.ndarray:
    """The quantile at Φ(z) of a gamma with scale 1, from the nearer tail, where floats are precise."""
    tail = special.ndtr(-np.abs(z))
    return np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))


class Draws(ABC):
    """Every method takes and returns arrays laid out as in `sealpop.models.arrays`."""

    xp: Any = NUMPY

    @abstractmethod
    def binomial(self, n: Array, p: Array) -> Array:
        """Successes in n trials."""

    @abstractmethod
    def negative_binomial(self, n: Array, p: Array) -> Array:
        """Failures before the n-th success."""

    @abstractmethod
    def normal(self, mean: Array, sd: Array) -> Array:
        """A real number."""

    @abstractmethod
    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        """A count uniform between m/factor and m·factor, where m is N(mean, sd²) kept positive."""

    def poisson(self, mean: Array) -> Array:
        """A count whose variance equals its mean."""
        from scipy import stats

        return stats.poisson.ppf(special.ndtr(self.normal(0 * mean, 1.0)), mean)

    def gamma(self, shape: Array, scale: Array) -> Array:
        """A positive number with mean shape·scale. The second argument is a scale, not a rate."""
        return scale * gamma_quantile(shape, self.normal(0 * shape * scale, 1.0))

    def lognormal(self, mean_log: Array, sd_log: Array) -> Array:
        """A positive number whose logarithm is N(mean_log, sd_log²)."""
        return self.xp.exp(self.normal(mean_log, sd_log))

    def student(self, df: Array, centre: Array = 0.0, scale: Array = 1.0) -> Array:
        """centre + scale·T, where T has Student's distribution: a normal whose precision is gamma."""
        return self.normal(centre, scale / self.xp.sqrt(self.gamma(df / 2 + 0 * centre * scale, 2 / df)))

    def uniform(self, lower: Array, upper: Array) -> Array:
        """Any real number between these, with equal chances."""
        return lower + (upper - lower) * 0.5 * self.xp.erfc(-self.normal(0 * lower * upper, 1.0) / np.sqrt(2))

    def whole(self, x: Array) -> Array:
        """x as a number of animals: rounded, in readings where those are whole."""
        return np.rint(x)

    def multinomial(self, n: Array, weights: list[Array]) -> list[Array]:
        """n shared out in proportion to `weights`, as binomials in turn. The shares add up to n."""
        shares = []
        for index, weight in enumerate(weights[:-1]):
            chance = weight / (sum(weights[index + 1 :], weight) + 1e-100)
            shares.append(self.xp.minimum(self.binomial(n, chance), n))
            n = n - shares[-1]
        return [*shares, n]

    def categorical(self, weights: Sequence[Array]) -> Array:
        """0, 1, 2... with chances in proportion to `weights`. It is whole in every reading, so it has no gradient."""
        xp, total = self.xp, sum(weights)
        level = total * 0.5 * xp.erfc(-self.normal(0 * total, 1.0) / np.sqrt(2))
        # The second test keeps rounding from reaching a last category that has no chance.
        passed = [xp.where((level >= edge) & (edge < total), 1.0, 0.0) for edge in accumulate(weights)]
        return xp.where((reduce(xp.minimum, weights) >= 0) & (total > 0), sum(passed), np.nan)

    def multivariate_normal(self, mean: Sequence[Array], covariance: Sequence[Sequence[Array]]) -> list[Array]:
        """Real numbers, each drawn given those before it. `covariance` is a list of rows, and may be singular."""
        size = len(mean)
        if len(covariance) != size or any(len(row) != size for row in covariance):
            raise ValueError(f"a multivariate normal with {size} means needs a covariance of {size} rows of {size}")
        means, left, values = list(mean), [list(row) for row in covariance], []
        for k in range(size):
            variance = left[k][k] + JITTER * covariance[k][k] + 1e-200
            values.append(self.normal(means[k], self.xp.sqrt(variance)))
            for i in range(k + 1, size):
                slope = left[i][k] / variance
                means[i] = means[i] + slope * (values[k] - means[k])
                for j in range(k + 1, i + 1):
                    left[i][j] = left[i][j] - slope * left[j][k]
        return values


class Moments(Draws):
    """Readings that need only each draw's mean and variance."""

    @abstractmethod
    def count(self, mean: Array, variance_per_mean: Array) -> Array: ...

    def whole(self, x: Array) -> Array:
        return self.xp.maximum(x, FLOOR)

    def binomial(self, n: Array, p: Array) -> Array:
        return self.count(n * p, 1 - p)

    def negative_binomial(self, n: Array, p: Array) -> Array:
        return self.count(n * ((1 - p) / p), 1 / p)

    def poisson(self, mean: Array) -> Array:
        return self.count(mean, 1.0)


class Expected(Moments):
    """Each draw is its mean. `used` counts the draws, which is the noise other readings need."""

    def __init__(self) -> None:
        self.used = 0

    def count(self, mean: Array, variance_per_mean: Array) -> Array:
        self.used += 1
        return mean

    def normal(self, mean: Array, sd: Array) -> Array:
        self.used += 1
        return mean

    def gamma(self, shape: Array, scale: Array) -> Array:
        self.used += 1
        return shape * scale

    def lognormal(self, mean_log: Array, sd_log: Array) -> Array:
        self.used += 1
        return self.xp.exp(mean_log + sd_log * sd_log / 2)

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        self.used += 1
        return _scattered_moments(mean, sd, factor, NUMPY)[0]


class Relaxed(Moments):
    """Each draw is mean + SD·z, taking the rows of `noise` in turn.

    `scattered` is far from normal, so it keeps its true density: `log_correction` gathers the
    log ratio of that density to the one the noise implies, and belongs in the target.
    """

    def __init__(self, noise: Array, xp: Any = NUMPY) -> None:
        self.noise = noise
        self.xp = xp
        self.used = 0
        self._corrections: list[Callable[[], Array]] = []

    @property
    def log_correction(self) -> Array:
        """Worked out only on request, as it costs more than the draws."""
        return sum(correction() for correction in self._corrections)

    def next_noise(self) -> Array:
        self.used += 1
        return self.noise[self.used - 1]

    def count(self, mean: Array, variance_per_mean: Array) -> Array:
        sd = self.xp.sqrt(mean * variance_per_mean + FLOOR**2)
        return self.xp.maximum(self.normal(mean, sd), FLOOR)

    def normal(self, mean: Array, sd: Array) -> Array:
        return mean + sd * self.next_noise()

    def gamma(self, shape: Array, scale: Array) -> Array:
        """Nearly the quantile at Φ(z): Wilson and Hilferty's cube, or the lower tail's power law if that is more."""
        xp, z = self.xp, self.next_noise()
        root = 1 - 1 / (9 * shape) + z / (3 * xp.sqrt(shape))
        log_tail = xp.log(xp.maximum(0.5 * xp.erfc(-z / np.sqrt(2)), 1e-100))
        return scale * xp.maximum(shape * root * root * root, xp.exp((log_tail + xp.gammaln(shape + 1)) / shape))

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        xp, z = self.xp, self.next_noise()
        centre, spread = _scattered_moments(mean, sd, factor, xp)
        shifted = centre / spread + z
        # A ramp that nears zero as fast as the noise's density does, so tiny counts are as reachable as they should be.
        slope = xp.maximum(0.5 * xp.erfc(-shifted / np.sqrt(2)), 1e-100)
        value = spread * xp.maximum(shifted * slope + xp.exp(normal_log_density(shifted, 0.0, 1.0, xp)), 1e-100)
        implied = normal_log_density(z, 0.0, 1.0, xp) - xp.log(spread * slope)
        self._corrections.append(lambda: scattered_log_density(value, mean, sd, factor, xp) - implied)
        return value


def scattered_log_density(x: Array, mean: Array, sd: Array, factor: Array, xp: Any = NUMPY) -> Array:
    """The density of `Draws.scattered` before rounding, by Gauss-Legendre quadrature over log m."""
    low, high = x / factor, x * factor
    # Only the stretch of m where the normal has mass needs nodes.
    start = xp.log(xp.maximum(low, xp.minimum(mean, high) - 6 * sd))
    half = (xp.log(xp.minimum(high, xp.maximum(mean, low) + 6 * sd)) - start) / 2
    m = xp.exp(start[..., None] + half[..., None] * (1 + _NODES))
    peak = normal_log_density(xp.minimum(xp.maximum(mean, low), high), mean, sd, xp)
    height = xp.exp(normal_log_density(m, mean[..., None], sd[..., None], xp) - peak[..., None])
    positive = 0.5 * xp.erfc(-mean / (sd * np.sqrt(2)))
    return peak + xp.log(half * (height * _WEIGHTS).sum(axis=-1) / ((factor - 1 / factor) * positive))


def _scattered_moments(mean: Array, sd: Array, factor: Array, xp: Any) -> tuple[Array, Array]:
    """Mean and SD, leaving aside the normal's truncation at zero."""
    middle, variance = (factor + 1 / factor) / 2, (factor - 1 / factor) ** 2 / 12
    return mean * middle, xp.sqrt(sd * sd * (middle**2 + variance) + mean * mean * variance)
