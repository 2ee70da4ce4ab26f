"""Importance weights, kept as logarithms. A weight of zero (−∞) is legal; NaN is not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sealpop.errors import FitError

MAX_PARETO_K = 0.7


@dataclass(frozen=True, eq=False)
class Weights:
    """Unnormalised weights. In a filter their sum is the estimate of the evidence so far."""

    log: np.ndarray

    @cached_property
    def _scaled(self) -> tuple[float, np.ndarray]:
        top = float(self.log.max())
        return top, np.exp(self.log - top)

    @cached_property
    def log_sum(self) -> float:
        top, scaled = self._scaled
        return top + float(np.log(scaled.sum()))

    @cached_property
    def normalised(self) -> np.ndarray:
        scaled = self._scaled[1]
        return scaled / scaled.sum()

    @property
    def ess(self) -> float:
        """Effective sample size, 1/Σw²."""
        return 1 / float(np.square(self.normalised).sum())

    @cached_property
    def without_each(self) -> np.ndarray:
        """The normalised weight left when each one is taken out, precise even if one has nearly all."""
        rest, heaviest = 1 - self.normalised, self.normalised.argmax()
        rest[heaviest] = np.delete(self.normalised, heaviest).sum()
        return rest

    def grouped_ess(self, groups: np.ndarray) -> float:
        """The ESS once the weights of each group (an ancestor, or a run) are added together."""
        return 1 / float(np.square(np.bincount(groups, self.normalised)).sum())


class NoWeight(FitError):
    """No particle could have produced the data."""


def usable(log_weights: np.ndarray, when: str) -> Weights:
    """Weights that can be used, or a `FitError` that says `when` they stopped being so."""
    top = log_weights.max(initial=-np.inf)
    if np.isnan(top) or top == np.inf:
        bad = int((~(log_weights < np.inf)).sum())
        raise FitError(f"In {when}, {bad:,} weights are NaN or infinite: a density in the model is undefined.")
    if top == -np.inf:
        raise NoWeight(
            f"In {when}, every particle has zero weight: none of them could have produced the data. "
            "Check those data against the priors. If they are only unlikely, a filter needs more than these "
            f"{len(log_weights):,} particles: try {10 * len(log_weights):,}."
        )
    return Weights(log_weights)


class Jackknife:
    """Statistics of weighted draws, found again with each independent `group` of them left out in turn.

    Its results are *replicates*: arrays whose first row is for all the draws, and whose other rows each lack a group.
    Any function of replicates is one too, so its Monte Carlo `error` comes with it. Two fits that were made with one
    seed can even be subtracted row by row.
    """

    def __init__(self, log_weight: np.ndarray, group: np.ndarray) -> None:
        """The draws are sorted by group."""
        self.weights, self.starts = Weights(log_weight).normalised, np.flatnonzero(np.diff(group, prepend=-1))
        self.rest = Weights(np.logaddexp.reduceat(log_weight, self.starts)).without_each

    @cached_property
    def group(self) -> np.ndarray:
        """Each draw's, numbered from 0."""
        return np.arange(len(self.starts)).repeat(np.diff(self.starts, append=len(self.weights)))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of (..., draw) values, as (replicate, ...)."""
        sums = values * self.weights
        if len(self.starts) < len(self.weights):
            sums = np.add.reduceat(sums, self.starts, axis=-1)
        return self.of_sums(np.moveaxis(sums, -1, 0))

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and SDs."""
        centre = values @ self.weights
        off = values - centre[..., None]
        mean = self.means(off)
        return centre + mean, np.sqrt((self.means(off * off) - mean**2).clip(1e-300))

    def of_sums(self, sums: np.ndarray) -> np.ndarray:
        """Means, from each group's (group, ...) sums of weight times value."""
        total, heaviest = sums.sum(axis=0, keepdims=True), self.rest.argmin()
        if len(sums) == 1:
            return total
        others = total - sums
        # For a group with nearly all the weight, only this gives any precision.
        others[heaviest] = np.delete(sums, heaviest, axis=0).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([total, (others.T / self.rest).T])

    def quantiles(self, values: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
        """Of one quantity, as (replicate, level). It suits only a few groups."""
        order = np.argsort(values)
        reached = self.of_sums(
            np.cumsum((self.group[order] == np.c_[: len(self.starts)]) * self.weights[order], axis=1)
        )
        return values[order[np.array([np.searchsorted(row, levels) for row in reached]).clip(max=len(order) - 1)]]

    @staticmethod
    def error(replicates: np.ndarray) -> np.ndarray:
        """The standard error of `replicates[0]`; NaN if there is only one group."""
        groups = len(replicates) - 1
        return np.sqrt((groups - 1) * replicates[1:].var(axis=0)) if groups > 1 else replicates[0] * np.nan


def log_mean_with_error(log_values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of independent unbiased estimates, and its jackknife standard error."""
    size, weights = len(log_values), Weights(log_values)
    log_mean = weights.log_sum - float(np.log(size))
    rest = weights.without_each
    return log_mean, float(Jackknife.error(np.log(np.append(1.0, rest)))) if rest.min() > 0 else np.nan


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail (Vehtari et al. 2024). From 0.7 up, estimates are unreliable.

    It is ArviZ's figure, and tested to be. Importing ArviZ for it would take longer than a fit.
    """
    weights = Weights(log_weights).normalised
    size = int(min(3 * np.sqrt(len(weights)), len(weights) / 5))
    top = np.sort(weights)[-max(size, 5) - 1 :]
    if top[0] > (1 - 1e-9) * top[-1]:
        return 0.0  # Equal weights have no tail.
    if top[0] < 1e-100:
        return np.inf
    shape = _pareto_shape((top[1:] - top[0]) / top[-1])
    # Shrunk towards 0.5 by a prior worth ten draws.
    return float((size * shape + 5) / (size + 10))


def _pareto_shape(excess: np.ndarray) -> float:
    """Zhang and Stephens's (2009) estimate from sorted excesses: θ = −k/σ is averaged over its profile likelihood."""
    size = len(excess)
    quartile, points = excess[max(int(size / 4 - 0.5), 0)], 30 + int(np.sqrt(size))
    if quartile <= excess[0]:
        return np.nan
    theta = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(theta, excess)).mean(axis=1)
    profile = Weights(size * (np.log(-theta / shapes) - shapes - 1))
    return float(np.log1p(-(profile.normalised @ theta) * excess).mean())
