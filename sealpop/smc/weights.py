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


def usable(log_weights: np.ndarray, when: str) -> Weights:
    """Weights that can be used, or a `FitError` that says `when` they stopped being so."""
    top = log_weights.max(initial=-np.inf)
    if np.isnan(top) or top == np.inf:
        bad = int((~(log_weights < np.inf)).sum())
        raise FitError(f"In {when}, {bad:,} weights are NaN or infinite: a density in the model is undefined.")
    if top == -np.inf:
        raise FitError(
            f"In {when}, every particle has zero weight: none of them could have produced the data. "
            "Check those data against the priors. If they are only unlikely, a filter needs more than these "
            f"{len(log_weights):,} particles: try {10 * len(log_weights):,}."
        )
    return Weights(log_weights)


def jackknife_error(left_out: np.ndarray) -> np.ndarray:
    """The standard error of a statistic, from its values with each group left out in turn, along the first axis."""
    groups = len(left_out)
    return np.sqrt((groups - 1) * left_out.var(axis=0)) if groups > 1 else np.full(left_out.shape[1:], np.nan)


def log_mean_with_error(log_values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of independent unbiased estimates, and its jackknife standard error."""
    size, weights = len(log_values), Weights(log_values)
    log_mean = weights.log_sum - float(np.log(size))
    rest = weights.without_each
    return log_mean, float(jackknife_error(np.log(rest))) if rest.min() > 0 else np.nan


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
