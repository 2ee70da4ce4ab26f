"""Two ways to sum the states out of a particle, and to draw them again exactly.

Each gives a list of arrays with the particles along their last axis: the log weight through the
year before, that through this year, and whatever else it needs to carry on.
"""

from dataclasses import dataclass, replace

import numpy as np

from sealpop.engines.exact.batch import Batch
from sealpop.engines.exact.kalman import kalman_year
from sealpop.engines.exact.paths import Effort, Followed, Walk, follow, log_mean_weight
from sealpop.engines.exact.sweep import sweep

type Sums = list[np.ndarray]


@dataclass(frozen=True)
class ByKalman:
    """Quick and approximate. Guided exact paths, weighted by the ratio of the likelihoods, correct it."""

    effort: Effort

    def afresh(self, batch: Batch, rng: np.random.Generator) -> Sums:
        before = sweep(batch, batch.years[:-1])
        both = before, kalman_year(batch, batch.years[-1], before)
        return [np.zeros(batch.size) if x is None else log_mean_weight(x).sum(axis=0) for x in both]

    def extended(self, batch: Batch, sums: Sums, rng: np.random.Generator) -> Sums:
        """From the year before's."""
        return self.afresh(batch, rng)

    def reweighed(self, batch: Batch, sums: Sums, rng: np.random.Generator) -> Sums:
        """From this year's, by a rule that differs in this year alone."""
        return self.afresh(batch, rng)

    def exactly(self, batch: Batch, sums: Sums, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
        """A path for each particle, and the log weight that makes it exact."""
        found = follow(batch, self.effort, rng)
        return found, found.log_likelihood.sum(axis=0) + batch.weighing.of_path(batch, found.path) - sums[1]


@dataclass(frozen=True)
class ByParticles:
    """A plain particle filter inside each particle, which makes the run SMC² (Chopin et al. 2013)."""

    paths: int

    def afresh(self, batch: Batch, rng: np.random.Generator) -> Sums:
        walk = Walk()
        for _ in batch.years[1:]:
            walk = walk.on(batch, self.paths, rng)
        return self._from(walk, batch, rng)

    def extended(self, batch: Batch, sums: Sums, rng: np.random.Generator) -> Sums:
        return self._from(Walk(sums[3], sums[4:]) if sums else Walk(), batch, rng)

    def reweighed(self, batch: Batch, sums: Sums, rng: np.random.Generator) -> Sums:
        return self._from(Walk(sums[2], sums[4:-2]), batch, rng)

    def exactly(self, batch: Batch, sums: Sums, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
        return Walk(sums[3], sums[4:]).picked(batch.layout, rng), np.zeros(batch.size)

    def _from(self, walk: Walk, batch: Batch, rng: np.random.Generator) -> Sums:
        after = walk.on(batch, self.paths, rng)
        if walk.carried is None:
            walk = replace(walk, carried=np.zeros((1, 1, 1, batch.size)))
        both = [np.asarray(one.carried) for one in (walk, after)]
        return [*(log_mean_weight(carried).sum(axis=0) for carried in both), *both, *after.history]
