"""Ways to turn weighted particles into fewer or more even ones, all of them unbiased."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, cast

import numpy as np

from sealpop.montecarlo.compiled import kernel


def residual(probabilities: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices: ⌊size·p⌋ copies of each, and the rest drawn in proportion to what is left."""
    copies, left = _whole_parts(probabilities, size)
    # Cumulative exponentials, rescaled, are sorted uniforms: no search is needed.
    points = np.cumsum(rng.standard_exponential(size - int(copies.sum()) + 1))
    _add_hits(copies, left, points[:-1] / points[-1])
    return _repeated(copies, size)


def systematic(probabilities: np.ndarray, size: int, rng: np.random.Generator | None = None) -> np.ndarray:
    """Sorted indices picked by evenly spaced points with one random offset, for each row of `probabilities`.

    With no `rng` the offset is a half, which needs no seed and serves for display.
    """
    rows = np.ascontiguousarray(probabilities, dtype=float).reshape(-1, probabilities.shape[-1])
    picks = np.empty((len(rows), size), np.int32)
    _pick_evenly(rows, np.full(len(rows), 0.5) if rng is None else rng.random(len(rows)), picks)
    return picks.reshape(*probabilities.shape[:-1], size)


def thinned(probabilities: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The distinct indices among `size` systematic picks, and the log of each one's share of the picks."""
    keep, copies = np.unique(systematic(probabilities, size, rng), return_counts=True)
    return keep, np.log(copies / size)


@kernel
def _pick_evenly(rows: np.ndarray, offsets: np.ndarray, picks: np.ndarray) -> None:
    for row in range(len(rows)):
        shares, last = rows[row], rows.shape[1] - 1
        while last > 0 and not shares[last] > 0:
            last -= 1
        index, edge, gap = 0, shares[0], shares.sum() / picks.shape[1]
        for k in range(picks.shape[1]):
            while edge <= (k + offsets[row]) * gap and index < last:
                index += 1
                edge += shares[index]
            picks[row, k] = index


def resample_copies(
    log_weight: np.ndarray, even_share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Resample each of many small filters, the columns of (copy, ...) weights, whose ESS is under half.

    `even_share` of the chances ignores the weights. Gives each copy's parent and the log of that parent's
    expected number of copies, or None if no filter needed it.
    """
    size, flat = len(log_weight), log_weight.reshape(len(log_weight), -1)
    weights = np.exp(flat - flat.max(axis=0))
    totals = weights.sum(axis=0)
    if not (uneven := size * np.einsum("ij,ij->j", weights, weights) > 2 * totals * totals).any():
        return None
    expected = np.where(uneven, weights * ((1 - even_share) * size / totals) + even_share, 1.0)
    parents = np.ascontiguousarray(systematic(expected.T, size, rng).T)
    return parents.reshape(log_weight.shape), np.log(gather_copies(expected[None], parents)).reshape(log_weight.shape)


def gather_copies(values: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """`np.take_along_axis(values, parents[None], axis=1)` for (row, copy, ...) values, several times as fast."""
    size = parents[0].size
    places = parents.reshape(len(parents), size) * np.intp(size) + np.arange(size)
    out = np.empty((len(values), *parents.shape), values.dtype)
    for source, target in zip(values, out, strict=True):
        source.take(places, out=target.reshape(places.shape), mode="clip")
    return out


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


# Particles as records: dataclasses and tuples of arrays, each with the particles along its last axis.


def mapped[T](function: Callable[..., np.ndarray], first: T, *others: T) -> T:
    """A record like these, whose every array is `function` of theirs."""
    if first is None:
        return first
    if isinstance(first, tuple):
        return tuple(mapped(function, *parts) for parts in zip(first, *others, strict=True))  # type: ignore[return-value]
    if is_dataclass(kind := cast(Any, type(first))):
        parts: Any = ([getattr(one, field.name) for one in (first, *others)] for field in fields(kind))
        return cast(Any, kind)(*(mapped(function, *alike) for alike in parts))
    return function(first, *others)  # type: ignore[return-value]


def take[T](record: T, indices: np.ndarray) -> T:
    return mapped(lambda values: values.take(indices, axis=-1), record)


def join[T](records: Sequence[T]) -> T:
    return mapped(lambda *parts: np.concatenate(parts, axis=-1), *records)


def chosen[T](which: np.ndarray, new: T, old: T) -> T:
    """Each particle from `new` where `which` holds, and otherwise from `old`."""
    return mapped(lambda one, other: np.where(which, one, other), new, old)
