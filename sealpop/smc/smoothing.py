"""Kernel smoothing of the parameters (Liu and West 2001).

Resampling copies a few parameter values many times. Smoothing makes the copies differ again by
shrinking each towards the mean and adding noise, on the unbounded scale:

    θ' = a·θ + (1 − a)·θ̄ + h·V^½·ε

That keeps the particles diverse, but it pulls their distribution towards a normal one and loosens
the tie between each particle's parameters and its states. This is the filter's bias.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sealpop.kernels.normals import standard_normal

type Jitter = Literal["liu-west", "printed"]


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
        mean = unbounded @ weights
        covariance = np.zeros((len(mean), len(mean)))
        for start in range(0, len(weights), 4096):
            centred = unbounded[:, start : start + 4096] - mean[:, None]
            covariance += (centred * weights[start : start + 4096]) @ centred.T
        # Not Cholesky: once few ancestors remain, the covariance is singular.
        values, vectors = np.linalg.eigh(covariance)
        shrinkage, spread = shrinkage_and_spread(discount, jitter)
        return cls(shrinkage, (1 - shrinkage) * mean[:, None], spread * vectors * np.sqrt(values.clip(0)))

    def __call__(self, unbounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        moved = self.root @ standard_normal(rng, unbounded.shape)
        moved += self.offset
        moved += self.shrinkage * unbounded
        return moved
