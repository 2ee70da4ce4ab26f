"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): SMC over the parameters, with a particle filter inside each.

The data come in a row at a time, by as many steps of tempering as keep the weights even. After each step but a row's
last, the parameters are resampled and moved by particle MCMC. `task.particles` is the size of each inner filter.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from sealpop.smc.inner import Filters
from sealpop.smc.sampler import Half, Sampler
from sealpop.smc.weights import NoWeight, Weights

if TYPE_CHECKING:
    from sealpop.engines.algorithm import Task

# Moves go on until each has been accepted this many times on average, or for at most so many.
RENEWAL, MOST_MOVES = 1.5, 8


def smc2(task: "Task", size: int = 512) -> dict[str, Any]:
    sampler = _Smc2(task, size)
    try:
        for t in range(len(task.data)):
            if t:
                sampler.rows, sampler.particles = t + 1, task.model.extended(sampler.particles)
            sampler.temper(f"row {t}")
    except NoWeight:
        return {"log_evidence": -np.inf}
    return {"log_evidence": Weights(sampler.log_weight).log_sum, "draws": sampler.particles.draws(sampler.log_weight)}


class _Smc2(Sampler[Filters]):
    def __init__(self, task: "Task", size: int) -> None:
        super().__init__(size, MOST_MOVES, RENEWAL, task.rng)
        self.task, self.rows = task, 1
        self.particles = task.model.filters(task.model.prior(size), task.particles, rows=1)

    def ends(self, particles: Filters) -> tuple[np.ndarray, np.ndarray]:
        return particles.before, particles.log_likelihood

    def fit_move(self, weights: Weights, parents: np.ndarray, halves: list[Half]) -> "_Independent":
        return _Independent(self.task, self.rows, self.task.model.theta(self.particles), weights, parents, halves)


class _Independent:
    """Particle MCMC, with a proposal that does not depend on where a particle is."""

    def __init__(
        self, task: "Task", rows: int, theta: np.ndarray, weights: Weights, parents: np.ndarray, halves: list[Half]
    ) -> None:
        self.task, self.rows = task, rows
        self.halves = [
            (task.model.proposal(theta[others], weights.log[others]), theta[parents[copies]])
            for copies, others in halves
        ]
        # Of the prior over the proposal, where the particles are and where they have been proposed.
        self.log_ratio = self.proposed = np.concatenate([proposal.log_ratio(half) for proposal, half in self.halves])

    def propose(self) -> tuple[Filters, np.ndarray]:
        drawn = [proposal.draw(len(half)) for proposal, half in self.halves]
        theta, self.proposed = map(np.concatenate, zip(*drawn, strict=True))
        return self.task.model.filters(theta, self.task.particles, rows=self.rows), self.proposed - self.log_ratio

    def accept(self, taken: np.ndarray) -> float:
        self.log_ratio = np.where(taken, self.proposed, self.log_ratio)
        return float(taken.mean())
