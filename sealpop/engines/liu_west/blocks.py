"""How the filter saves time and memory. Nothing here changes what it computes.

Particles are handled a block at a time, so that temporaries stay in cache, and are overwritten in
place, so that there is never a second copy of them all.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sealpop.models import Model
from sealpop.montecarlo.resampling import gather

REGION_PARTICLES = 24_576


def block_size(model: Model) -> int:
    return max(REGION_PARTICLES // len(model.counts.regions), 512)


def blocks(particles: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, particles, size))


def first_survivors(
    batch: Callable[[], tuple[np.ndarray, Sequence[np.ndarray]]], wanted: int
) -> tuple[list[np.ndarray], int]:
    """Call `batch`, which gives its survivors' indices and arrays of all its particles, until there are enough.

    Also returns the number of trials before one survivor too many, which makes the evidence unbiased.
    """
    whole: list[np.ndarray] = []
    have = tried = 0
    while have <= wanted:
        keep, arrays = batch()
        room = wanted - have
        tried += int(keep[room]) if len(keep) > room else arrays[0].shape[-1]
        whole = whole or [np.empty((*array.shape[:-1], wanted), array.dtype) for array in arrays]
        for target, array in zip(whole, arrays, strict=True):
            target[..., have : have + len(keep)] = gather(array, keep[:room])
        have += len(keep)
    return whole, tried


def safe_starts(parents: np.ndarray, size: int) -> np.ndarray:
    """Where the blocks start, in an order in which each can be overwritten once its own parents have been read.

    Parents are sorted, so at each edge at most one side has parents on the other. That side goes first.
    """
    starts = np.arange(0, len(parents), size)
    stretch = np.cumsum(parents[starts] >= starts)
    return starts[np.lexsort((-starts, stretch))]
