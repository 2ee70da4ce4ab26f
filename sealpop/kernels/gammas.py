"""Exact gamma and beta draws, several times faster than NumPy's, for a filter that tries millions from its prior.

It is Marsaglia and Tsang's (2000) method. Their quick test accepts nine in ten, in a loop without branches.
"""

import math
from typing import Any

import numpy as np

from sealpop.kernels.compiled import kernel
from sealpop.kernels.normals import standard_normal


class QuickGammas(np.random.Generator):
    """A generator with the same distributions as any other."""

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        if not _served(size, shape):
            return super().gamma(shape, scale, size)
        values = standard_normal(self, (size,))
        rejected = _propose(float(shape), values, self.random(size))
        values[rejected] = self.standard_gamma(shape, len(rejected))
        return scale * values

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        if not _served(size, a, b):
            return super().beta(a, b, size)
        first = self.gamma(a, size=size)
        return first / (first + self.gamma(b, size=size))


def _served(size: Any, *shapes: Any) -> bool:
    return isinstance(size, int) and all(np.ndim(shape) == 0 and shape >= 1 for shape in shapes)


@kernel
def _propose(shape: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Turn the normal noise `x` into proposals, and return the places of those that the uniforms `u` reject."""
    d = shape - 1 / 3
    c, doubtful, count = 1 / math.sqrt(9 * d), np.empty(len(x), np.int64), 0
    for i in range(len(x)):
        doubtful[count] = i
        count += u[i] >= 1 - 0.0331 * (x[i] * x[i]) * (x[i] * x[i])
    rejected = 0
    for i in doubtful[:count]:
        v = (1 + c * x[i]) ** 3
        doubtful[rejected] = i
        rejected += not (v > 0 and math.log(u[i]) < x[i] * x[i] / 2 + d * (1 - v + math.log(v)))
    for i in range(len(x)):
        root = 1 + c * x[i]
        x[i] = d * root * root * root
    return doubtful[:rejected]
