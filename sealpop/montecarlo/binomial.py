"""Exact binomial draws, several times faster than NumPy's, as quantiles of normal noise.

A draw is the binomial quantile at Φ(z) for a standard normal z. A Cornish-Fisher expansion in z
gives a real number whose floor is that quantile, with an error of order SD⁻³. Wherever that error
could carry it over an integer, or the expansion does not apply, the answer comes from summing the
probability mass instead. So no binomial is approximated.

Counts are held as floats, which are exact to 2⁵³. A NaN or impossible input gives NaN.
"""

import math
from typing import Any

import numpy as np

from sealpop.models.draws import gamma_quantile
from sealpop.montecarlo.compiled import kernel

# The expansion is used for variances from MIN_VARIANCE and |z| up to min(MAX_Z, 2·SD).
MIN_VARIANCE = 2.0
MAX_Z = 5.0
# There its error stays under 0.04·(1 + z²/4 + z⁶/50)/SD³; a test checks this against SciPy.
ERROR_BOUND = 0.06
# Beyond this variance a sum would take long, and its mass function, from lgamma, is less accurate than the expansion.
HUGE_VARIANCE = 1e7
# With more trials lgamma has no digits left, and a sum may never end. The rarer outcome then has a chance under
# 1e-4, so this many trials with the same mean have the same distribution, to that share of its variance.
MOST_TRIALS = 1e11
UNDECIDED = -1.0
# Noise beyond this has a probability of 1e-19, and is treated as if it were here.
FAR_Z = 9.0
# Below this chance of success, searching for a negative binomial's quantile would take too long.
RARE = 1e-6


def binomial_quantile(n: np.ndarray, p: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The least k with P(Bi(n, p) ≤ k) ≥ Φ(z). `n` and `p` broadcast to the shape of `z`."""
    out = np.empty(z.shape)
    _binomial_rows(_rows(n, z.shape), _rows(p, z.shape), _rows(z, z.shape), out.reshape(-1, z.shape[-1]))
    return out


def negative_binomial_quantile(n: np.ndarray, p: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The quantile at Φ(z) of the number of failures before the n-th success."""
    flat = [_rows(x, z.shape) if np.shape(x) == z.shape else np.full(z.shape, x, float) for x in (n, p, z)]
    n, p, noise = (x.ravel() for x in flat)
    out = _negative_binomial(n, p, noise)
    if (rare := (p > 0) & (p <= RARE) & (n >= 0)).any():
        # The gamma with the same mean and variance, whose distribution function differs by the order of p.
        unit = gamma_quantile((n * (1 - p))[rare], noise[rare].clip(-FAR_Z, FAR_Z))
        out[rare] = np.where(n[rare] == 0, 0.0, np.rint(unit / p[rare]))
    return out.reshape(z.shape)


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
                ks[i] = _by_summation(ns[i], ps[i], zs[i])


@kernel(inline="always")
def expansion(n: float, p: float, z: float) -> tuple[float, float]:
    """A real number whose floor is the quantile, and a bound on its error."""
    # Factors that depend on p alone stand apart, so that draws with one p can share them.
    pq, skew, z2 = p * (1 - p), 1 - 2 * p, z * z
    sd = np.sqrt(n * pq)
    r = 1 / sd
    third = (skew * (2 + pq) * (1 / 1620)) * (z2 * (3 * z2 + 7) - 16)
    second = z * ((14 * pq - 2) * (1 / 72) - ((1 + 2 * pq) * (1 / 72)) * z2)
    value = n * p + (1 + p) * (1 / 3) + sd * z + (skew * (1 / 6)) * z2 + r * (second + r * third)
    bound = ERROR_BOUND + z2 * (0.25 * ERROR_BOUND + (0.02 * ERROR_BOUND) * z2 * z2)
    return value, bound * r * (r * r) + 2e-15 * n


@kernel(inline="always")
def _applies(n: float, p: float, z: float) -> bool:
    variance = n * (p * (1 - p))
    return (variance >= MIN_VARIANCE) & (z * z <= MAX_Z**2) & (z * z <= 4 * variance) & (n > 0)


def quick_guess(n: Any, p: Any, z: Any) -> tuple[Any, Any]:
    """The quantile and whether it is certain, in half the arithmetic. It runs on arrays and on the compiler's symbols.

    The expansion's last term is left out, and counted in the error instead. Where the variance is at
    least 4 and |z| at most 4, the two come to under (0.055 + 0.015·z⁴)/variance.
    """
    pq, z2 = p * (1 - p), z * z
    variance = n * pq
    sd = np.sqrt(variance)
    second = z * ((14 * pq - 2) * (1 / 72) - ((1 + 2 * pq) * (1 / 72)) * z2)
    value = n * p + (p - 0.5) * (1 / 3) + sd * z + ((1 - 2 * p) * (1 / 6)) * z2 + second / sd
    k = np.rint(value)
    room = (0.5 - 2e-15 * n - abs(value - k)) * variance
    return k, (room > 0.055 + 0.015 * z2 * z2) & (variance >= 4) & (z2 <= 16) & (k >= 0) & (k <= n)


@kernel
def one_quantile(n: float, p: float, z: float) -> float:
    k = _by_expansion(n, p, z)
    return _by_summation(n, p, z) if k == UNDECIDED else k


@kernel(inline="always")
def _by_expansion(n: float, p: float, z: float) -> float:
    value, error = expansion(n, p, z)
    k = np.floor(value - error)
    return max(0.0, min(k, n)) if _applies(n, p, z) & (k == np.floor(value + error)) else UNDECIDED


@kernel
def _by_summation(n: float, p: float, z: float) -> float:
    if not (0 <= n < 2.0**53 and 0 <= p <= 1 and z == z):
        return np.nan
    if n == 0 or p == 0 or p == 1:
        return n * p
    if n * p * (1 - p) > HUGE_VARIANCE:
        return np.floor(expansion(n, p, min(max(z, -FAR_Z), FAR_Z))[0])
    # Count the rarer outcome, and always sum a lower tail, where floats are precise.
    flip = p > 0.5
    rare, w = (1 - p, -z) if flip else (p, z)
    trials = min(n, MOST_TRIALS)
    rare *= n / trials
    if trials * rare < 40 and w < 4:
        mass = math.exp(trials * math.log1p(-rare))
        k = _climb(trials, rare / (1 - rare), 0.0, mass, mass, _normal_cdf(w))
    elif w <= 0:
        k = _lower_tail_quantile(trials, rare, 1 - rare, max(w, -FAR_Z))
    else:
        k = trials - _lower_tail_quantile(trials, 1 - rare, rare, max(-w, -FAR_Z))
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
    """At most k failures precede the n-th success exactly when n + k trials hold at most k."""
    out = np.empty(len(n))
    for i in range(len(n)):
        k, q = _guess_failures(n[i], p[i], z[i]), 1 - p[i]
        enough, enough_error = expansion(n[i] + k, q, z[i])
        short, short_error = expansion(n[i] + k - 1, q, z[i])
        right = (enough + enough_error < k + 1) & (short - short_error >= k) & (k > 0) & (n[i] >= 1) & (p[i] > RARE)
        out[i] = k if right & _applies(n[i] + k - 1, q, z[i]) else UNDECIDED
    for i in range(len(n)):
        if out[i] == UNDECIDED:
            out[i] = _search_failures(n[i], p[i], z[i])
    return out


@kernel(inline="always")
def _guess_failures(n: float, p: float, z: float) -> float:
    q = 1 - p
    return np.floor((n * q + np.sqrt(n * q) * z + (1 + q) * (z * z - 1) * (1 / 6)) / p + 0.5)


@kernel
def _search_failures(n: float, p: float, z: float) -> float:
    if not (0 <= n < 2.0**50 and RARE < p <= 1 and abs(z) < np.inf):
        return np.nan
    z = min(max(z, -FAR_Z), FAR_Z)
    k = max(_guess_failures(n, p, z), 0.0) if n > 0 else 0.0
    while k > 0 and one_quantile(n + k - 1, 1 - p, z) <= k - 1:
        k -= 1
    while one_quantile(n + k, 1 - p, z) > k:
        k += 1
    return k
