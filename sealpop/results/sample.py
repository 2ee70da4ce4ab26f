"""Weighted draws with their paths: what one run of any engine returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from sealpop import limits
from sealpop.data import Counts
from sealpop.smc.resampling import join, take, thinned
from sealpop.smc.weights import Weights

# On a long series, an array of paths has about so many cells: but never too few paths for a 95% interval.
PATH_CELLS, FEWEST_PATHS = 1_000_000, 200


def affordable_paths(counts: Counts, wanted: int) -> int:
    """How many of the `wanted` paths through these data to hold at once. A short series can afford them all."""
    if len(counts.values) <= limits.LONG:
        return wanted
    return min(wanted, max(PATH_CELLS // counts.values.size, FEWEST_PATHS))


@dataclass(frozen=True, eq=False)
class Columns:
    """Every field is an array with the draws along its last axis."""

    def __len__(self) -> int:
        return next(iter(self.arrays().values())).shape[-1]

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, indices: np.ndarray) -> Self:
        return take(self, indices)

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> Self:
        """From a saved run, which may hold more."""
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

    @classmethod
    def join(cls, several: Sequence[Self]) -> Self:
        return join(several)


@dataclass(frozen=True, eq=False)
class Sample(Columns):
    theta: np.ndarray
    path: np.ndarray
    last_state: np.ndarray
    log_weight: np.ndarray
    ancestor: np.ndarray

    def take(self, indices: np.ndarray, log_weight: np.ndarray | None = None) -> Self:
        taken = super().take(indices)
        return taken if log_weight is None else replace(taken, log_weight=log_weight)

    def thinned(self, size: int, rng: np.random.Generator) -> Self:
        """At most `size` distinct draws, which share the total weight."""
        weights = Weights(self.log_weight)
        keep, log_share = thinned(weights.normalised, size, rng)
        return self.take(keep, weights.log_sum + log_share)
