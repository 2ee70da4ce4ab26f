"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), with an adaptive independent proposal.

A bootstrap filter's unbiased estimate stands in for the likelihood, and the chain still has the exact posterior. The
proposal does not depend on where the chain is (Pitt, Silva, Giordani and Kohn 2012), so the filters of all its steps
can run at once, as arrays. It adapts first and is then held fixed, which keeps the chain Markov.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from sealpop.errors import FitError
from sealpop.smc.smc2 import smc2
from sealpop.smc.weights import Weights

if TYPE_CHECKING:
    from sealpop.engines.algorithm import Task

STEPS = 1000
# The proposal is refitted after each of so many rounds, of so many draws.
ROUNDS, ROUND = 2, 256
# The share of further steps that is run first, and left out.
WARM_UP = 0.1

# Draws of the parameters, and their log weights.
type Draws = tuple[np.ndarray, np.ndarray]


def pmmh(task: "Task", steps: int = STEPS, adapted: Draws | None = None) -> dict[str, Any]:
    proposal = task.model.proposal(*(adapted or adapt(task)))
    theta, log_ratio = proposal.draw(steps + int(WARM_UP * steps))
    filters = task.model.filters(theta, task.particles)
    log_weight, current, chain = log_ratio + filters.log_likelihood, 0, []
    for proposed, log_uniform in enumerate(-task.rng.exponential(size=len(theta))):
        if log_uniform + log_weight[current] < log_weight[proposed]:
            current = proposed
        chain.append(current)
    if log_weight[chain[-steps]] == -np.inf:
        return {"log_evidence": -np.inf}
    # The proposals are an importance sample too, so they give the evidence.
    log_evidence = Weights(log_weight).log_sum - np.log(len(theta))
    return {"log_evidence": log_evidence, "draws": filters[np.array(chain[-steps:])].draws(), "chain": True}


def adapt(task: "Task", rough: Draws | None = None) -> Draws:
    """Rough draws, with better ones added in rounds. Each round's proposal is fitted to all the draws before it."""
    theta, log_weight = _by_worth(*(rough or _from_the_prior(task)))
    for _ in range(ROUNDS):
        drawn, log_ratio = task.model.proposal(theta, log_weight).draw(ROUND)
        drawn, weighed = _by_worth(drawn, log_ratio + task.model.filters(drawn, task.particles).log_likelihood)
        theta, log_weight = np.concatenate([theta, drawn]), np.concatenate([log_weight, weighed])
    return theta, log_weight


def _from_the_prior(task: "Task") -> Draws:
    """A chain could take very long to get from the prior to the posterior, so a small run of SMC² leads the way."""
    if (sample := smc2(task, ROUND).get("draws")) is None:
        raise FitError(f"No filter of {task.particles:,} particles could follow the data.")
    return task.model.theta(sample), sample.log_weight


def _by_worth(theta: np.ndarray, log_weight: np.ndarray) -> Draws:
    """With weights that add up to their ESS, so that a poor round counts for little."""
    if log_weight.max() == -np.inf:
        return theta, log_weight
    weights = Weights(log_weight)
    return theta, log_weight - weights.log_sum + np.log(weights.ess)
