"""The exact readings of the draw interface: whole animals, at random or from given noise."""

import numpy as np

from sealpop.models.arrays import Array
from sealpop.models.draws import Draws, Relaxed
from sealpop.montecarlo.binomial import binomial_quantile, negative_binomial_quantile
from sealpop.montecarlo.variates import poisson_quantile, standard_normal
from sealpop.options import Route


def generator(seed: int, *key: int) -> np.random.Generator:
    """The stream that `seed` and `key` name; streams with different keys are independent."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def _negative_binomial(n: Array, p: Array, z: np.ndarray) -> np.ndarray:
    """The kernel counts trials, so it serves only a whole n."""
    if not np.any(n > np.floor(n)):
        return negative_binomial_quantile(n, p, z)
    from scipy import special, stats

    return np.where(n == 0, 0.0, stats.nbinom.ppf(special.ndtr(z.clip(-8, 8)), n, p))


class Quantiles(Relaxed):
    """Each count is its exact quantile at Φ(z), so it shares its noise with the relaxation."""

    whole = Draws.whole
    gamma = Draws.gamma

    def binomial(self, n: Array, p: Array) -> Array:
        return binomial_quantile(n, p, self.next_noise())

    def negative_binomial(self, n: Array, p: Array) -> Array:
        return _negative_binomial(n, p, self.next_noise())

    def poisson(self, mean: Array) -> Array:
        return poisson_quantile(mean, self.next_noise())

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        return np.rint(super().scattered(mean, sd, factor))


class Random(Draws):
    """Independent exact draws for `size` particles. Both routes give the same distribution."""

    def __init__(self, rng: np.random.Generator, size: int, route: Route = "compiled") -> None:
        self.rng, self.size, self.route = rng, size, route

    def _shape(self, *arrays: Array) -> tuple[int, ...]:
        return np.broadcast(*arrays, np.empty(self.size, dtype=bool)).shape

    def binomial(self, n: Array, p: Array) -> Array:
        if self.route == "compiled":
            return binomial_quantile(n, p, standard_normal(self.rng, self._shape(n, p)))
        n, p = np.asarray(n), np.asarray(p)
        valid = (n >= 0) & (p >= 0) & (p <= 1)
        if not valid.all():  # NumPy would raise without saying where; a NaN lets the filter say.
            return np.where(valid, self.binomial(np.where(valid, n, 0), np.where(valid, p, 0)), np.nan)
        return self.rng.binomial(n.astype(np.int64), p, self._shape(n, p)).astype(float)

    def negative_binomial(self, n: Array, p: Array) -> Array:
        shape = self._shape(n, p)
        if self.route == "compiled":
            return _negative_binomial(n, p, standard_normal(self.rng, shape))
        return self.rng.poisson(self.rng.gamma(n, (1 - p) / p, shape)).astype(float)

    def poisson(self, mean: Array) -> Array:
        shape = self._shape(mean)
        if self.route == "numpy" and np.all((mean >= 0) & (mean < 1e16)):
            return self.rng.poisson(mean, shape).astype(float)
        return poisson_quantile(mean, standard_normal(self.rng, shape))

    def gamma(self, shape: Array, scale: Array) -> Array:
        valid = (shape >= 0) & (scale >= 0)
        unit = self.rng.standard_gamma(np.where(valid, shape, 1.0), self._shape(shape, scale))
        return np.where(valid, scale * unit, np.nan)

    def normal(self, mean: Array, sd: Array) -> Array:
        shape = self._shape(mean, sd)
        return mean + sd * (
            standard_normal(self.rng, shape) if self.route == "compiled" else self.rng.normal(size=shape)
        )

    def positive_normal(self, mean: Array, sd: Array) -> Array:
        value = self.normal(mean, sd)
        while (negative := value <= 0).any():
            value = np.where(negative, self.normal(mean, sd), value)
        return value

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        centre = self.positive_normal(mean, sd)
        return np.rint(centre * (1 / factor + (factor - 1 / factor) * self.rng.random(centre.shape)))
