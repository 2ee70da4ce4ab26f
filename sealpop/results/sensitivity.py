"""What the priors alone predict, and how much the answer leans on them."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sealpop.models import Model
from sealpop.models.model import Table
from sealpop.results.checks import batchable, prior_draws
from sealpop.results.posterior import Posterior

# The powers are 1/(1 + STEP) and 1 + STEP, and the threshold is that of Kallioinen et al. (2024), as in ArviZ.
STEP = 0.01
THRESHOLD = 0.05
DRAWS = 4000
BATCHES = 4
NOISE_ERRORS = 4
# The priors lead where they account for this share of a posterior's variance, and pull from half of that.
MOSTLY = 0.5
READINGS = {
    (False, False): "insensitive",
    (False, True): "led by the data",
    (True, False): "led by the prior",
    (True, True): "prior and data both pull",
}


def log_likelihoods(model: Model, posterior: Posterior) -> list[np.ndarray]:
    """Of the counts and then of each survey, for each draw, given its path."""
    params, zero = model.params(posterior.theta), np.zeros(len(posterior.run))

    def summed(table: Table, signals: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(table.in_likelihood.any(axis=1)).tolist()
        return sum((table.log_likelihood(t, signals[t], params).sum(axis=0) for t in rows), zero)

    return [summed(*one) for one in model.all_data(posterior.population, params)]


def power_scaling(model: Model, posterior: Posterior, labels: list[str]) -> pd.DataFrame:
    """How far each posterior moves when the prior, or the likelihood, is raised to a power near 1.

    That misses a prior that sets the answer by its range or its centre. A power leaves a flat prior as it was, and
    only narrows a symmetric one; and the pulls of several priors can cancel. `prior_shifts` sees all of these.
    """
    # Paths may be long, so each is taken once, however many copies of it are drawn.
    distinct, copies = np.unique(batchable(posterior, DRAWS), return_inverse=True)
    drawn = posterior.take(distinct)
    values = np.stack([drawn[label][copies] for label in labels])
    parts = {"prior": model.priors.log_density(drawn.theta), "likelihood": sum(log_likelihoods(model, drawn))}
    log_densities = np.nan_to_num(np.stack(list(parts.values())), neginf=-1e3)[:, copies]
    batches = (np.arange(DRAWS), *np.array_split(np.arange(DRAWS), BATCHES))
    found = np.stack([sensitivities(values[:, batch], log_densities[:, batch]) for batch in batches], axis=1)
    table = pd.DataFrame({"quantity": labels})
    for name, (whole, *each) in zip(parts, found, strict=True):
        table[name], table[f"{name}_mcse"] = whole, np.std(each, axis=0, ddof=1) / np.sqrt(BATCHES)
    found, errors = table[list(parts)].to_numpy(), table[[f"{name}_mcse" for name in parts]].to_numpy()
    # A distance is never negative, so noise alone makes one of a few times its error.
    noisy = ((found >= THRESHOLD) & (found < NOISE_ERRORS * errors)).any(axis=1)
    scores = _normal_scores(model, drawn.theta[:, copies])
    shifts = np.stack([prior_shifts(values[:, batch], scores[:, batch]) for batch in batches])
    share, *each = np.square(shifts).sum(axis=-1)
    prior, data = (found >= THRESHOLD).T
    readings = [READINGS[pair] for pair in zip(prior | (share >= MOSTLY / 2), data, strict=True)]
    with np.errstate(over="ignore"):  # A collapsed filter's batch may be copies of one draw.
        share_error = np.std(each, axis=0, ddof=1) / np.sqrt(BATCHES)
    noisy &= share - NOISE_ERRORS * share_error < MOSTLY
    return table.assign(
        reading=np.select([noisy, share >= MOSTLY], ["too few draws to tell", READINGS[True, False]], readings),
        prior_share=share.clip(max=1),
        prior_share_mcse=share_error,
        strongest_prior=np.array(model.priors.labels)[np.abs(shifts[0]).argmax(axis=-1)],
    )


def prior_shifts(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(quantity, parameter): how many SDs a posterior mean moves for each SD that one prior is shifted.

    Shifting a standard normal prior by δ weighs each draw by exp(δ·score), which moves a mean by δ times its
    covariance with the score. In a normal linear model, the squares of these moves sum to the share of the
    posterior variance that comes from the priors, and the rest comes from the data.
    """
    centred = values - values.mean(axis=1, keepdims=True)
    return centred @ scores.T / values.shape[1] / centred.std(axis=1, keepdims=True).clip(1e-100)


def _normal_scores(model: Model, theta: np.ndarray) -> np.ndarray:
    """The parameters on scales where the priors are standard normal and uncorrelated, whatever their bounds."""
    prior = np.stack([draws for draws, _ in prior_draws(model).values()])
    levels = ndtri((np.arange(prior.shape[1]) + 0.5) / prior.shape[1])
    ordered = np.sort(prior, axis=1)

    def scores(rows: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(row, knots, levels) for row, knots in zip(rows, ordered, strict=True)])

    # A condition on the parameters makes their priors depend on one another.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores(prior[:, :DRAWS]))))
    return axes / np.sqrt(variances) @ axes.T @ scores(theta)


def sensitivities(values: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """(density, quantity): the cumulative Jensen-Shannon distance that a power moves the draws, per doubling of it.

    It is ArviZ's `power_scale_sense`, and tested to be, for all quantities at once.
    """
    order = np.argsort(values, axis=1)
    gaps = np.diff(np.take_along_axis(values, order, axis=1), axis=1)
    centred = log_densities - np.median(log_densities, axis=1, keepdims=True)
    even, total = np.arange(1, values.shape[1]) / values.shape[1], 0.0
    for power in (1 / (1 + STEP), 1 + STEP):
        weights = np.exp(((power - 1) * centred).clip(-50, 50))
        moved = np.cumsum((weights / weights.sum(axis=1, keepdims=True))[:, order], axis=-1)[..., :-1]
        moved = moved.clip(1e-15, 1 - 1e-15)
        total = total + np.maximum(_distance(even, moved, gaps), _distance(1 - even, 1 - moved, gaps))
    return total / (2 * np.log2(1 + STEP))


def _distance(p: np.ndarray, q: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Between two distribution functions that step at the same places, `gaps` apart."""
    both = p + q
    divergence = (gaps * (p * np.log2(p) + q * np.log2(q) - both * np.log2(both / 2))).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        return np.sqrt(divergence.clip(0) / (gaps * both).sum(axis=-1))
