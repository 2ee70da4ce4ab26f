"""What a season's flights should count.

A pup is a whitecoat from birth until it moults, and is there until it leaves. Pups are independent,
so the counts' covariance is the production times one pup's covariance of being counted in each
class on each flight. The share of moulted pups that are recognised as such varies between colonies,
so all of one season's flights have the same share.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from sealpop.errors import InputError

# At this variance a normal density is 1 at its mean, as is the probability of a count that is certain.
# Without it, shrinking the birth curve away from an empty flight raises the likelihood without limit.
LEAST_VARIANCE = 1 / (2 * np.pi)


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The paper's values. Ages are in days."""

    detection: float = 0.95
    moult_classification: float = 0.55
    moult_classification_sd: float = 0.07
    moult_age: float = 23.0
    moult_age_sd: float = 5.0
    leaving_age: float = 31.5
    leaving_age_sd: float = 7.0

    def __post_init__(self) -> None:
        ranges = {"detection": (0.01, 1), "moult_classification": (0.01, 1), "moult_classification_sd": (0, 0.5)}
        for name, value in vars(self).items():
            low, high = ranges.get(name, (1, 200))
            if not low <= value <= high:
                raise InputError(f"--{name.replace('_', '-')} must be from {low} to {high}, not {value}.")

    @property
    def classification_variance(self) -> float:
        """No more than a share with that mean can have."""
        return min(self.moult_classification_sd**2, self.moult_classification * (1 - self.moult_classification))


def born_by(day: np.ndarray, mean: np.ndarray, sd: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The distribution function of the shifted lognormal, where `shape` is its σ.

    The paper's start day is mean − sd/√(exp(σ²) − 1), which runs to −∞ for a symmetric curve. In
    these terms that is just σ near 0.
    """
    scaled = 1 + (day - mean) * (np.sqrt(np.expm1(shape**2)) / sd)
    return ndtr(np.log(np.maximum(scaled, 1e-300)) / shape + shape / 2)


class Flights:
    """The counts on whole `days`, ordered whitecoats then moulted for each flight in turn.

    Whatever does not depend on the birth curve is worked out once, for pups born on each day.
    """

    def __init__(self, days: np.ndarray, constants: Constants) -> None:
        c, size = constants, len(days)
        self.edges = np.arange(days[0] - np.ceil(c.leaving_age + 4.5 * c.leaving_age_sd), days[-1] + 1)
        age = days - (self.edges[1:, None] - 0.5)
        there = (age > 0) * ndtr((c.leaving_age - age) / c.leaving_age_sd)
        moulted = ndtr((age - c.moult_age) / c.moult_age_sd)
        # From true class to counted class.
        counted = c.detection * np.array([[1, 0], [1 - c.moult_classification, c.moult_classification]])
        self.once = (there[..., None] * np.stack([1 - moulted, moulted], axis=-1) @ counted).reshape(len(age), -1)
        # A pup that is misclassified leaves one count and joins the other.
        swap = np.array([1, -1])
        self.misjudged = np.kron(c.detection * there * moulted, swap)
        self.variance = c.classification_variance

        early, late = np.triu_indices(size, 1)
        before, after, both = moulted[:, early], moulted[:, late], (age[:, early] > 0) * there[:, late]
        classes = (both * np.array([[1 - after, after - before], [0 * both, before]])).transpose(2, 3, 0, 1)
        twice: np.ndarray = np.zeros((len(age), size, size, 2, 2))
        twice[:, early, late] = counted.T @ classes @ counted
        twice[:, early, late] += self.variance * c.detection**2 * classes[..., 1:, 1:] * np.outer(swap, swap)
        twice = twice.swapaxes(2, 3).reshape(len(age), 2 * size, 2 * size)
        self.twice = (twice + twice.swapaxes(1, 2) + self.once[..., None] * np.eye(2 * size)).reshape(len(age), -1)

    def moments(self, production: np.ndarray, daily: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For several curves at once: `production` is (curve, 1) and `daily` (curve, day) is each day's share."""
        once, misjudged = daily @ self.once, daily @ self.misjudged
        pairs = self.variance * production * (production - 1).clip(0) * misjudged
        second = (production * (daily @ self.twice)).reshape(len(once), once.shape[1], -1)
        second += pairs[:, :, None] * misjudged[:, None, :]
        mean = production * once
        return mean, second - mean[:, :, None] * once[:, None, :]

    def daily(self, mean: np.ndarray, sd: np.ndarray, shape: np.ndarray) -> np.ndarray:
        born = born_by(self.edges, mean, sd, shape)
        return born[:, 1:] - born[:, :-1]


def simulate_flights(
    births: np.ndarray, days: np.ndarray, c: Constants, rng: np.random.Generator, shared: bool = True
) -> np.ndarray:
    """(flight, 2): the counts of pups born at the times `births`, followed one by one.

    Unless the classification is `shared`, each flight has its own, which is not what the fit assumes.
    """
    age, size = days[:, None] - births, len(births)
    there = (age > 0) & (age < rng.normal(c.leaving_age, c.leaving_age_sd, size))
    seen = there & (rng.random(age.shape) < c.detection)
    moulted = (seen & (age > rng.normal(c.moult_age, c.moult_age_sd, size))).sum(axis=1)
    share, variance = c.moult_classification, c.classification_variance
    weight = max(share * (1 - share) / variance - 1, 1e-6) if variance else 0
    shares = rng.beta(share * weight, (1 - share) * weight, 1 if shared else len(days)) if weight else share
    recognised = rng.binomial(moulted, shares)
    return np.stack([seen.sum(axis=1) - recognised, recognised], axis=1)
