"""Resampling within thousands of small filters at once. Each is a column of (copy, ...) arrays."""

import numpy as np

from sealpop.montecarlo.compiled import kernel


def resample_copies(
    log_weight: np.ndarray, even_share: float, rng: np.random.Generator
) -> tuple[np.ndarray | None, np.ndarray]:
    """Systematic resampling of the filters whose ESS is under half; `even_share` of it ignores the weights.

    Gives each copy's parent, or None if no filter needed it, and the log of that parent's expected offspring.
    """
    flat = log_weight.reshape(len(log_weight), -1)
    weights = np.ascontiguousarray(np.exp(flat - flat.max(axis=0)).T)
    parents, expected = np.empty(weights.shape, np.int32), np.empty(weights.shape)
    if not _resample(weights, even_share, rng.random(len(weights)), parents, expected):
        return None, expected
    return np.ascontiguousarray(parents.T).reshape(log_weight.shape), np.log(expected).T.reshape(log_weight.shape)


@kernel
def _resample(
    weights: np.ndarray, even_share: float, offsets: np.ndarray, parents: np.ndarray, expected: np.ndarray
) -> bool:
    copies, any_uneven = weights.shape[1], False
    for column in range(len(weights)):
        own, total, squares, last = weights[column], 0.0, 0.0, 0
        for k in range(copies):
            total += own[k]
            squares += own[k] * own[k]
            last = k if own[k] > 0 or even_share > 0 else last
        uneven = copies * squares > 2 * total * total
        any_uneven |= uneven
        scale, parent = (1 - even_share) * copies / total, 0
        edge = own[0] * scale + even_share
        for k in range(copies):
            while uneven and edge <= k + offsets[column] and parent < last:
                parent += 1
                edge += own[parent] * scale + even_share
            parents[column, k] = parent if uneven else k
            expected[column, k] = own[parent] * scale + even_share if uneven else 1.0
    return any_uneven


def gather_copies(values: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """`np.take_along_axis(values, parents[None], axis=1)` for (row, copy, ...) values, several times as fast."""
    size = parents[0].size
    places = parents.reshape(len(parents), size) * np.intp(size) + np.arange(size)
    out = np.empty((len(values), *parents.shape), values.dtype)
    for source, target in zip(values, out, strict=True):
        source.take(places, out=target.reshape(places.shape), mode="clip")
    return out
