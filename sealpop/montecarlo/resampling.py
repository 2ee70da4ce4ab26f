"""Ways to turn weighted particles into fewer or more even ones, all of them unbiased."""

import numpy as np

from sealpop.montecarlo.compiled import kernel


def residual(probabilities: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices: ⌊size·p⌋ copies of each, and the rest drawn in proportion to what is left."""
    copies, left = _whole_parts(probabilities, size)
    # Cumulative exponentials, rescaled, are sorted uniforms: no search is needed.
    points = np.cumsum(rng.standard_exponential(size - int(copies.sum()) + 1))
    _add_hits(copies, left, points[:-1] / points[-1])
    return _repeated(copies, size)


def systematic(probabilities: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices picked by evenly spaced points with one random offset."""
    copies = np.zeros(len(probabilities), dtype=np.int32)
    _add_hits(copies, probabilities, (rng.random() + np.arange(size)) / size)
    return _repeated(copies, size)


@kernel
def _whole_parts(probabilities: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    copies, left = np.empty(len(probabilities), np.int32), np.empty(len(probabilities))
    for i in range(len(copies)):
        copies[i] = np.int32(size * probabilities[i])
        left[i] = size * probabilities[i] - copies[i]
    return copies, left


@kernel
def _repeated(copies: np.ndarray, size: int) -> np.ndarray:
    """Each index as often as `copies` says, with no branch to mispredict: count the indices that end before a place."""
    ends, end = np.zeros(size + 1, np.int32), 0
    for count in copies:
        end = min(end + count, size)
        ends[end] += 1
    for place in range(1, size):
        ends[place] += ends[place - 1]
    return ends[:size]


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
    rows = values.reshape(-1, values.shape[-1])
    out = np.empty((len(rows), len(indices)), values.dtype)
    gather_into(rows, indices, out)
    return out.reshape(*values.shape[:-1], len(indices))


@kernel
def gather_into(rows: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(rows)):
        source, target = rows[row], out[row]
        for i in range(len(indices)):
            target[i] = source[np.uint32(indices[i])]


def rejection_control(
    log_weights: np.ndarray, log_threshold: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each particle with probability min(1, w/threshold), and lift its weight to match.

    Returns the indices kept and their new log weights.
    """
    keep = np.flatnonzero(log_weights + rng.standard_exponential(len(log_weights)) > log_threshold)
    return keep, np.maximum(log_weights[keep], log_threshold)
