"""Checks of a fit against its prior, its own runs and the data."""

from functools import lru_cache

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.results.density import Weighted, overlap
from sealpop.results.posterior import Posterior

PRIOR_DRAWS = 40_000


@lru_cache(maxsize=1)
def prior_draws(model: Model) -> dict[str, Weighted]:
    """Equally weighted draws of the truncated prior, the same every time."""
    theta, weights = model.priors.sample(np.random.default_rng(0), PRIOR_DRAWS), np.full(PRIOR_DRAWS, 1 / PRIOR_DRAWS)
    return {label: (row, weights) for label, row in zip(model.priors.labels, theta, strict=True)}


def prior_overlaps(model: Model, posterior: Posterior) -> dict[str, float]:
    """Garrett and Zeger's measure of how little the data have moved each parameter."""
    weights = posterior.weights.normalised
    return {label: overlap(prior, (posterior[label], weights)) for label, prior in prior_draws(model).items()}


def batchable(posterior: Posterior, size: int) -> np.ndarray:
    """Indices of equally weighted draws, so ordered that consecutive batches of them are nearly independent."""
    picks = posterior.evenly(size)
    if posterior.design != "independent":
        return picks
    # An importance sampler's draws come sorted by the part of its proposal that made them. Copies stay together.
    return picks[np.argsort(np.random.default_rng(0).permutation(len(posterior.run))[picks])]


def split_half(posterior: Posterior, values: np.ndarray) -> float:
    """Half the gap between the means of the first and second halves of the runs, a rough second MCSE."""
    first = posterior.run < np.median(np.unique(posterior.run))
    if first.all() or not first.any():
        return np.nan
    means = [
        np.average(values[half], weights=np.exp(posterior.log_weight[half] - posterior.log_weight[half].max()))
        for half in (first, ~first)
    ]
    return float(abs(means[0] - means[1]) / 2)


def residuals(model: Model, posterior: Posterior) -> pd.DataFrame:
    """Each value against its posterior predictive distribution: a z-score, and the chance of a lower value."""
    params, rng, rows = model.params(posterior.theta), np.random.default_rng(0), []
    for table, signals in model.all_data(posterior.population, params):
        data = table.counts
        for t in np.flatnonzero(data.seen.any(axis=1)).tolist():
            replicated = table.sample_counts(t, signals[t], params, rng)
            for r in np.flatnonzero(data.seen[t]):
                value, draws = data.values[t, r], replicated[r]
                mean, sd, below = posterior.mean(draws), posterior.sd(draws) or np.nan, posterior.mean(draws < value)
                rows.append(
                    (data.shown[t], data.regions[r], value, mean, posterior.mcse(draws), (value - mean) / sd, below)
                )
    return pd.DataFrame(rows, columns=["year", "region", "count", "predicted", "mcse", "residual", "below"])
