"""Checks of a fit against its prior, its own runs and the data."""

from functools import lru_cache

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.results.density import Weighted, overlap
from sealpop.results.posterior import Posterior

PRIOR_DRAWS = 40_000
# In the table of residuals, the surveys are one more stream.
SURVEYS = "Surveys of adults"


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
    params, observed, data = model.params(posterior.theta), model.observed, model.observed.counts
    rng, rows = np.random.default_rng(0), []

    def add(year: int, label: str, value: float, replicated: np.ndarray) -> None:
        mean, sd = posterior.mean(replicated), posterior.sd(replicated) or np.nan
        below = posterior.mean(replicated < value)
        rows.append((year, label, value, mean, posterior.mcse(replicated), (value - mean) / sd, below))

    for t, year in enumerate(data.shown):
        replicated = observed.sample_counts(t, observed.signals(posterior.at(t)), params, rng)
        for r in np.flatnonzero(data.seen[t]):
            add(year, data.regions[r], data.values[t, r], replicated[r])
    for survey in model.surveys:
        # A survey's value is its estimate's mean, and its error has the estimate's shape.
        value = survey.estimate.sample(rng, PRIOR_DRAWS).mean()
        error = value - survey.estimate.sample(rng, len(posterior.run))
        add(survey.year, SURVEYS, value, model.surveyed_in(survey, posterior.population, params) + error)
    return pd.DataFrame(rows, columns=["year", "region", "count", "predicted", "mcse", "residual", "below"])
