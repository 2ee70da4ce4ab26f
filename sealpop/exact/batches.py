"""The exact engine's units of work: a batch of proposed parameters, with their likelihoods."""

from dataclasses import dataclass, replace

import numpy as np

from sealpop.exact.guided import guided_sample
from sealpop.exact.linearise import Batch, extended_kalman
from sealpop.exact.mixture import Mixture
from sealpop.exact.space import Space
from sealpop.kernels.readings import generator
from sealpop.kernels.resampling import rejection_control
from sealpop.models import Model
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays

BATCH = 256
# Draws are handled so many at a time that their matrices and paths hold about this many numbers.
NUMBERS_AT_ONCE = 30_000_000
# A draw with less than this share of its batch's mean weight is kept only now and then.
NEGLIGIBLE = 0.1


@dataclass(frozen=True, eq=False)
class Proposal:
    """`paths` is how many guided paths each draw gets; with none, its likelihood is approximate."""

    space: Space
    mixture: Mixture
    paths: int
    stream: tuple[int, ...]
    passes: int = 1

    @property
    def model(self) -> Model:
        return self.space.model

    def guided(self, points: np.ndarray, columns: np.ndarray, rng: np.random.Generator) -> Sample:
        parts = (points.take(chunk, 1) for chunk in self.chunks(columns))
        return Sample.join([guided_sample(self.space, part, self.paths, rng, self.passes) for part in parts])

    def explore(self, index: int) -> Arrays:
        """Batch `index`, for adapting the mixture."""
        u, points, log_prior, rng = self._draw(index)
        log_likelihood = np.full(BATCH, -np.inf)
        possible = np.flatnonzero(log_prior > -np.inf)
        if self.paths:
            log_likelihood[possible] = self.guided(points, possible, rng).log_weight
        else:
            for columns in self.chunks(possible):
                with np.errstate(all="ignore"):
                    log_likelihood[columns] = extended_kalman(Batch(self.space, points.take(columns, 1)))[0]
        return {"u": u, "log_prior": log_prior, "log_likelihood": log_likelihood}

    def sample(self, index: int) -> Arrays:
        """Batch `index` of the posterior sample, and in "every_log_weight" the weights before thinning."""
        u, points, log_prior, rng = self._draw(index)
        possible = np.flatnonzero(log_prior > -np.inf)
        sample = replace(self.guided(points, possible, rng), ancestor=index * BATCH + possible)
        every = np.full(BATCH, -np.inf)
        every[possible] = sample.log_weight + log_prior[possible] - self.mixture.log_density(u, log_prior)[possible]
        log_threshold = np.logaddexp.reduce(every) + np.log(NEGLIGIBLE / BATCH)
        kept = sample.take(*rejection_control(every[possible], log_threshold, rng))
        return kept.arrays() | {"every_log_weight": every}

    def chunks(self, columns: np.ndarray) -> list[np.ndarray]:
        years, regions = self.model.counts.values.shape
        side = max(self.model.sizes) * (regions if self.model.coupled else 1)
        each = regions * (years * (9 * max(self.model.sizes) * side + 2 * self.paths) + 12 * side * self.paths)
        return np.array_split(columns, np.clip(-(-len(columns) * each // NUMBERS_AT_ONCE), 1, len(columns)))

    def _draw(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.random.Generator]:
        rng = generator(*self.stream, index)
        u = self.mixture.sample(self.space, BATCH, rng)
        return u, *self.space.to_point(u), rng
