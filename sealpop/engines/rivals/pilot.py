"""How many particles a bootstrap filter needs across the posterior, found as a budget is: from a short exact fit.

A sampler that uses such filters cannot tell this for itself. Where they are too noisy it seldom goes, and so never
learns what it has missed.
"""

from dataclasses import replace

import numpy as np

from sealpop.engines.algorithm import ParticleModel
from sealpop.engines.exact.sampler import fit_exact
from sealpop.engines.liu_west.budget.bootstrap import bootstrap_particles
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

PILOT_ESS, KEPT = 400, 512
# Of many independent regions, so many stand for all.
MOST_REGIONS = 4
# So many posterior draws are tried, with so many filters each. Above this variance of their log likelihoods, a draw is
# too noisy: most of the likelihood is then in estimates that are rarely made.
TRIED, REPEATS, NOISY = 128, 4, 5.0
# A share of noisy draws that may be left, and one that bears out a budget too large to try.
TOLERATED, HOPELESS = 0.01, 0.25
# Fewer particles would save no time, and with more a fit takes hours.
FEWEST, MOST = 16, 10_000
# The budget's figure is asymptotic, and can be set by paths too rare to matter. Above this, trials decide.
MOST_UNTRIED = 1024


def pilot(model: Model, asked: int | None, seed: int, runner: Runner, index: int) -> Arrays:
    """Posterior draws, the particles that they need, and the share of them that is too noisy with those `asked` for."""
    posterior = fit_exact(model, PILOT_ESS, seed, runner).posterior
    theta = posterior.theta[:, posterior.evenly(KEPT)].T
    unbounded = model.priors.unbound(theta.T).T
    distance = np.square((unbounded - unbounded.mean(axis=0)) / (unbounded.std(axis=0) + 1e-300)).sum(axis=1)
    budgeted = budgeted_particles(model, theta[distance.argmin()], seed)

    filtering, tried = ParticleModel(model, {}, generator(seed, index)), theta[:: KEPT // TRIED]
    particles, noisy = int(np.clip(budgeted, FEWEST, MOST_UNTRIED)), tried
    while particles <= MOST and len(noisy := too_noisy(filtering, noisy, particles)) > TOLERATED * TRIED:
        hopeless = len(noisy) > HOPELESS * TRIED and budgeted > MOST
        particles = int(budgeted) if hopeless else 2 * particles
    missed = len(too_noisy(filtering, tried, asked)) / TRIED if asked and asked < particles else 0.0
    return {
        "theta": theta,
        "budgeted": np.array(budgeted),
        "needed": np.array(float(particles)),
        "missed": np.array(missed),
    }


def too_noisy(model: ParticleModel, theta: np.ndarray, particles: int) -> np.ndarray:
    estimates = model.filters(theta.repeat(REPEATS, axis=0), particles).log_likelihood.reshape(-1, REPEATS)
    with np.errstate(invalid="ignore"):
        return theta[~(estimates.var(axis=1, ddof=1) < NOISY)]


def budgeted_particles(model: Model, theta: np.ndarray, seed: int) -> float:
    """For a relative variance of 1 in the likelihood. Where regions are filtered apart, their variances add."""
    regions = np.flatnonzero(model.in_likelihood.any(axis=0))
    if len(regions) < 2 or model.moves_together:
        return float(bootstrap_particles(model, theta, seed))
    some = regions[:: -(-len(regions) // MOST_REGIONS)]
    return len(regions) * float(np.mean([bootstrap_particles(_alone(model, region), theta, seed) for region in some]))


def _alone(model: Model, region: int) -> Model:
    """With only this region's counts in the likelihood."""
    others = model.in_likelihood & (np.arange(len(model.counts.regions)) != region)
    counts = replace(model.counts, values=np.where(others, np.nan, model.counts.values))
    return replace(model.without_surveys(), counts=counts)
