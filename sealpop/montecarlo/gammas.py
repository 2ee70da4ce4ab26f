"""Exact gamma and beta draws, several times faster than NumPy's, for a filter that tries millions from its prior.

It is Marsaglia and Tsang's (2000) method. The first try, which nearly always succeeds, is a loop without branches.
"""

import math
from typing import Any

import numpy as np

from sealpop.montecarlo.compiled import kernel
from sealpop.montecarlo.normals import log, standard_normal, uniform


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
