"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): SMC over the parameters, with a particle filter inside each.

The data come in a row at a time, by as many steps of tempering as keep the weights even. After each step but a row's
last, the parameters are resampled and moved by particle MCMC. `task.particles` is the size of each inner filter.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from sealpop.smc.inner import Filters
from sealpop.smc.resampling import systematic
from sealpop.smc.sampler import MOST_STEPS, next_share
from sealpop.smc.weights import Weights

if TYPE_CHECKING:
    from sealpop.engines.algorithm import Task

# Moves go on until each has been accepted this many times on average, or for at most so many.
RENEWAL, MOST_MOVES = 1.5, 8


@np.errstate(invalid="ignore")  # A filter that has died is neither weighed nor accepted.
def smc2(task: "Task", size: int = 512) -> dict[str, Any]:
    model = task.model
    filters = model.filters(model.prior(size), task.particles, rows=1)
    log_weight = np.full(size, -np.log(size))  # Their sum is the evidence so far.
    for t in range(len(task.data)):
        filters, power = model.extended(filters) if t else filters, 0.0
        for steps_left in reversed(range(MOST_STEPS)):
            alive = (filters.log_likelihood > -np.inf) & (log_weight > -np.inf)
            if not alive.any():
                return {"log_evidence": -np.inf}
            weights = Weights(np.where(alive, log_weight, -np.inf))
            gain = (1 - power) * np.where(alive, filters.log_likelihood - filters.before, 0.0)
            share = next_share(weights, gain, size) if steps_left else 1.0
            log_weight, power = weights.log + share * gain, power + share * (1 - power)
            if share == 1:
                break
            filters = _renewed(task, filters, Weights(log_weight), t, power)
            log_weight = np.full(size, Weights(log_weight).log_sum - np.log(size))
    return {"log_evidence": Weights(log_weight).log_sum, "draws": filters.draws(log_weight)}


def _renewed(task: "Task", filters: Filters, weights: Weights, t: int, power: float) -> Filters:
    """Resampled, and moved under the posterior that has row t to this power."""
    model, size = task.model, len(weights.log)
    filters = filters[systematic(weights.normalised, size, task.rng)]
    # A proposal fitted to the very particles that it moves would bias the evidence, so each half gets the other's.
    halves = np.array_split(model.theta(filters), 2)
    pairs = [(model.proposal(other), half) for half, other in (halves, halves[::-1])]
    log_ratio, accepted = np.concatenate([proposal.log_ratio(half) for proposal, half in pairs]), 0.0
    for _ in range(MOST_MOVES):
        drawn = [proposal.draw(len(half)) for proposal, half in pairs]
        theta, new_ratio = map(np.concatenate, zip(*drawn, strict=True))
        new = model.filters(theta, task.particles, rows=t + 1)
        gain = new_ratio + _log_likelihood(new, power) - log_ratio - _log_likelihood(filters, power)
        taken = gain > -task.rng.exponential(size=size)
        filters, log_ratio = new.where(taken, filters), np.where(taken, new_ratio, log_ratio)
        if (accepted := accepted + taken.mean()) > RENEWAL:
            break
    return filters


def _log_likelihood(filters: Filters, power: float) -> np.ndarray:
    return (1 - power) * filters.before + power * filters.log_likelihood
