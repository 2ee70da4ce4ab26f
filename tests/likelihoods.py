"""The textbook models' log likelihoods, from their equations and without sealpop."""

import numpy as np
from scipy import stats


def kalman(values):
    """statsmodels' log likelihood of the local level, given the first value, as a function of the two SDs."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(values, "llevel", use_exact_diffuse=True)
    return lambda sigma, tau: model.loglikeobs(np.array([tau**2, sigma**2]))[1:].sum()


def grid_filter(x, first, mean, sd, densities):
    """`first` is the density of the first state on the grid x, and `mean(t)` the next one's mean from each point."""
    chances, total = first * (x[1] - x[0]), 0.0
    for t, density in enumerate(densities, 1):
        if t > 1:
            alive = chances > 1e-30
            chances = chances[alive] @ stats.norm.pdf(x, mean(t)[alive, None], sd) * (x[1] - x[0])
        chances = chances * density
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


def ricker_on_a_grid(y, log_r, sigma, phi):
    x = np.arange(-60, 5, 0.04)
    densities = (stats.poisson.pmf(count, phi * np.exp(x)) for count in y)
    return grid_filter(x, stats.norm.pdf(x, log_r - 1, sigma), lambda t: log_r + x - np.exp(x), sigma, densities)


def growth_on_a_grid(y, sigma, tau):
    x = np.arange(-36, 36, 0.1)

    def mean(t):
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)

    first = 0.1 * stats.norm.pdf(x, 0, np.sqrt(5)) @ stats.norm.pdf(x, mean(1)[:, None], sigma)
    return grid_filter(x, first, mean, sigma, (stats.norm.pdf(one, x**2 / 20, tau) for one in y))


def gompertz_as_one_normal(y, r, K, sigma, tau):
    logs, kept, t = np.log(y), np.exp(-r), np.arange(1, len(y))
    shocks = np.tril(kept ** (t[:, None] - t).clip(0))
    covariance = tau**2 * (np.outer(kept**t, kept**t) + np.eye(len(t))) + sigma**2 * shocks @ shocks.T
    law = stats.multivariate_normal(np.log(K) + kept**t * (logs[0] - np.log(K)), covariance)
    return law.logpdf(logs[1:]) - logs[1:].sum()
