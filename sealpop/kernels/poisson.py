"""Exact Poisson draws as quantiles of normal noise, found as in `sealpop.kernels.binomial`.

The expansion and the bound on its error are those of Giles (2016), Algorithm 955.
"""

import math

import numpy as np

from sealpop.kernels.compiled import kernel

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
    out = np.full(len(z), np.nan)
    for i in range(len(z)):
        m, w = mean[i], min(max(z[i], -FAR_Z), FAR_Z)
        if not (0 <= m < np.inf and z[i] == z[i]):
            continue
        if m >= MIN_MEAN:
            root, w2 = math.sqrt(m), w * w
            value = m + root * w + (2 + w2) / 6 - w * (2 + w2) / (72 * root)
            error = (4 + 2 * w2 + w2 * w2) / (160 * m)
            if m > HUGE_MEAN or (abs(w) < MAX_Z and np.floor(value - error) == np.floor(value + error)):
                out[i] = np.floor(value)
                continue
        out[i] = _by_summation(m, w) if m > 0 else 0.0
    return out


@kernel
def _by_summation(mean: float, z: float) -> float:
    """Sum inwards from far out in a tail, where floats are precise."""
    reach = 12 * math.sqrt(mean)
    upper = z > 4
    k = np.floor(mean + reach + 40) if upper else max(np.floor(mean - reach), 0.0)
    mass = math.exp(-mean) if k == 0 else math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
    if upper:
        while mass == 0:  # A tiny mean.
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
