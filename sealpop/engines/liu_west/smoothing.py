"""Kernel smoothing of the parameters (Liu and West 2001).

Resampling copies a few parameter values many times. Smoothing makes the copies differ again by
shrinking each towards the mean and adding noise, on the unbounded scale:

    θ' = a·θ + (1 − a)·θ̄ + h·V^½·ε

That keeps the particles diverse, but it pulls their distribution towards a normal one and loosens
the tie between each particle's parameters and its states. This is the filter's bias.
"""

from dataclasses import dataclass

import numpy as np

from sealpop.filter_settings import Jitter
from sealpop.montecarlo.compiled import kernel
from sealpop.montecarlo.normals import standard_normal

CHUNK = 512


def shrinkage_and_spread(discount: float, jitter: Jitter) -> tuple[float, float]:
    """a and h. Liu and West's pair keeps the variance; the one printed in the 2019 paper shrinks it."""
    if jitter == "printed":
        return discount, 1 - discount
    shrinkage = (3 * discount - 1) / (2 * discount)
    return shrinkage, float(np.sqrt(1 - shrinkage**2))


@dataclass(frozen=True, eq=False)
class Kernel:
    shrinkage: float
    offset: np.ndarray
    root: np.ndarray

    @classmethod
    def fitted(cls, unbounded: np.ndarray, weights: np.ndarray, discount: float, jitter: Jitter) -> "Kernel":
        """The kernel for particles (parameter, particle) with normalised weights."""
        mean, covariance = _moments(np.ascontiguousarray(unbounded), weights)
        # Not Cholesky: once few ancestors remain, the covariance is singular.
        values, vectors = np.linalg.eigh(covariance)
        shrinkage, spread = shrinkage_and_spread(discount, jitter)
        root = np.ascontiguousarray(spread * vectors * np.sqrt(values.clip(0)))
        return cls(float(shrinkage), (1 - shrinkage) * mean[:, None], root)

    def __call__(self, unbounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        moved, noise = np.empty(unbounded.shape), standard_normal(rng, unbounded.shape)
        smooth(self.root, self.offset, self.shrinkage, np.ascontiguousarray(unbounded), noise, moved)
        return moved


@kernel(fastmath={"contract"})
def smooth(
    root: np.ndarray, offset: np.ndarray, shrinkage: float, x: np.ndarray, noise: np.ndarray, out: np.ndarray
) -> None:
    """out = shrinkage·x + offset + root·noise."""
    for row in range(len(x)):
        target, source, shift = out[row], x[row], offset[row, 0]
        for i in range(len(target)):
            target[i] = shrinkage * source[i] + shift
        for column in range(len(x)):
            own, factor = noise[column], root[row, column]
            for i in range(len(target)):
                target[i] += factor * own[i]


@kernel(fastmath={"reassoc", "contract"})
def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance, in one pass. Sums are taken about the heaviest particle, for precision."""
    size, origin = len(x), x[:, weights.argmax()].copy()
    mean, products = np.zeros(size), np.zeros((size, size))
    centred, weighted = np.empty((size, CHUNK)), np.empty(CHUNK)
    for start in range(0, len(weights), CHUNK):
        share = weights[start : start + CHUNK]
        for a in range(size):
            row, own, total = x[a, start : start + CHUNK], centred[a], 0.0
            for i in range(len(share)):
                own[i] = row[i] - origin[a]
                weighted[i] = own[i] * share[i]
                total += weighted[i]
            mean[a] += total
            for b in range(a + 1):
                other, total = centred[b], 0.0
                for i in range(len(share)):
                    total += weighted[i] * other[i]
                products[a, b] += total
                products[b, a] = products[a, b]
    return origin + mean, products - mean.reshape(size, 1) * mean
