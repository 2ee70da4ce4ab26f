"""Standard normal noise by Marsaglia and Tsang's ziggurat, compiled into one loop.

Once binomials are quantiles of normal noise, that noise is the filter's largest cost. This is the
method NumPy uses, without a call and an unpredictable branch for every draw.

The area under exp(−x²/2) is covered by 256 equal layers. A draw picks a layer and a point along
it, and nearly always that point is under the curve whatever its height.
"""

import math

import numpy as np

from sealpop.smc.compiled import kernel

LAYERS = 256
TAIL = 3.6541528853610088  # Where the lowest layer's tail starts, for the layers to close at zero.


def _layer_widths() -> np.ndarray:
    height = math.exp(-(TAIL**2) / 2)
    area = TAIL * height + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    widths = [area / height, TAIL]
    while len(widths) < LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


WIDTHS = _layer_widths()
HEIGHTS = np.exp(-(WIDTHS**2) / 2)


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The same distribution as `rng.standard_normal(shape)`, from a stream that `rng` seeds."""
    out = np.empty(shape)
    _fill(rng.bit_generator.random_raw(4), out.reshape(-1))
    return out


@kernel(inline="always")
def _advance(state: tuple) -> tuple:
    """One step of the SFC64 generator: 64 random bits as a signed integer, and the new state."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return np.int64(bits), (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits, counter + np.uint64(1))


@kernel(inline="always")
def _uniform(state: tuple) -> tuple:
    bits, state = _advance(state)
    return ((bits >> 12) + 0.5) * 2.0**-52 + 0.5, state


@kernel
def _fill(seed: np.ndarray, out: np.ndarray) -> None:
    state = (seed[0], seed[1], seed[2], seed[3])
    for i in range(len(out)):
        while True:
            bits, state = _advance(state)
            layer = bits & (LAYERS - 1)
            x = (bits >> 11) * 2.0**-52 * WIDTHS[layer]
            if abs(x) < WIDTHS[layer + 1]:
                break
            u, state = _uniform(state)
            if layer == 0:
                v, state = _uniform(state)
                while -2 * math.log(v) <= (math.log(u) / TAIL) ** 2:
                    u, state = _uniform(state)
                    v, state = _uniform(state)
                x = math.copysign(TAIL - math.log(u) / TAIL, x)
                break
            if HEIGHTS[layer] + u * (HEIGHTS[layer + 1] - HEIGHTS[layer]) < math.exp(-x * x / 2):
                break
        out[i] = x
