"""What the priors alone predict, and how much the answer leans on them."""

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.results.posterior import Posterior

# The powers are 1/(1 + STEP) and 1 + STEP, and the threshold is that of Kallioinen et al. (2024), as in ArviZ.
STEP = 0.01
THRESHOLD = 0.05
DRAWS = 4000
BATCHES = 4
READINGS = {
    (False, False): "insensitive",
    (False, True): "led by the data",
    (True, False): "led by the prior",
    (True, True): "prior and data both pull",
}


def log_likelihoods(model: Model, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Of the counts and of the surveys, for each draw, given its path."""
    params, zero = model.params(posterior.theta), np.zeros(len(posterior.run))
    counted = next(iter(posterior.population.values()))
    counts = sum((model.log_likelihood(t, n.astype(float), params).sum(axis=0) for t, n in enumerate(counted)), zero)
    surveys = zero
    for survey in model.surveys:
        adults = posterior.population["adults"][survey.year - model.counts.first_year]
        surveys = surveys + survey.estimate.log_density(adults[list(survey.regions)].sum(axis=0, dtype=float))
    return counts, surveys


def power_scaling(model: Model, posterior: Posterior, labels: list[str]) -> pd.DataFrame:
    """How far each posterior moves when the prior, or the likelihood, is raised to a power near 1."""
    from arviz_stats.base import array_stats

    picks, powers = posterior.evenly(DRAWS), (1 / (1 + STEP), 1 + STEP)
    values = np.stack([posterior[label][picks] for label in labels])
    parts = {"prior": model.priors.log_density(posterior.theta), "likelihood": sum(log_likelihoods(model, posterior))}
    table = pd.DataFrame({"quantity": labels})
    for name, log_density in parts.items():
        chosen = np.nan_to_num(np.asarray(log_density)[picks], neginf=-1e3)
        weights = [np.exp(((power - 1) * (chosen - np.median(chosen))).clip(-50, 50)) for power in powers]
        found = []
        for part in (np.arange(DRAWS), *np.array_split(np.arange(DRAWS), BATCHES)):
            lower, upper = (weight[None, part] for weight in weights)
            with np.errstate(all="ignore"):
                found.append([array_stats.power_scale_sense(row[None, part], lower, upper, *powers) for row in values])
        table[name] = np.array(found[0], dtype=float)
        table[f"{name}_mcse"] = np.std(found[1:], axis=0, ddof=1) / np.sqrt(BATCHES)
    pulls = zip(table["prior"] >= THRESHOLD, table["likelihood"] >= THRESHOLD, strict=True)
    return table.assign(reading=[READINGS[pair] for pair in pulls])
