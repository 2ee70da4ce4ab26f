"""Finds a proposal by annealing, so that the sampler needs no starting point and no tuning.

Each round draws from the latest mixture and refits it to a target a little closer to the posterior:
start^(1 − β) · posterior^β, with β as large as the weights can bear. Every earlier draw is weighted
again in each round (Cornuet et al.'s adaptive multiple importance sampling), so a poor round cannot
lose a region that an earlier one found.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sealpop.errors import FitError
from sealpop.exact.mixture import Mixture
from sealpop.exact.proposal import BATCH, Proposal
from sealpop.exact.regional import Regional
from sealpop.kernels.readings import generator
from sealpop.results.weights import Weights, largest_exponent
from sealpop.runs import Runner
from sealpop.runs.progress import progress_bar

MAX_ROUNDS = 50
# Once β is 1, more rounds only polish the mixture.
MAX_POLISHING = 8
NESTED_ROUNDS = 120
POWERS = np.geomspace(1e-9, 1, 100)


class Impossible(FitError):
    """Next to nothing that was drawn could have produced the data."""


def anneal(start: Proposal, enough: float, runner: Runner, label: str, rounds: int = MAX_ROUNDS) -> Mixture:
    """A mixture fitted to draws from the posterior with an ESS of `enough` per parameter."""
    size = start.space.size
    batches, least = 2 * max(1, round(size / 5)), 8 * size + 40
    # Approximate likelihoods take less time than sending for them would, so a round is one task, run here.
    each, batches = (BATCH * batches // 2, 2) if start.effort else (BATCH * batches, 1)
    rng, mixtures = generator(*start.stream), [start.mixture]
    u, log_prior, log_target, log_drawn, log_start = np.empty((size, 0)), *np.empty((4, 0))
    beta, polishing = 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for first in range(0, rounds * batches, batches):
            task = partial(replace(start, mixture=mixtures[-1]).explore, each)
            found = dict(runner.run("", task, range(first, first + batches), here=batches == 1))
            new = {name: np.concatenate([found[i][name] for i in sorted(found)], axis=-1) for name in found[first]}
            by_each = [mixture.log_density(new["u"], new["log_prior"]) for mixture in mixtures]
            log_drawn = np.append(
                np.logaddexp(log_drawn, mixtures[-1].log_density(u, log_prior)), np.logaddexp.reduce(by_each)
            )
            u, log_prior = np.hstack([u, new["u"]]), np.append(log_prior, new["log_prior"])
            log_target = np.append(log_target, new["log_prior"] + new["log_likelihood"])
            log_start = np.append(log_start, by_each[0])
            if len(log_target) < least:
                mixtures.append(start.mixture)
                continue

            beta = largest_exponent(log_start - log_drawn, log_target - log_start, beta, least)
            log_weight = log_start - log_drawn + beta * (log_target - log_start)
            mixtures.append(Mixture.fitted(u, _tamed(log_weight, least), rng, start.model.moves_together))
            advance(beta**0.25)
            polishing += beta == 1
            if polishing and (polishing > MAX_POLISHING or Weights(log_weight).ess > enough * size):
                break
    if len(log_target) < least:
        raise Impossible(
            f"Only {len(log_target)} of {rounds * batches * each:,} draws from the prior could have produced the "
            "data at all. Check the counts and surveys against each other and against the priors."
        )
    return mixtures[-1]


def anneal_nested(start: Proposal, runner: Runner, label: str) -> Proposal:
    """The mixture and the regions' own proposals together, to the approximate likelihood of the counts alone."""
    space, rng = replace(start.space, nested=True), generator(*start.stream)
    mixture, regional = start.mixture, Regional.prior(space, rng)
    least, beta, polishing = 8 * space.size + 40, 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for _ in range(NESTED_ROUNDS):
            u = mixture.sample(space, 2 * BATCH * max(1, round(space.size / 8)), rng)
            log_prior = space.to_point(u)[1]
            u, log_prior = u[:, log_prior > -np.inf], log_prior[log_prior > -np.inf]
            found = regional.candidates(start.linear, space, u, rng)
            log_base = log_prior - mixture.log_density(u, log_prior)
            # The power applies inside each region's sum, so the weights are not one array to a power.
            for tried in POWERS[POWERS.searchsorted(beta, "right") :]:
                if Weights(log_base + found.log_mean(tried)).ess < least:
                    break
                beta = tried
            weights = _tamed(log_base + found.log_mean(beta), least)
            mixture, regional = Mixture.fitted(u, weights, rng, False), regional.refitted(u, weights, found, beta)
            advance(beta**0.25)
            if (polishing := polishing + (beta == 1)) > 2:
                break
    return replace(start, space=space, mixture=mixture, regional=regional)


def _tamed(log_weight: np.ndarray, least: int) -> np.ndarray:
    """Normalised weights with the largest few levelled, so that no one draw shapes the mixture."""
    rank = 5 if Weights(log_weight).ess >= least else least // 2
    return Weights(np.minimum(log_weight, np.partition(log_weight, -rank)[-rank])).normalised
