"""Unbiased estimates of the likelihood at given parameters, and the one tuner of their inner particles."""

from dataclasses import dataclass, replace

import numpy as np

from sealpop import limits
from sealpop.models import Model
from sealpop.results.sample import Sample
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Approximation, Correction
from sealpop.smc.linearise import Batch, Linearisation
from sealpop.smc.mixture import Space

# Points in a trial. A pair of estimates at each gives their SD to about a tenth.
TRIALS = 64
# Beyond these, a fit takes many minutes. A bootstrap particle is far cheaper than a twisted one.
MOST_TWISTED, MOST_BOOTSTRAP = 256, 4096
# The rule that the variance falls as 1/N is trusted over this factor. Beyond it, a trial is made again.
LEAP = 4.0
# The model is linearised again only while that cuts the noise to this share, which is beyond a trial's own error.
MOST_PASSES, IMPROVED = 5, 0.85
# The SD of the log likelihood to aim at. Past a cost of COSTLY, more draws are the better buy; and past MOST_COST,
# a fit would take so long that it is better to say that it fell short.
NOISE_SD, COSTLY_NOISE_SD = 0.6, 0.95
COSTLY, MOST_COST = 4000, 80_000
# The twisted filter's rival.
RIVAL = Inner(128, 0)
# The rival wins if its log likelihoods are so much higher; or nearly as high, and steadier, as near extinction.
CLEAR_GAIN, NEAR_GAIN = 0.5, -0.25
# A surrogate is fitted at so many points, and may leave this SD of the log likelihood unexplained.
SURROGATE_TRIALS, MOST_LEFT = 192, 0.7
# Each estimate comes with a path. Where that is thrown away, this many rows and regions of them are held at once.
CELLS_AT_ONCE = 1_000_000


def noise(trial: np.ndarray, share: float = 0.68) -> float:
    """The SD that this share of the points stay under, from (point, repeat) estimates of the log likelihood.

    With pairs, the default is the SD of any one estimate, and is deaf to the odd particle that ignored the twist.
    """
    with np.errstate(invalid="ignore"):
        return float(np.quantile(np.nan_to_num(trial.std(axis=1, ddof=1), nan=1e9, posinf=1e9), share))


def gains(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Both are unbiased, so on the log scale the filter that finds more of the likely paths is the higher."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(new - old).clip(-5, 5)


def improves(new: np.ndarray, old: np.ndarray) -> bool:
    """A twist that keeps missing the likeliest paths is steady too. It gives itself away by lower estimates."""
    return noise(new) < IMPROVED * noise(old) and gains(new, old).mean() > 0


def twist_fails(twisted: np.ndarray, bootstrap: np.ndarray) -> bool:
    gain = np.median(gains(bootstrap, twisted))
    return bool(gain > CLEAR_GAIN or (gain > NEAR_GAIN and noise(twisted) > max(NOISE_SD, noise(bootstrap))))


@dataclass(frozen=True, eq=False)
class Estimator:
    """A point is a column of parameters, above the first noise in any regions whose `starts` are given."""

    linear: Linearisation
    inner: Inner
    starts: tuple[int, ...] = ()

    @property
    def model(self) -> Model:
        return self.linear.model

    @property
    def cost(self) -> float:
        return self.inner.cost(self.model)

    def using(self, inner: Inner) -> "Estimator":
        return replace(self, inner=inner)

    def sized(self, particles: float) -> "Estimator":
        return self.using(replace(self.inner, particles=int(np.ceil(particles))))

    def doubled(self) -> "Estimator":
        return self.sized(min(2 * self.inner.particles, MOST_TWISTED if self.inner.passes else MOST_BOOTSTRAP))

    def weigh(self, points: np.ndarray, rng: np.random.Generator) -> Sample:
        """A path for each point, weighted by an unbiased estimate of its likelihood, surveys included."""
        return self.weigh_batch(Batch.at(self.linear, points, self.starts), rng)

    def weigh_batch(self, batch: Batch, rng: np.random.Generator) -> Sample:
        """The same where the parameters may drift. Their last values are kept, and serve for the surveys."""
        paths = self.inner.follow(batch, rng)
        with np.errstate(all="ignore"):
            log_weight = paths.log_likelihood + self.model.log_survey(paths.path, batch.params(-1))
        log_weight[paths.log_likelihood == -np.inf] = -np.inf
        return Sample(batch.thetas[-1], paths.path, paths.last_state, log_weight, np.arange(batch.size))

    def __call__(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Those log likelihoods alone."""
        parts = 1 + points.shape[1] * self.model.counts.values.size // CELLS_AT_ONCE
        return np.concatenate([self.weigh(part, rng).log_weight for part in np.array_split(points, parts, axis=1)])

    def trial(self, points: np.ndarray, rng: np.random.Generator, repeats: int = 2) -> np.ndarray:
        return self(points.repeat(repeats, axis=1), rng).reshape(-1, repeats)

    def surrogate(self, points: np.ndarray, rng: np.random.Generator) -> Approximation | None:
        """The Kalman filter's likelihood, corrected at these typical points. None if that leaves it far off."""
        plain, trial, priors = Approximation(self.linear, self.starts), self.trial(points, rng), self.model.priors
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(np.logaddexp(*trial.T) - plain(points))
        correction, left = Correction.fitted(Space(self.model), points[: len(priors.labels)], errors)
        return replace(plain, correction=correction) if left.var() - noise(trial) ** 2 / 2 < MOST_LEFT**2 else None

    def affordable(self, cost: float) -> int:
        """The most particles that this cost buys."""
        fixed = self.sized(0).cost
        return int((cost - fixed) / (self.sized(1).cost - fixed))

    def steadied(
        self,
        points: np.ndarray,
        rng: np.random.Generator,
        sd: float,
        most: int,
        *,
        fewest: int | None = None,
        repeats: int = 2,
        share: float = 0.68,
        leap: float = LEAP,
    ) -> "Estimator":
        """With the particles that bring the `noise` at these points down to `sd`, or else with the `most`.

        It never has fewer than it has now, or than the `fewest`.
        """
        estimator, fewest = self, fewest or self.inner.particles
        while (size := estimator.inner.particles) < most or fewest < size:
            factor = (noise(estimator.trial(points, rng, repeats), share) / sd) ** 2
            estimator = estimator.sized(max(min(size * min(factor, leap), most), fewest))
            if factor <= leap:
                break
            fewest = estimator.inner.particles
        return estimator

    def tuned(self, points: np.ndarray, rng: np.random.Generator) -> "Estimator":
        """The cheapest filter, from this one up, whose estimates at these points are steady enough for sampling."""
        if not self.inner.passes:
            return self._steady_enough(points, rng, MOST_BOOTSTRAP)
        twisted, trial = self, self.trial(points, rng)
        while noise(trial) > NOISE_SD / min(self.inner.particles, 2) and twisted.inner.passes < MOST_PASSES:
            further = twisted.using(replace(twisted.inner, passes=twisted.inner.passes + 1))
            if not improves(other := further.trial(points, rng), trial):
                break
            twisted, trial = further, other
        # The two are compared at a like cost, on a quarter of the points.
        few = points[:, ::4]
        if noise(trial) > NOISE_SD:
            twisted = twisted._steady_enough(points, rng, RIVAL.particles // 2)
        if twist_fails(twisted.trial(few, rng), self.using(RIVAL).trial(few, rng)):
            return self.using(RIVAL).tuned(points, rng)
        if twisted.inner.particles < RIVAL.particles // 2:
            return twisted
        return twisted._steady_enough(points, rng, MOST_TWISTED)

    def _steady_enough(self, points: np.ndarray, rng: np.random.Generator, most: int) -> "Estimator":
        most_cost = MOST_COST * max(Inner(1, 0).cost(self.model) / limits.LONG, 1)
        estimator = self.steadied(points, rng, NOISE_SD, min(self.affordable(COSTLY), most))
        if estimator.inner.particles < self.affordable(COSTLY):
            return estimator
        return estimator.steadied(points, rng, COSTLY_NOISE_SD, min(self.affordable(most_cost), most))
