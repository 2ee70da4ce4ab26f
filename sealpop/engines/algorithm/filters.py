"""A bootstrap filter for each of many values of the parameters, all run at once. They are the exact engine's."""

from dataclasses import dataclass

import numpy as np

from sealpop.engines.exact.batch import Batch
from sealpop.engines.exact.linearise import Linearisation
from sealpop.engines.exact.paths import PATHS_AT_ONCE, STORED_AT_ONCE, Effort, Followed, Walk, advance
from sealpop.models import Model
from sealpop.montecarlo import columns
from sealpop.results.sample import Sample

# More would add over a third to a filter's time.
SURVEYED_PATHS = 8


@dataclass(frozen=True, eq=False)
class Filters:
    """Each filter's unbiased `log_likelihood` of the rows so far, and that `before` the latest row.

    Any surveys count as part of the last row. Until that is reached, the filters keep their particles in `walk`;
    after it, each keeps only one of its `paths`. `theta` has a column for each filter, and the fixed values too.
    """

    theta: np.ndarray
    before: np.ndarray
    log_likelihood: np.ndarray
    walk: Walk | None
    paths: Followed | None

    def __getitem__(self, indices: np.ndarray) -> "Filters":
        return columns.take(self, indices)

    def where(self, which: np.ndarray, others: "Filters") -> "Filters":
        """These filters where `which` holds, and the others elsewhere."""
        return columns.chosen(which, self, others)

    def draws(self, log_weight: np.ndarray | None = None) -> Sample:
        """What to return as `draws`, once the filters have reached the last row."""
        if self.paths is None:
            raise ValueError("Filters have draws only once they have reached the last row.")
        order = np.arange(len(self.log_likelihood))
        weights = np.zeros(len(order)) if log_weight is None else log_weight
        return Sample(self.theta, self.paths.path, self.paths.last_state, weights, order)


def run_filters(model: Model, theta: np.ndarray, particles: int, rows: int, rng: np.random.Generator) -> Filters:
    """Through so many rows. They go a few at a time, so as to stay in cache."""
    at_once = min(PATHS_AT_ONCE, STORED_AT_ONCE // rows) // (particles * len(model.counts.regions))
    chunks = np.array_split(theta, -(-theta.shape[1] // max(at_once, 1)), axis=1)
    return columns.join([_advanced(model, chunk, None, particles, rows, rng) for chunk in chunks])


def extended(model: Model, filters: Filters, rng: np.random.Generator) -> Filters:
    """Through one more row."""
    if (walk := filters.walk) is None:
        raise ValueError("These filters have reached the last row.")
    return _advanced(model, filters.theta, walk, len(walk.log_weight), 1, rng)


@np.errstate(all="ignore")
def _advanced(
    model: Model, theta: np.ndarray, walk: Walk | None, particles: int, rows: int, rng: np.random.Generator
) -> Filters:
    batch, effort = Batch.at(Linearisation.unguided(model), theta), Effort(particles, passes=0)
    for _ in range(rows - 1):
        walk = advance(walk, batch, effort, rng)
    before = walk.log_likelihood.sum(axis=0) if walk else np.zeros(batch.size)
    walk = advance(walk, batch, effort, rng)
    log_likelihood = walk.log_likelihood.sum(axis=0)
    if len(walk.tracked) < len(model.counts.years):
        return Filters(theta, before, log_likelihood, walk, None)
    path, log_survey = _surveyed(walk, batch, rng) if model.surveys else (walk.picked(batch, rng), 0.0)
    return Filters(theta, before, log_likelihood + log_survey, None, path)


def _surveyed(walk: Walk, batch: Batch, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
    """Regions that are filtered apart meet only in whole paths. The surveys weigh several of those, and pick one."""
    kept, log_total = walk.picked(batch, rng), np.full(batch.size, -np.inf)
    for _ in range(SURVEYED_PATHS):
        paths = walk.picked(batch, rng)
        log_weight = batch.model.log_survey(paths.path, batch.params(0))
        log_weight = np.where(log_weight < np.inf, log_weight, -np.inf)
        log_total = np.logaddexp(log_total, log_weight)
        kept = columns.chosen(log_weight + rng.exponential(size=batch.size) > log_total, paths, kept)
    return kept, log_total - np.log(SURVEYED_PATHS)
