"""The reference for any model: many independent bootstrap filters, which assume nothing about it.

Each sorts its particles and gives them evenly spread noise, as in sequential quasi-Monte Carlo (Gerber and
Chopin 2015). That leaves it unbiased, and makes it far steadier where the state has one dimension.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from sealpop.compare.validation.answer import Answer, reported
from sealpop.models import Model
from sealpop.models.arrays import State
from sealpop.montecarlo.normals import standard_normal
from sealpop.montecarlo.readings import Quantiles
from sealpop.montecarlo.resampling import systematic
from sealpop.runs.folder import Arrays

# Multiples of these, modulo 1, are as even as any. Later draws in a step are plainly random.
STRIDES = ((5**0.5 - 1) / 2, 2**0.5 - 1)
# The reference's own checks, in every row: the SD of the filters' log evidences, and their median ESS.
STEADY, LEAST_ESS = 0.5, 25


class _Even(Quantiles):
    """A random shift makes each particle's noise exactly standard normal."""

    def __init__(self, shape: tuple[int, int], strides: Sequence[float], rng: np.random.Generator) -> None:
        super().__init__(None)
        self.shape, self.strides, self.rng = shape, list(strides), rng

    def next_noise(self) -> np.ndarray:
        if not self.strides:
            return standard_normal(self.rng, self.shape)
        points = self.strides.pop(0) * np.arange(self.shape[1]) + self.rng.random((self.shape[0], 1))
        return ndtri((points - np.floor(points)).clip(1e-16))


class Cloud:
    """Particles at the parameters `theta`, or with None, at draws from the prior.

    Regions that are independent have a row of weights each, and are resampled apart.
    """

    def __init__(self, model: Model, theta: np.ndarray | None, size: int, rng: np.random.Generator) -> None:
        self.model, self.rng, self.shape = model, rng, (len(model.counts.regions), size)
        self.theta = model.priors.sample(rng, size) if theta is None else theta[:, None]
        self.params = model.params(self.theta)
        self.apart = theta is not None and not (model.moves_together or model.surveys)
        self.state: State = []
        self.log_weight = self.weights = np.zeros((self.shape[0] if self.apart else 1, size))

    def advance(self, t: int) -> None:
        model, draw = self.model, _Even(self.shape, STRIDES * (len(self.weights) == self.shape[0]), self.rng)
        state = model.next_state(self.state, self.params, draw, t) if t else model.first_state(self.params, draw)
        self.state = [np.broadcast_to(x, self.shape) for x in state]
        self.log_weight = self._grouped(draw.log_correction)

    def weigh(self, t: int, log_likelihood: np.ndarray | None = None) -> float:
        """By row t's data, unless another likelihood is given. Returns that row's term of the log evidence."""
        model = self.model
        if log_likelihood is None:
            log_likelihood = model.state_log_likelihood(t, self.state, self.params)
        log_weight = self.log_weight + self._grouped(log_likelihood)
        log_weight = log_weight + model.survey_log_likelihood(t, self.state, self.params)
        log_weight = np.nan_to_num(log_weight, nan=-1e300, neginf=-1e300)
        top = log_weight.max(axis=1, keepdims=True)
        weights = np.exp(log_weight - top)
        self.weights = weights / (total := weights.sum(axis=1, keepdims=True))
        return float((top + np.log(total / self.shape[1])).sum())

    def quantities(self) -> dict[str, np.ndarray]:
        """As (region, particle). Free parameters have filtering means too."""
        free = zip(self.model.priors.labels, self.theta, strict=True) if self.theta.shape[1] > 1 else ()
        return reported(self.model, self.state, self.params) | {k: np.broadcast_to(x, self.shape) for k, x in free}

    def resample(self) -> None:
        orders = np.argsort(self.state[-1][: len(self.weights)], axis=1)
        parents = [order[systematic(w[order], len(w), self.rng)] for order, w in zip(orders, self.weights, strict=True)]
        self.state = [np.stack([row[parents[r % len(parents)]] for r, row in enumerate(part)]) for part in self.state]
        if self.theta.shape[1] > 1:
            self.theta = self.theta[:, parents[0]]
            self.params = self.model.params(self.theta)

    def _grouped(self, terms: np.ndarray | float) -> np.ndarray:
        terms = np.broadcast_to(terms, self.shape)
        return terms if self.apart else terms.sum(axis=0, keepdims=True)


def run_cloud(cloud: Cloud) -> Arrays:
    """One filter, row by row. Its means and variances are (row, quantity, region)."""
    model, terms, ess, means, variances = cloud.model, [], [], [], []
    with np.errstate(all="ignore"):
        for t in range(len(model.counts.years)):
            cloud.advance(t)
            terms.append(cloud.weigh(t))
            ess.append(1 / np.square(cloud.weights).sum(axis=1))
            quantities = cloud.quantities()
            values = np.where(cloud.weights > 0, np.stack(list(quantities.values())), 0.0)
            means.append(np.vecdot(values, cloud.weights))
            variances.append(np.vecdot(np.square(values - means[-1][..., None]), cloud.weights))
            cloud.resample()
    rows = {"log_evidence": np.cumsum(terms), "ess": ess, "mean": means, "variance": variances}
    return {name: np.array(x) for name, x in rows.items()} | {"quantities": np.array(list(quantities))}


def pooled(runs: Sequence[Arrays], size: int) -> Answer:
    """Each filter counts by its evidence so far, which removes the bias that its own means have."""
    log_evidence, ess, mean, variance = (
        np.stack([run[name] for run in runs]) for name in ("log_evidence", "ess", "mean", "variance")
    )
    count, top, ess = len(runs), log_evidence.max(axis=0), np.median(ess, axis=0)
    with np.errstate(all="ignore"):
        ratio = np.exp(log_evidence - top)
        weight = (ratio / ratio.sum(axis=0))[..., None, None]
        centre = (weight * mean).sum(axis=0)
        error = np.sqrt(np.square(weight * (mean - centre)).sum(axis=0) * count / max(count - 1, 1))
        sd = np.sqrt((weight * (variance + np.square(mean - centre))).sum(axis=0))
        sound = (log_evidence.std(axis=0) <= STEADY) & (ess.min(axis=1) >= LEAST_ESS) & (top > -1e299)
    names = runs[0]["quantities"].tolist()
    mean_of, error_of, sd_of = (dict(zip(names, x.swapaxes(0, 1), strict=True)) for x in (centre, error, sd))
    return Answer(
        method=f"{count} independent filters of {size:,} particles",
        reach=int(np.logical_and.accumulate(sound & np.isfinite(sd).all(axis=(1, 2))).sum()),
        freedom=count - 1,
        share=(ess / size).prod(axis=1),
        log_evidence=top + np.log(ratio.mean(axis=0)),
        log_evidence_error=ratio.std(axis=0) / ratio.mean(axis=0) / np.sqrt(max(count - 1, 1)),
        mean=mean_of,
        mean_error=error_of,
        sd=sd_of,
    )
