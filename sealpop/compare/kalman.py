"""The linear-Gaussian model's posterior, from the Kalman filter rather than from any engine."""

from collections.abc import Iterator

import numpy as np

from sealpop.models.arrays import normal_log_density
from sealpop.models.classic.linear_gaussian import LinearGaussian
from sealpop.montecarlo.weights import Weights, log_mean_with_error
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample

CANDIDATES = 1_000_000
DRAWS = 40_000


def kalman_fit(model: LinearGaussian, rng: np.random.Generator) -> Fit:
    """Prior draws resampled by their exact likelihood, each with a path sampled backwards."""
    candidates = model.priors.sample(rng, CANDIDATES)
    log_likelihood = sum(terms for _, _, terms in _filter(model, candidates))
    weights = Weights(np.asarray(log_likelihood))
    # Few enough that repeats are rare, and the draws can count as independent.
    size = int(np.clip(weights.ess / 2, 100, DRAWS))
    theta = candidates[:, rng.choice(CANDIDATES, size, p=weights.normalised)]
    params, path = model.params(theta), list[np.ndarray]()
    for mean, variance, _ in reversed(list(_filter(model, theta))):
        if path:
            slope = params["persistence"]
            gain = variance * slope / (slope**2 * variance + model.process_sd**2)
            mean, variance = mean + gain * (path[-1] - params["drift"] - slope * mean), variance * (1 - gain * slope)
        path.append(rng.normal(mean, np.sqrt(variance)))
    states, order = np.stack(path[::-1])[:, None, None], np.arange(size)
    sample = Sample(theta, states, states[-1], np.zeros(size), order)
    log_evidence, log_evidence_mcse = log_mean_with_error(weights.log)
    posterior = Posterior.from_sample(model, sample, order * 32 // size, "independent")
    return Fit(
        engine="kalman",
        model=model,
        posterior=posterior,
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
    )


def _filter(model: LinearGaussian, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each year's filtered mean and variance, and its term of the log likelihood."""
    params = model.params(theta)
    mean, variance = np.zeros(theta.shape[1]), np.full(theta.shape[1], model.first_sd**2)
    for t, count in enumerate(model.counts.values[:, 0]):
        if t:
            slope = params["persistence"]
            mean, variance = params["drift"] + slope * mean, slope**2 * variance + model.process_sd**2
        terms = np.zeros_like(mean)
        if model.in_likelihood[t, 0]:
            total = variance + model.errors(t).item() ** 2
            terms = normal_log_density(count, mean, np.sqrt(total))
            mean, variance = mean + variance / total * (count - mean), variance * (1 - variance / total)
        yield mean, variance, terms
