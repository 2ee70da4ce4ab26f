"""Finds a proposal by annealing, so that the sampler needs no starting point and no tuning.

Each round draws from the latest mixture and refits it to a target a little closer to the posterior:
start^(1 − β) · posterior^β, with β as large as the weights can bear. Every earlier draw is weighted
again in each round (Cornuet et al.'s adaptive multiple importance sampling), so a poor round cannot
lose a region that an earlier one found.
"""

from dataclasses import replace

import numpy as np

from sealpop.errors import FitError
from sealpop.exact.batches import BATCH, Proposal
from sealpop.exact.mixture import Mixture
from sealpop.kernels.readings import generator
from sealpop.results.weights import Weights, largest_exponent
from sealpop.runs import Runner
from sealpop.runs.progress import progress_bar

MAX_ROUNDS = 50
# Once β is 1, more rounds only polish the mixture.
MAX_POLISHING = 8


def anneal(start: Proposal, enough: float, runner: Runner, label: str) -> Mixture:
    """A mixture fitted to draws from the posterior with an ESS of `enough` per parameter."""
    size = start.space.size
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
            mixtures.append(Mixture.fitted(u, _tamed(log_weight, least), rng, start.model.moves_together))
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
