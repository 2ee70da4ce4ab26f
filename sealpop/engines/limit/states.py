"""Two ways to sum the states out of a particle, and to draw them again exactly."""

from dataclasses import dataclass, replace

import numpy as np

from sealpop.engines.exact.batch import Batch
from sealpop.engines.exact.kalman import kalman_year, sweep
from sealpop.engines.exact.paths import Effort, Followed, Walk, advance, follow


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Each particle's log likelihood through the year `before` and through this year, `now`.

    `carried` is a Kalman filter's state. With inner particle filters, `walk` holds them, and `earlier` what they were
    a year ago, less their history.
    """

    before: np.ndarray
    now: np.ndarray
    walk: Walk | None = None
    earlier: Walk | None = None
    carried: np.ndarray | None = None


@dataclass(frozen=True)
class ByKalman:
    """Quick and approximate. Guided exact paths, weighted by the ratio of the likelihoods, correct it."""

    effort: Effort

    def afresh(self, batch: Batch, rng: np.random.Generator) -> Likelihoods:
        return self._after(sweep(batch, batch.years[:-1]), batch)

    def extended(self, batch: Batch, last_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        return self._after(last_year.carried, batch)

    def reweighed(self, batch: Batch, this_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        """By a rule that differs in this year alone."""
        return self.afresh(batch, rng)

    def exactly(self, batch: Batch, known: Likelihoods, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
        """A path for each particle, and the log weight that makes it exact."""
        paths = follow(batch, self.effort, rng)
        return paths, paths.log_likelihood.sum(axis=0) + batch.weighing.of_path(batch, paths.path) - known.now

    def _after(self, before: np.ndarray | None, batch: Batch) -> Likelihoods:
        after = kalman_year(batch, batch.years[-1], before)
        totals = (
            np.zeros(batch.size) if carried is None else carried[-1, 0].sum(axis=0) for carried in (before, after)
        )
        earlier, now = (np.where(total < np.inf, total, -np.inf) for total in totals)
        return Likelihoods(earlier, now, carried=after)


@dataclass(frozen=True)
class ByParticles:
    """A plain particle filter inside each particle, which makes the run SMC² (Chopin et al. 2013)."""

    effort: Effort

    def afresh(self, batch: Batch, rng: np.random.Generator) -> Likelihoods:
        walk = None
        for _ in batch.years[1:]:
            walk = advance(walk, batch, self.effort, rng)
        return self._after(walk, batch, rng)

    def extended(self, batch: Batch, last_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        return self._after(last_year.walk, batch, rng)

    def reweighed(self, batch: Batch, this_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        walk, earlier = this_year.walk, this_year.earlier
        assert walk and earlier
        return self._after(replace(earlier, tracked=walk.tracked[:-1], parents=walk.parents[:-1]), batch, rng)

    def exactly(self, batch: Batch, known: Likelihoods, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
        assert known.walk
        return known.walk.picked(batch, rng), np.zeros(batch.size)

    def _after(self, walk: Walk | None, batch: Batch, rng: np.random.Generator) -> Likelihoods:
        after = advance(walk, batch, self.effort, rng)
        before = walk.log_likelihood.sum(axis=0) if walk else np.zeros(batch.size)
        earlier = walk and replace(walk, tracked=(), parents=())
        return Likelihoods(before, after.log_likelihood.sum(axis=0), after, earlier)
