"""The limit under weak smoothing, by pairing each draw of the true posterior with a twin whose parameters drift.

Weak smoothing moves the posterior by about 0.01 SD, which would be lost in the noise of two independent samples. But
its jitter hardly changes the likelihood, so it can be drawn from its prior and weighed. The twins share their first
parameters and the noise of their paths, and both are exact importance samples. So most of their error cancels.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.montecarlo.variates import standard_normal
from sealpop.results import Posterior
from sealpop.results.discrepancy import Discrepancy, Gap, paired, shared_labels
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays
from sealpop.smc import kalman
from sealpop.smc.exact import ImportanceSampler
from sealpop.smc.limit.target import Drift
from sealpop.smc.linearise import Batch
from sealpop.smc.resampling import chosen, thinned
from sealpop.smc.weights import usable

# Each twin picks its jitter from so many opposite pairs. Within a pair, the first-order change in the weight cancels.
PAIRS = 6
# The Kalman filter only guides that pick, so it is not trusted beyond this change in the log likelihood.
MOST_CHANGE = 10.0
# The draws of a batch that are kept, with their paths.
KEPT = 384


@dataclass(frozen=True, eq=False)
class Pairing:
    """`moments` are each year's filtering mean of the unbounded parameters, above their covariance.

    Those of the unsmoothed model will do. The bias is in proportion to them, and weak smoothing hardly changes them.
    """

    sampler: ImportanceSampler
    settings: FilterSettings
    moments: np.ndarray
    seed: int

    @np.errstate(all="ignore")
    def batch(self, index: int) -> Arrays:
        """Some of the limit's draws, every log weight, the share of the ESS that smoothing leaves, and the biases."""
        rng, estimator = generator(self.seed, index, 14), self.sampler.estimator
        points, log_ratio, numbers = self.sampler.propose(index, rng)
        plain = Batch.at(estimator.linear, points, estimator.starts)
        drifted, log_pick = self._drifted(plain, rng)
        limit, truth = (estimator.weigh_batch(batch, generator(self.seed, index, 15)) for batch in (drifted, plain))
        limit = replace(limit, log_weight=limit.log_weight + log_ratio + log_pick, ancestor=numbers)
        truth = replace(truth, log_weight=truth.log_weight + log_ratio)
        weights, true_weights = (usable(side.log_weight, "the limit") for side in (limit, truth))

        twins = _posterior(plain.model, limit, truth), _posterior(plain.model, truth, limit)
        gaps = paired(*twins, [*twins[1].labels, *twins[1].cells])
        keep, log_share = thinned(weights.normalised, KEPT, rng)
        return limit.take(keep, weights.log_sum + log_share).arrays() | {
            "every_log_weight": np.pad(weights.log, (0, self.sampler.proposed - len(limit)), constant_values=-np.inf),
            "ess_share": np.array(weights.ess / true_weights.ess),
            "gaps": np.array([[gap.size, gap.error] for gap in gaps]),
        }

    def _drifted(self, plain: Batch, rng: np.random.Generator) -> tuple[Batch, np.ndarray | float]:
        """With one path of jitter for each draw, and the log weight that allows for how it was picked."""
        drift = Drift(plain.model, self.settings)
        for t in np.flatnonzero(drift.years).tolist():
            drift.learn(t, self.moments[t - 1, 0], self.moments[t - 1, 1:])

        def along(jitter: np.ndarray) -> Batch:
            return replace(plain, thetas=drift.thetas(plain.thetas[0], jitter, plain.years[-1]))

        shape = drift.size * int(drift.years.sum()), plain.size
        if not self.sampler.inner.passes:
            # The Kalman filter misleads on such a model, so there is nothing to pick by.
            return along(standard_normal(rng, shape)), 0.0
        own = kalman.log_likelihood(kalman.sweep(plain, plain.years))
        picked, log_picked, log_total = np.empty(shape), np.zeros(plain.size), np.full(plain.size, -np.inf)
        for _ in range(PAIRS):
            noise = standard_normal(rng, shape)
            for jitter in (noise, -noise):
                change = kalman.log_likelihood(kalman.sweep(along(jitter), plain.years)) - own
                change = np.nan_to_num(change).clip(-MOST_CHANGE, MOST_CHANGE)
                log_total = np.logaddexp(log_total, change)
                taken = change + rng.standard_exponential(plain.size) >= log_total
                picked[:, taken], log_picked[taken] = jitter[:, taken], change[taken]
        return along(picked), log_total - np.log(2 * PAIRS) - log_picked


def _posterior(model: Model, side: Sample, twin: Sample) -> Posterior:
    """A path with no weight may be undefined, so its twin's stands in."""
    kept = np.flatnonzero(np.fmax(side.log_weight, twin.log_weight) > -np.inf)
    defined = chosen(side.log_weight > -np.inf, side, twin).take(kept, side.log_weight[kept])
    return Posterior.from_sample(model, defined, np.zeros(len(kept), int), "independent")


def bias_table(posterior: Posterior, batches: list[Arrays]) -> pd.DataFrame:
    """Of every quantity that varies: the mean over the batches, whose errors are independent."""
    by_batch = np.array([batch["gaps"] for batch in batches]).transpose(1, 2, 0, 3)
    gaps = (Gap(size.mean(axis=0), np.linalg.norm(error, axis=0) / len(batches), 0.0) for size, error in by_batch)
    table = pd.DataFrame({"quantity": [*posterior.labels, *posterior.cells]} | Discrepancy(*gaps).columns())
    return table[table["quantity"].isin(shared_labels(posterior, posterior))]
