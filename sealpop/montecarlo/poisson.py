"""Exact Poisson draws as quantiles of normal noise, found as in `sealpop.montecarlo.binomial`.

The expansion and the bound on its error are those of Giles (2016), Algorithm 955.
"""

import math

import numpy as np

from sealpop.montecarlo.compiled import kernel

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
