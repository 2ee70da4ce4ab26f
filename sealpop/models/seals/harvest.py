"""Known removals, in the three categories of Thomas et al. (2011)."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import pick_regions
from sealpop.data.grids import Source, name_of
from sealpop.data.harvest import read_harvest
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.draws import Draws
from sealpop.models.seals.processes import Process

# Keeps an empty region from dividing by zero.
NOBODY = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Harvest(Process):
    """`taken[t]` is (pups, adults, all ages) by region, removed on the way to year t.

    Adults of each age and sex go in proportion to their numbers, and then so do all ages from what
    is left. No more are taken than there are. What is left of each class is rounded: to the nearest
    animal, or `by_chance`, so that on average even a very few removals count in full.
    """

    taken: np.ndarray
    by_chance: bool = False

    @classmethod
    def of(cls, rows: Iterable[Sequence[Any]], years: np.ndarray, regions: int) -> "Harvest":
        """A row is a year, a region's position and three numbers. It is taken after that year's breeding."""
        taken = np.zeros((len(years), 3, regions, 1))
        for year, region, *numbers in rows:
            if years[0] <= year < years[-1]:
                taken[year - years[0] + 1, :, region, 0] += numbers
        return cls(taken)

    def through(self, years: int) -> "Harvest":
        """For this many years, with nothing taken in those that are new."""
        return Harvest(np.concatenate([self.taken, np.zeros((years, *self.taken.shape[1:]))])[:years])

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        pups, *females = state
        before = params["adults_per_female"] * sum(females[1:], females[0]) + NOBODY
        pups, adults = self.left(pups, before, t, draw.xp)
        left = [pups, *(n * (adults / before) for n in females)]
        return [np.floor(n) + draw.binomial(1.0, n % 1) if self.by_chance else draw.whole(n) for n in left]

    def left(self, pups: Array, adults: Array, t: Any, xp: Any = NUMPY) -> tuple[Array, Array]:
        """Those of each that remain, on the way to year t."""
        taken = xp.as_tensor(self.taken)[t]
        pups, adults = xp.maximum(pups - taken[0], 0.0), xp.maximum(adults - taken[1], NOBODY)
        spared = xp.maximum(1 - taken[2] / (pups + adults), 0.0)
        return pups * spared, adults * spared

    def __repr__(self) -> str:
        return f"Harvest({self.taken.sum():.0f} in all, {hashlib.sha256(self.taken.tobytes()).hexdigest()[:16]})"


def removal_rows(removals: float | Source, span: range, sizes: dict[str, float]) -> list[list[Any]]:
    """As `Harvest.of` takes them, from a harvest table, or a yearly number shared among regions by their `sizes`."""
    regions = tuple(sizes)
    if isinstance(removals, str | Path | pd.DataFrame):
        rows = [row for row in read_harvest(removals, [], regions=regions) if row[0] in span]
        if not rows:
            raise InputError(f"{name_of(removals)} has no removals from {span[0]} to {span[-1]}.")
        return [[year, *pick_regions([region], regions, "The fit"), *taken] for year, region, *taken in rows]
    if not 0 <= removals < 1e12:
        raise InputError(f"Removals must be zero or more, not {removals}.")
    shares = [size + NOBODY for size in sizes.values()]
    return [[year, r, 0, 0, removals * share / sum(shares)] for year in span for r, share in enumerate(shares)]
