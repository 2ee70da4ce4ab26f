"""Ways to turn weighted particles into fewer or more even ones, all of them unbiased."""

import numpy as np

from sealpop.kernels.compiled import kernel


def residual(probabilities: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices: ⌊size·p⌋ copies of each, and the rest drawn in proportion to what is left."""
    expected = size * probabilities
    copies = expected.astype(np.int64)
    # Cumulative exponentials, rescaled, are sorted uniforms: no search is needed.
    points = np.cumsum(rng.standard_exponential(size - int(copies.sum()) + 1))
    _add_hits(copies, expected - copies, points[:-1] / points[-1])
    return np.repeat(np.arange(len(copies), dtype=np.int32), copies)


def systematic(probabilities: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices picked by evenly spaced points with one random offset."""
    copies = np.zeros(len(probabilities), dtype=np.int64)
    _add_hits(copies, probabilities, (rng.random() + np.arange(size)) / size)
    return np.repeat(np.arange(len(copies), dtype=np.int32), copies)


@kernel
def _add_hits(copies: np.ndarray, shares: np.ndarray, points: np.ndarray) -> None:
    """Count the sorted points of [0, 1) that fall in each share."""
    total, last = 0.0, 0
    for i in range(len(shares)):
        total += shares[i]
        if shares[i] > 0:
            last = i
    i, edge = 0, shares[0]
    for point in points:
        while edge <= point * total and i < last:
            i += 1
            edge += shares[i]
        copies[i] += 1


def gather(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`values.take(indices, axis=-1)` at twice the speed, for indices that are known to be in range."""
    return _gather(values.reshape(-1, values.shape[-1]), indices).reshape(*values.shape[:-1], len(indices))


@kernel
def _gather(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), len(indices)), rows.dtype)
    for row in range(len(rows)):
        source, target = rows[row], out[row]
        for i in range(len(indices)):
            target[i] = source[np.uint32(indices[i])]
    return out


def rejection_control(
    log_weights: np.ndarray, log_threshold: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each particle with probability min(1, w/threshold), and lift its weight to match.

    Returns the indices kept and their new log weights.
    """
    keep = np.flatnonzero(log_weights + rng.standard_exponential(len(log_weights)) > log_threshold)
    return keep, np.maximum(log_weights[keep], log_threshold)
