"""Standard normal noise by the Box-Muller transform, in loops that compile to vector instructions.

Once binomials are quantiles of normal noise, that noise is the filter's largest cost. A point with
radius √(−2·log u) and a uniform angle has two independent standard normal coordinates. Nothing
is rejected, and each uniform comes from its position alone, so no draw waits for another.
"""

import math

import numpy as np

from sealpop.montecarlo.compiled import kernel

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
