"""Finds a proposal by annealing, so that the sampler needs no starting point and no tuning.

Each round draws from the latest mixture and refits it to a target a little closer to the posterior:
start^(1 − β) · posterior^β, with β as large as the weights can bear. Every earlier draw is weighted
again in each round (Cornuet et al.'s adaptive multiple importance sampling), so a poor round cannot
lose a region that an earlier one found.
"""

from dataclasses import replace

import numpy as np

from sealpop.errors import FitError
from sealpop.results.weights import Weights, largest_exponent
from sealpop.runs import Runner
from sealpop.runs.progress import progress_bar
from sealpop.smc.exact.batches import BATCH, Proposal
from sealpop.smc.exact.mixture import Mixture
from sealpop.smc.readings import generator

MAX_ROUNDS = 50
# Once β is 1, more rounds only polish the mixture.
MAX_POLISHING = 8
MAX_PATHS = 256
# Linearising coupled regions costs about as much as this many paths, which thin the weights' tail.
COUPLED_PATHS = 32
MAX_PASSES = 5
# Paths are added until the log likelihood's estimate has at most this SD.
NOISE_SD = 0.6


def anneal(start: Proposal, enough: float, runner: Runner, label: str) -> Mixture:
    """A mixture fitted to draws from the posterior with an ESS of `enough` per parameter."""
    size = len(start.model.priors.labels)
    batches, least = 2 * max(1, round(size / 5)), 8 * size + 40
    rng, mixtures = generator(*start.stream), [start.mixture]
    u, log_prior, log_target, log_drawn = np.empty((size, 0)), np.empty(0), np.empty(0), np.empty(0)
    beta, polishing = 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for first in range(0, MAX_ROUNDS * batches, batches):
            found = dict(runner.run("", replace(start, mixture=mixtures[-1]).explore, range(first, first + batches)))
            new = {name: np.concatenate([found[i][name] for i in sorted(found)], axis=-1) for name in found[first]}
            possible = new["log_likelihood"] > -np.inf
            new = {name: values[..., possible] for name, values in new.items()}
            log_drawn = np.append(
                np.logaddexp(log_drawn, mixtures[-1].log_density(u, log_prior)),
                np.logaddexp.reduce([mixture.log_density(new["u"], new["log_prior"]) for mixture in mixtures]),
            )
            u, log_prior = np.hstack([u, new["u"]]), np.append(log_prior, new["log_prior"])
            log_target = np.append(log_target, new["log_prior"] + new["log_likelihood"])
            if len(log_target) < least:
                mixtures.append(start.mixture)
                continue

            log_start = start.mixture.log_density(u, log_prior)
            beta = largest_exponent(log_start - log_drawn, log_target - log_start, beta, least)
            log_weight = log_start - log_drawn + beta * (log_target - log_start)
            mixtures.append(Mixture.fitted(u, _tamed(log_weight, least), rng))
            advance(beta**0.25)
            polishing += beta == 1
            if polishing and (polishing > MAX_POLISHING or Weights(log_weight).ess > enough * size):
                break
    if len(log_target) < least:
        raise FitError(
            f"Only {len(log_target)} of {MAX_ROUNDS * batches * BATCH:,} draws from the prior could have produced the "
            "data at all. Check the counts and surveys against each other and against the priors."
        )
    return mixtures[-1]


def _tamed(log_weight: np.ndarray, least: int) -> np.ndarray:
    """Normalised weights with the largest few levelled, so that no one draw shapes the mixture."""
    rank = 5 if Weights(log_weight).ess >= least else least // 2
    return Weights(np.minimum(log_weight, np.partition(log_weight, -rank)[-rank])).normalised


def effort_needed(proposal: Proposal, theta: np.ndarray, failed_with: int) -> tuple[int, int]:
    """How many paths a draw needs, and how many passes of the guide, at typical parameters.

    If an attempt has `failed_with` some paths, it gets more, unless they are plainly not the trouble.
    """
    rng, passes = generator(*proposal.stream), proposal.passes
    paths = min(2 * failed_with or (COUPLED_PATHS if proposal.model.moves_together else 1), MAX_PATHS)

    def trial(paths: int, passes: int) -> np.ndarray:
        """Two estimates of each log likelihood."""
        pairs = np.repeat(np.arange(theta.shape[1]), 2)
        return replace(proposal, paths=paths, passes=passes).guided(theta, pairs, rng).log_weight

    found = trial(paths, passes)
    if failed_with >= COUPLED_PATHS and _noise(found) < NOISE_SD / 4:
        return failed_with, passes
    while _noise(found) > NOISE_SD and passes < MAX_PASSES and _improves(other := trial(paths, passes + 1), found):
        found, passes = other, passes + 1
    while _noise(found) > NOISE_SD and paths < MAX_PATHS:
        paths = min((4 if paths < 16 else 2) * paths, MAX_PATHS)
        found = trial(paths, passes)
    return paths, passes


def _noise(pairs: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(pairs[::2] - pairs[1::2]), nan=1e9, posinf=1e9)
    # Robust to the odd path that ignored the guide: 68% of a normal lies within one SD.
    return float(np.quantile(gaps, 0.68) / np.sqrt(2))


def _improves(new: np.ndarray, old: np.ndarray) -> bool:
    """A guide that keeps missing the likeliest paths is steady too. It gives itself away by lower estimates."""
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(new - old).clip(-5, 5)
    return _noise(new) < 0.85 * _noise(old) and gain.mean() > 0
