"""Exact binomial draws, several times faster than NumPy's, as quantiles of normal noise.

A draw is the binomial quantile at Φ(z) for a standard normal z. A Cornish-Fisher expansion in z
gives a real number whose floor is that quantile, with an error of order SD⁻³. Wherever that error
could carry it over an integer, or the expansion does not apply, the answer comes from summing the
probability mass instead. So nothing is approximated.

Counts are held as floats, which are exact to 2⁵³. A NaN or impossible input gives NaN.
"""

import math

import numpy as np

from sealpop.kernels.compiled import kernel

# The expansion is used for variances from MIN_VARIANCE and |z| up to min(MAX_Z, 2·SD).
MIN_VARIANCE = 2.0
MAX_Z = 5.0
# There its error stays under 0.04·(1 + z²/4 + z⁶/50)/SD³; a test checks this against SciPy.
ERROR_BOUND = 0.06
UNDECIDED = -1.0
# Noise beyond this has a probability of 1e-19, and is treated as if it were here.
FAR_Z = 9.0


def binomial_quantile(n: np.ndarray, p: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The least k with P(Bi(n, p) ≤ k) ≥ Φ(z). `n` and `p` broadcast to the shape of `z`."""
    out = np.empty(z.shape)
    _binomial_rows(_rows(n, z.shape), _rows(p, z.shape), _rows(z, z.shape), out.reshape(-1, z.shape[-1]))
    return out


def negative_binomial_quantile(n: np.ndarray, p: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The quantile at Φ(z) of the number of failures before the n-th success."""
    flat = [np.broadcast_to(x, z.shape).astype(float).ravel() for x in (n, p, z)]
    return _negative_binomial(*flat).reshape(z.shape)


def _rows(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Contiguous rows which, repeated in order, broadcast x to `shape`."""
    x = np.asarray(x)
    if x.ndim == 0 or x.shape != shape[-x.ndim :]:
        x = np.broadcast_to(x, shape).copy()
    return np.ascontiguousarray(x, dtype=float).reshape(-1, shape[-1])


@kernel
def _binomial_rows(n: np.ndarray, p: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        ns, ps, zs, ks = n[row % len(n)], p[row % len(p)], z[row], out[row]
        # Two passes, because the first has no branches and so compiles to vector instructions.
        for i in range(len(ks)):
            ks[i] = _by_expansion(ns[i], ps[i], zs[i])
        for i in range(len(ks)):
            if ks[i] == UNDECIDED:
                ks[i] = by_summation(ns[i], ps[i], zs[i])


@kernel(inline="always")
def expansion(n: float, p: float, z: float) -> tuple[float, float]:
    """A real number whose floor is the quantile, and a bound on its error."""
    q = 1 - p
    pq, skew, z2 = p * q, q - p, z * z
    sd = np.sqrt(n * pq)
    r = 1 / sd
    third = skew * (2 + pq) * (z2 * (3 * z2 + 7) - 16) * (1 / 1620)
    second = z * (14 * pq - 2 - (1 + 2 * pq) * z2) * (1 / 72)
    value = n * p + sd * z + (2 + 2 * p + skew * z2) * (1 / 6) + r * (second + r * third)
    return value, ERROR_BOUND * (1 + z2 * (0.25 + 0.02 * z2 * z2)) * r * r * r + 2e-15 * n


@kernel(inline="always")
def floored(n: float, p: float, z: float, value: float, error: float) -> tuple[float, bool]:
    """The expansion's answer, and whether it is certain. Like `expansion`, it also runs on symbols."""
    variance, k = n * p * (1 - p), np.floor(value - error)
    applies = (variance >= MIN_VARIANCE) & (z * z <= MAX_Z**2) & (z * z <= 4 * variance)
    return k, applies & (k >= 0) & (k <= n) & (k == np.floor(value + error))


@kernel(inline="always")
def _by_expansion(n: float, p: float, z: float) -> float:
    value, error = expansion(n, p, z)
    k, certain = floored(n, p, z, value, error)
    return k if certain else UNDECIDED


@kernel
def by_summation(n: float, p: float, z: float) -> float:
    if not (0 <= n < 2.0**53 and 0 <= p <= 1 and z == z):
        return np.nan
    if n == 0 or p == 0 or p == 1:
        return n * p
    # Count the rarer outcome, and always sum a lower tail, where floats are precise.
    flip = p > 0.5
    rare, w = (1 - p, -z) if flip else (p, z)
    if n * rare < 40 and w < 4:
        mass = math.exp(n * math.log1p(-rare))
        k = _climb(n, rare / (1 - rare), 0.0, mass, mass, _normal_cdf(w))
    elif w <= 0:
        k = _lower_tail_quantile(n, rare, 1 - rare, max(w, -FAR_Z))
    else:
        k = n - _lower_tail_quantile(n, 1 - rare, rare, max(-w, -FAR_Z))
    return n - k if flip else k


@kernel
def _lower_tail_quantile(n: float, p: float, q: float, z: float) -> float:
    target, sd, odds = _normal_cdf(z), math.sqrt(n * p * q), p / q
    k = max(np.floor(n * p + sd * z) - 1, 0.0)
    while True:
        log_ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        mass = math.exp(log_ways + k * math.log(p) + (n - k) * math.log(q))
        below, term, j = mass, mass, k
        while j > 0 and term > 1e-14 * below:
            term *= j / ((n - j + 1) * odds)
            below += term
            j -= 1
        if below < target or k == 0:
            return _climb(n, odds, k, mass, below, target)
        k = max(k - 2, 0.0)


@kernel
def _climb(n: float, odds: float, k: float, mass: float, below: float, target: float) -> float:
    """Raise k until the distribution function reaches `target`."""
    while below < target and k < n:
        mass *= odds * (n - k) / (k + 1)
        below += mass
        k += 1
    return k


@kernel
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


@kernel
def _negative_binomial(n: np.ndarray, p: np.ndarray, z: np.ndarray) -> np.ndarray:
    out = np.full(len(n), np.nan)
    for i in range(len(n)):
        if not (0 <= n[i] < 2.0**50 and 1e-6 < p[i] <= 1 and abs(z[i]) < np.inf):
            continue
        q, w = 1 - p[i], min(max(z[i], -FAR_Z), FAR_Z)
        guess = (n[i] * q + math.sqrt(n[i] * q) * w + (1 + q) * (w * w - 1) / 6) / p[i]
        k = max(np.floor(guess + 0.5), 0.0) if n[i] > 0 else 0.0
        while k > 0 and _at_most(k - 1, n[i], q, w):
            k -= 1
        while not _at_most(k, n[i], q, w):
            k += 1
        out[i] = k
    return out


@kernel
def _at_most(k: float, n: float, q: float, z: float) -> bool:
    """At most k failures precede the n-th success exactly when n + k trials hold at most k."""
    failures = _by_expansion(n + k, q, z)
    return (by_summation(n + k, q, z) if failures == UNDECIDED else failures) <= k
