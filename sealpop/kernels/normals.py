"""Standard normal noise by the Box-Muller transform, in loops that compile to vector instructions.

Once binomials are quantiles of normal noise, that noise is the filter's largest cost. A point with
radius √(−2·log u) and a uniform angle has two independent standard normal coordinates. Nothing
is rejected, and each uniform comes from its position alone, so no draw waits for another.
"""

import math

import numpy as np

from sealpop.kernels.compiled import kernel

# Taylor series, highest power first. They are exact to rounding for angles up to π/4.
SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The same distribution as `rng.standard_normal(shape)`, from a stream that `rng` seeds."""
    size = math.prod(shape)
    x, y = out = np.empty((2, (size + 1) // 2))
    for_radius, for_angle = rng.bit_generator.random_raw(2)
    fill_uniform(for_radius, x)
    to_coordinates(for_angle, np.log(x, out=x), y)
    return out.reshape(-1)[:size].reshape(shape)


@kernel(inline="always")
def _uniform(start: np.uint64, i: int) -> float:
    """Draw i of a SplitMix64 stream (Steele, Lea and Flood 2014), above 0 and at most 1."""
    bits = start + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(1)) + 0.5) * 2.0**-63


@kernel
def fill_uniform(start: np.uint64, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = _uniform(start, i)


@kernel(fastmath={"contract"})
def to_coordinates(start: np.uint64, x: np.ndarray, y: np.ndarray) -> None:
    """`x` comes in as log u."""
    for i in range(len(x)):
        quarter = (_uniform(start, i) - 0.5) * (math.pi / 2)
        square, sine, cosine = quarter * quarter, 0.0, 0.0
        for term in SINE:
            sine = sine * square + term
        for term in COSINE:
            cosine = cosine * square + term
        sine *= quarter
        for _ in range(2):
            sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        radius = math.sqrt(-2 * x[i])
        x[i], y[i] = radius * cosine, radius * sine
