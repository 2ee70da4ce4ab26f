"""Normal noise, and exact gamma, beta and Poisson draws, several times faster than NumPy's."""

import math
from typing import Any

import numpy as np

from sealpop.montecarlo.compiled import kernel

# Standard normal noise by the Box-Muller transform, in loops that compile to vector instructions.
#
# Once binomials are quantiles of normal noise, that noise is the filter's largest cost. A point with
# radius √(−2·log u) and a uniform angle has two independent standard normal coordinates. Nothing
# is rejected, and each uniform comes from its position alone, so no draw waits for another.

# Taylor series, highest power first. They are exact to rounding up to π/4, and the last up to 0.18.
SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))
ATANH = tuple(2 / k for k in range(19, 0, -2))
ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The same distribution as `rng.standard_normal(shape)`, from a stream that `rng` seeds."""
    size = math.prod(shape)
    out = np.empty(size + size % 2)
    fill_normal(rng.bit_generator.random_raw(2), out)
    return out[:size].reshape(shape)


@kernel(inline="always")
def uniform(start: np.uint64, i: int) -> float:
    """Draw i of a SplitMix64 stream (Steele, Lea and Flood 2014), above 0 and at most 1."""
    bits = start + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(1)) + 0.5) * 2.0**-63


@kernel(inline="always")
def log(x: float) -> float:
    """Of a positive number of ordinary size. A loop that called the C library's would go a number at a time."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * _series(ATANH, s * s)


@kernel(inline="always")
def _series(terms: tuple[float, ...], x: float) -> float:
    total = 0.0
    for term in terms:
        total = total * x + term
    return total


@kernel(fastmath={"contract"})
def fill_normal(seeds: np.ndarray, out: np.ndarray) -> None:
    """From two seeds. `out` has an even length."""
    x, y, for_radius, for_angle = out[: len(out) // 2], out[len(out) // 2 :], seeds[0], seeds[1]
    # In one loop each step would wait for the last, as too few points fit in the processor at once.
    for i in range(len(x)):
        x[i] = log(uniform(for_radius, i))
    for i in range(len(x)):
        quarter = (uniform(for_angle, i) - 0.5) * (math.pi / 2)
        sine, cosine = quarter * _series(SINE, quarter * quarter), _series(COSINE, quarter * quarter)
        for _ in range(2):
            sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        radius = math.sqrt(-2 * x[i])
        x[i], y[i] = radius * cosine, radius * sine


# Exact gamma and beta draws, several times faster than NumPy's, for a filter that tries millions from its prior.
#
# It is Marsaglia and Tsang's (2000) method. The first try, which nearly always succeeds, is a loop without branches.


class QuickGammas(np.random.Generator):
    """A generator with the same distributions as any other."""

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        if not _served(size, shape):
            return super().gamma(shape, scale, size)
        values = standard_normal(self, (size,))
        rejected = _propose(float(shape), values, np.uint64(self.bit_generator.random_raw()))
        values[rejected] = self.standard_gamma(shape, len(rejected))
        return scale * values

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        if not _served(size, a, b):
            return super().beta(a, b, size)
        first = self.gamma(a, size=size)
        return first / (first + self.gamma(b, size=size))


def _served(size: Any, *shapes: Any) -> bool:
    return isinstance(size, int) and all(np.ndim(shape) == 0 and shape >= 1 for shape in shapes)


@kernel(fastmath={"contract"})
def _propose(shape: float, x: np.ndarray, seed: np.uint64) -> np.ndarray:
    """Turn the normal noise `x` into proposals, and return the places of those that are rejected."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    for i in range(len(x)):
        root = 1 + c * x[i]
        v = root * root * root
        x[i] = d * v if log(uniform(seed, i)) < x[i] * x[i] / 2 + d * (1 - v + log(abs(v))) else 0.0
    return np.flatnonzero(x <= 0)


# Exact Poisson draws as quantiles of normal noise, found as in `sealpop.montecarlo.binomial`.
#
# The expansion and the bound on its error are those of Giles (2016), Algorithm 955.

MIN_MEAN = 10.0
MAX_Z = 3.0
FAR_Z = 9.0
# Beyond this mean, a mass function computed from lgamma is less accurate than the expansion.
HUGE_MEAN = 1e7


def poisson_quantile(mean: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The least k with P(Poisson(mean) ≤ k) ≥ Φ(z). A NaN or negative mean gives NaN."""
    shape = np.broadcast_shapes(np.shape(mean), np.shape(z))
    return _quantiles(*(np.broadcast_to(x, shape).astype(float).ravel() for x in (mean, z))).reshape(shape)


@kernel
def _quantiles(mean: np.ndarray, z: np.ndarray) -> np.ndarray:
    out = np.empty(len(z))
    for i in range(len(z)):
        out[i] = one_quantile(mean[i], z[i])
    return out


@kernel
def one_quantile(mean: float, z: float) -> float:
    if not (0 <= mean < np.inf and z == z):
        return np.nan
    z = min(max(z, -FAR_Z), FAR_Z)
    if mean >= MIN_MEAN:
        root, z2 = math.sqrt(mean), z * z
        value = mean + root * z + (2 + z2) / 6 - z * (2 + z2) / (72 * root)
        error = (4 + 2 * z2 + z2 * z2) / (160 * mean)
        if mean > HUGE_MEAN or (abs(z) < MAX_Z and np.floor(value - error) == np.floor(value + error)):
            return np.floor(value)
    return _by_summation(mean, z) if mean > 0 else 0.0


@kernel
def _by_summation(mean: float, z: float) -> float:
    """Sum inwards from far out in a tail, where floats are precise."""
    reach = 12 * math.sqrt(mean)
    upper = z > 4
    k = np.floor(mean + reach + 40) if upper else max(np.floor(mean - reach), 0.0)
    mass = math.exp(-mean) if k == 0 else math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
    if upper:
        while mass < 1e-290:  # A tiny mean.
            k -= 1
            mass = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
        tail, target = mass, 0.5 * math.erfc(z / math.sqrt(2.0))
        while tail <= target and k > 0:
            mass *= k / mean
            k -= 1
            tail += mass
        return k
    tail, target = mass, 0.5 * math.erfc(-z / math.sqrt(2.0))
    while tail < target:
        k += 1
        mass *= mean / k
        tail += mass
    return k
