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
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar
from sealpop.smc.exact.effort import noise, pairs
from sealpop.smc.exact.proposal import BATCH, Proposal
from sealpop.smc.exact.regional import Candidates, Regional
from sealpop.smc.exact.screen import Screen, log_leverage
from sealpop.smc.mixture import Mixture
from sealpop.smc.sampler import next_power, tempered
from sealpop.smc.weights import Weights

# A search that has not reached the posterior by then is given up as it stands.
MAX_ROUNDS, NESTED_ROUNDS = 50, 120
# Once β is 1, more rounds only polish the mixture.
MAX_POLISHING, NESTED_POLISHING = 8, 2
# A step of β must leave this ESS for each coordinate, and a few more: enough to estimate a covariance.
ESS_EACH, ESS_BESIDES = 8, 40
# Approximate likelihoods are so cheap that they can afford this many times that ESS. A minor mode survives the
# smaller steps, and coupled regions often have one.
CARE, COUPLED_CARE = 2, 6
# With a screen, the mixture is polished at least so many times, which fills in its tails.
POLISHING, COUPLED_POLISHING = 3, 7
# The mixture's share that searches for long tails. It is larger where a screen makes the wasted draws cheap.
TAIL_SHARE, SCREENED_TAIL_SHARE = 0.08, 0.25
# So many of the largest weights are levelled before a fit, unless the ESS is short and needs more.
LEVELLED = 5
# A screen is fitted to so many exact likelihoods: several for each of its coefficients.
SCREEN_TRIALS = 192
# The SD of the log likelihood that a screen may leave unexplained.
MOST_LEFT = 0.7


class Impossible(FitError):
    """Next to nothing that was drawn could have produced the data."""


def anneal(start: Proposal, enough: float, runner: Runner, label: str, budget: float = np.inf) -> Mixture:
    """A mixture fitted to posterior draws with an ESS of `enough` per parameter, or the best that `budget` buys."""
    size, coupled = start.space.size, start.model.moves_together
    each, batches, least = BATCH * max(1, round(size / 5)), 2, ESS_EACH * size + ESS_BESIDES
    if start.effort is None and start.regional is None:
        # Approximate likelihoods take less time than sending for them would, so a round is one task, run here.
        care = COUPLED_CARE if coupled else CARE
        each, batches, least = 2 * care * each, 1, care * least
    rng, mixtures, pool = generator(*start.stream), [start.mixture], dict[str, np.ndarray]()
    least_polishing = (COUPLED_POLISHING if coupled else POLISHING) if start.screen else 1
    beta, polishing = 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for first in range(0, MAX_ROUNDS * batches, batches):
            task = partial(replace(start, mixture=mixtures[-1]).explore, each)
            found = dict(runner.run("", task, range(first, first + batches), here=batches == 1))
            pool = _pooled(pool, [found[index] for index in sorted(found)], mixtures)
            if len(pool["log_prior"]) < least:
                mixtures.append(start.mixture)
                continue
            log_base = pool["log_start"] - pool["log_drawn"]
            log_ratio = pool["log_prior"] + pool["log_likelihood"] - pool["log_start"]
            beta = next_power(tempered(log_base, log_ratio), beta, least)
            weights = Weights(log_base + beta * log_ratio)
            log_worth = weights.log + (log_leverage(pool["points"], _tamed(weights.log, least), 1) if beta == 1 else 0)
            mixtures.append(Mixture.fitted(pool["u"], _tamed(log_worth, least), rng, coupled))
            if start.screen or (start.effort and beta == 1):
                mixtures[-1] = mixtures[-1].reaching(SCREENED_TAIL_SHARE if start.screen else TAIL_SHARE)
            advance(beta**0.25)
            polishing += beta == 1
            spent = (first + batches) * each * start.cost > budget
            if spent or polishing > MAX_POLISHING or (polishing >= least_polishing and weights.ess > enough * size):
                break
    if len(pool["log_prior"]) < least:
        raise Impossible(
            f"Only {len(pool['log_prior'])} of {MAX_ROUNDS * batches * each:,} draws from the prior could have "
            "produced the data at all. Check the counts and surveys against each other and against the priors."
        )
    return mixtures[-1]


def _pooled(pool: Arrays, parts: list[Arrays], mixtures: list[Mixture]) -> Arrays:
    """With the latest mixture's draws added, and each draw's density under the first mixture and under all."""
    new = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    by_each = [mixture.log_density(new["u"], new["log_prior"]) for mixture in mixtures]
    new |= {"log_start": by_each[0], "log_drawn": np.logaddexp.reduce(by_each)}
    if not pool:
        return new
    pool["log_drawn"] = np.logaddexp(pool["log_drawn"], mixtures[-1].log_density(pool["u"], pool["log_prior"]))
    return {name: np.concatenate([pool[name], new[name]], axis=-1) for name in new}


def with_screen(proposal: Proposal, index: int) -> Proposal:
    """With a screen, if the corrected approximation is about as near the exact likelihood as its estimates are."""
    rng = generator(*proposal.stream, index, 5)
    drawn = proposal.draw(4 * SCREEN_TRIALS, rng)
    approximate = proposal.approximate(drawn)
    log_weight = proposal.log_ratio(drawn) + approximate
    if np.count_nonzero(log_weight > -np.inf) < 2 * SCREEN_TRIALS:
        return proposal
    typical = np.argsort(-log_weight - rng.gumbel(size=len(log_weight)))[:SCREEN_TRIALS]
    found = pairs(proposal, drawn.points[:, typical], rng, proposal.effort)
    with np.errstate(divide="ignore"):
        gaps = np.logaddexp(found[::2], found[1::2]) - approximate[typical]
    if not np.isfinite(np.median(gaps)):
        return proposal
    screen, left = Screen.fitted(drawn.u[:, typical], gaps)
    return replace(proposal, screen=screen) if left.var() - noise(found) ** 2 / 2 < MOST_LEFT**2 else proposal


def anneal_nested(start: Proposal, runner: Runner, label: str) -> Proposal:
    """The mixture and the regions' own proposals together, to the approximate likelihood of the counts alone."""
    space, rng = replace(start.space, nested=True), generator(*start.stream)
    mixture, regional = start.mixture, Regional.prior(space, rng)
    least, beta, polishing = ESS_EACH * space.size + ESS_BESIDES, 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for _ in range(NESTED_ROUNDS):
            u = mixture.sample(space, 2 * BATCH * max(1, round(space.size / 8)), rng)
            log_prior = space.to_point(u)[1]
            u, log_prior = u[:, log_prior > -np.inf], log_prior[log_prior > -np.inf]
            found = regional.candidates(start.linear, space, u, rng)
            log_base = log_prior - mixture.log_density(u, log_prior)
            log_weights = partial(_nested_weights, log_base, found)
            beta = next_power(log_weights, beta, least)
            weights = _tamed(log_weights(beta), least)
            mixture, regional = Mixture.fitted(u, weights, rng, False), regional.refitted(u, weights, found, beta)
            advance(beta**0.25)
            if (polishing := polishing + (beta == 1)) > NESTED_POLISHING:
                break
    return replace(start, space=space, mixture=mixture, regional=regional)


def _nested_weights(log_base: np.ndarray, candidates: Candidates, power: float) -> np.ndarray:
    """The power applies inside each region's sum."""
    return log_base + candidates.log_mean(power)


def _tamed(log_weight: np.ndarray, least: int) -> np.ndarray:
    """Normalised weights with the largest few levelled, so that no one draw shapes the mixture."""
    rank = LEVELLED if Weights(log_weight).ess >= least else least // 2
    return Weights(np.minimum(log_weight, np.partition(log_weight, -rank)[-rank])).normalised
