"""The particles' family tree, from which their smoothed paths are read back.

Copying every particle's history at each resampling costs time that grows with the square of the
years. Here each year stores its own values and who the parents were, and lines that have died
out are dropped.
"""

import numpy as np

from sealpop.montecarlo.resampling import gather

# Copying a generation to drop its dead is worth it once this share of it has died.
PRUNE_SHARE = 0.4
# Each search for the dead goes through the whole tree, so it waits for a few years' worth.
PRUNE_EVERY = 3


class Ancestry:
    def __init__(self, first: np.ndarray) -> None:
        self._values = [first]
        self._parents: list[np.ndarray | None] = [None]
        self._unpruned = 0
        self.shape = first.shape[:-1]

    @property
    def size(self) -> int:
        """How many particle-years are stored."""
        return sum(values.shape[-1] for values in self._values)

    def extend(self, values: np.ndarray, parents: np.ndarray | None) -> None:
        """Add a year. `values` is (..., particle); no `parents` means each is its own line."""
        self._values.append(values)
        self._parents.append(parents)
        self._unpruned += parents is not None
        if self._unpruned == PRUNE_EVERY:
            self._unpruned = 0
            self._prune()

    def paths(self, particles: np.ndarray) -> np.ndarray:
        """(year, ..., particle) for these particles of the newest year."""
        years = []
        for values, parents in zip(self._values[::-1], self._parents[::-1], strict=True):
            years.append(values.take(particles, axis=-1))
            if parents is not None:
                particles = parents[particles]
        return np.stack(years[::-1])

    def _prune(self) -> None:
        living: np.ndarray = np.arange(self._values[-1].shape[-1], dtype=np.int32)
        for t in range(len(self._values) - 1, 0, -1):
            size, links, above = self._values[t - 1].shape[-1], self._parents[t], self._parents[t - 1]
            if links is None:
                links = np.arange(size, dtype=np.int32)
            alive = np.zeros(size, dtype=bool)
            alive[links if len(living) == len(links) else links[living]] = True
            living = np.flatnonzero(alive)
            if len(living) < (1 - PRUNE_SHARE) * size:
                self._values[t - 1] = gather(self._values[t - 1], living)
                # Dead particles still stored in year t get a wrong parent; nothing reads it.
                self._parents[t] = (np.cumsum(alive, dtype=np.int32) - 1)[links]
                if t > 1:
                    self._parents[t - 1] = living.astype(np.int32) if above is None else above[living]
                living = np.arange(len(living), dtype=np.int32)
