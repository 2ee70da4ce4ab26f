"""How far one posterior lies from another, with Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from sealpop.results import Posterior
from sealpop.results.posterior import INTERVAL
from sealpop.smc.weights import jackknife_error

# How far one posterior's mean and SD lie from another's, with Monte Carlo errors.

# Errors this many times smaller than the distance to the margin settle a verdict nine times in ten.
SETTLED = 3.3


@dataclass(frozen=True)
class Gap:
    """A difference from the reference, with the Monte Carlo error that each side brings."""

    size: float
    own_error: float
    reference_error: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.own_error, self.reference_error))

    def shortfalls(self, margin: float) -> tuple[float, float]:
        """By what factors the engine's effort, and the reference's, must grow to settle it."""
        clear = abs(self.size) > 2 * self.error
        room = max(abs(margin - abs(self.size)), margin / 4) if clear else margin
        allowed = (room / SETTLED) ** 2
        for_reference = min(self.reference_error**2, allowed / 2)
        return self.own_error**2 / (allowed - for_reference), self.reference_error**2 / (allowed / 2)


def gaps(label: str, posterior: Posterior, reference: Posterior) -> tuple[Gap, Gap]:
    """The difference in means in reference SDs, and the log ratio of the SDs."""
    own, other = posterior[label], reference[label]
    scale = reference.sd(other)
    mean = Gap(
        (posterior.mean(own) - reference.mean(other)) / scale,
        posterior.mcse(own) / scale,
        reference.mcse(other) / scale,
    )
    # With all the weight on one draw, the SD is next to nothing and its relative error too large to square.
    ratio = max(posterior.sd(own) / scale, 1e-12)
    errors = np.minimum([posterior.sd_mcse(own), reference.sd_mcse(other)], 1e12)
    return mean, Gap(float(np.log(ratio)), *errors.tolist())


def shared_labels(posterior: Posterior, reference: Posterior) -> list[str]:
    """What both hold and the reference is uncertain about."""
    labels = *reference.labels, *reference.cells
    return [label for label in labels if label in posterior and np.ptp(reference[label]) > 0]


# Statistics of a posterior, repeated with each group of runs left out.
#
# Arrays here have a row for the whole sample followed by a row for each group left out. Any function
# of them is again such an array, so its Monte Carlo error comes for free, and two fits made with the
# same seed can be subtracted row by row.

MAX_GROUPS = 32


def error(replicates: np.ndarray) -> np.ndarray:
    """The jackknife standard error of `replicates[0]`; NaN if there was only one run."""
    return jackknife_error(replicates[1:])


def groups_of(posterior: Posterior) -> np.ndarray:
    """Each draw's group, numbered from 0, such that the groups are independent or nearly so."""
    size = len(posterior.run)
    if posterior.design == "runs":
        return np.unique(posterior.run, return_inverse=True)[1] % MAX_GROUPS
    # Chains are cut into stretches. Independent draws may come sorted, so they are dealt at random.
    places = np.arange(size) if posterior.design == "chains" else np.random.default_rng(0).permutation(size)
    return places * min(MAX_GROUPS, size) // size


@dataclass(frozen=True, eq=False)
class Replicates:
    """Each is (replicate, quantity); `correlation` is (replicate, parameter, quantity)."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    correlation: np.ndarray
    single_run_means: np.ndarray  # (run, quantity)

    @classmethod
    def of(cls, posterior: Posterior, labels: list[str], count: int | None = None) -> "Replicates":
        """`labels` start with the parameters, or with `count` of them."""
        group = np.unique(posterior.run, return_inverse=True)[1] % MAX_GROUPS
        left_out = np.arange(-1, group.max() + 1 if group.any() else 0)[:, None]
        weights = softmax(np.where(group == left_out, -np.inf, posterior.log_weight), axis=1)
        values = np.stack([posterior[label] for label in labels])
        centre = values @ weights[0]
        values -= centre[:, None]
        mean = weights @ values.T
        sd = np.sqrt((weights @ np.square(values).T - mean**2).clip(1e-300))
        count = count or len(posterior.parameters)
        products = np.stack([(weights * row) @ values.T for row in values[:count]], axis=1)
        correlation = (products - mean[:, :count, None] * mean[:, None]) / (sd[:, :count, None] * sd[:, None])

        ends = np.empty((2, *mean.shape))
        for q, row in enumerate(values):
            order = np.argsort(row)
            reached = np.cumsum(weights[:, order], axis=1)
            ends[..., q] = row[order][np.array([np.searchsorted(one, INTERVAL) for one in reached]).T]
        runs = np.split(np.arange(len(group)), np.flatnonzero(np.diff(posterior.run)) + 1)
        singles = np.stack([values[:, run] @ softmax(posterior.log_weight[run]) for run in runs])
        return cls(mean + centre, sd, ends[0] + centre, ends[1] + centre, correlation.clip(-1, 1), singles + centre)
