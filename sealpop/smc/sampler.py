"""The SMC sampler over parameters (Del Moral, Doucet and Jasra 2006): reweigh, resample, move, and repeat.

It leads its particles from one density to another by adaptive tempering, in steps that the weights can bear. The
limit and SMC² both run on it, once for each row of the data, and hand it their likelihood and their move.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sealpop.smc.resampling import chosen, systematic, take
from sealpop.smc.weights import Weights, usable

# Particles are resampled and moved when their ESS would fall below this share.
EVEN = 0.5
# A guard against endless tempering of one row, as on an observation with no error.
MOST_STEPS = 50
# Runs whose log evidences scatter more than this have each missed some of the posterior.
MOST_SCATTER = 1.5
# Powers are bisected on a log scale, from this least one, to within a part in 100,000.
LEAST_POWER, HALVINGS = 1e-30, 24


def next_power(log_weights: Callable[[float], np.ndarray], low: float, ess: float) -> float:
    """The largest power from `low` to 1 at which the weights still have this ESS."""
    high = 1.0
    if Weights(log_weights(high)).ess >= ess:
        return high
    for _ in range(HALVINGS):
        middle = np.sqrt(max(low, LEAST_POWER) * high)
        low, high = (middle, high) if Weights(log_weights(middle)).ess >= ess else (low, middle)
    return low


def tempered(log_base: np.ndarray | float, log_ratio: np.ndarray) -> Callable[[float], np.ndarray]:
    """The usual weights: base·ratio^power."""
    return lambda power: log_base + power * log_ratio


class Half(NamedTuple):
    """A proposal fitted to the very particles that it moves would bias the evidence. So each half has the other's."""

    copies: slice
    other_parents: slice


class Move[Particles](Protocol):
    """A Metropolis-Hastings proposal, which knows where the particles stand."""

    def propose(self) -> tuple[Particles, np.ndarray]:
        """New particles, and the log of whatever the acceptance ratio has besides the sampler's `ends`."""

    def accept(self, taken: np.ndarray) -> float:
        """Returns how far those that were taken have renewed the particles: 1 if all are fresh draws."""


class Sampler[Particles](ABC):
    """`particles` are a record of arrays, with the particles on the last axis. The weights' sum is the evidence."""

    particles: Particles

    def __init__(self, size: int, most_moves: int, renewal: float, rng: np.random.Generator) -> None:
        """Moves go on until they add up to this `renewal`, or for the `most_moves`."""
        self.size, self.most_moves, self.renewal, self.rng = size, most_moves, renewal, rng
        self.log_weight = np.full(size, -np.log(size))

    @abstractmethod
    def ends(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        """The log density that tempering leads from, and the one that it leads to."""

    @abstractmethod
    def fit_move(self, weights: Weights, parents: np.ndarray, halves: list[Half]) -> Move[Particles]:
        """From the weighted particles, for the copies of these `parents` that are about to take their place."""

    @np.errstate(invalid="ignore")
    def temper(self, when: str) -> None:
        """From one end to the other. `when` is for the message, if no particle gets there."""
        power = 0.0
        for steps_left in reversed(range(MOST_STEPS)):
            start, end = self.ends(self.particles)
            gain = (1 - power) * (end - start)
            alive = usable(np.where(np.isfinite(gain), self.log_weight, -np.inf), when)
            weights = tempered(alive.log, np.where(np.isfinite(gain), gain, 0.0).clip(-1e30))
            share = next_power(weights, 0.0, min(EVEN * self.size, 0.9 * alive.ess)) if steps_left else 1.0
            self.log_weight, power = weights(share), power + share * (1 - power)
            if share == 1:
                return
            self.renew(power)

    @np.errstate(invalid="ignore")  # A NaN is never accepted.
    def renew(self, power: float) -> None:
        """Resample, and move under the density that lies this far from the start to the end."""

        def log_density(particles: Particles) -> np.ndarray:
            start, end = self.ends(particles)
            return end if power == 1 else (1 - power) * start + power * end

        weights = Weights(self.log_weight)
        parents = systematic(weights.normalised, self.size, self.rng)
        median = int(np.clip(parents[self.size // 2], 1, len(weights.log) - 1))
        cut = int(parents.searchsorted(median))
        halves = [Half(slice(cut), slice(median, None)), Half(slice(cut, None), slice(median))]
        move, renewed = self.fit_move(weights, parents, [half for half in halves if len(parents[half.copies])]), 0.0
        self.particles = take(self.particles, parents)
        self.log_weight = np.full(self.size, weights.log_sum - np.log(self.size))
        for _ in range(self.most_moves):
            proposed, log_ratio = move.propose()
            log_ratio = log_ratio + log_density(proposed) - log_density(self.particles)
            taken = log_ratio + self.rng.standard_exponential(self.size) > 0
            self.particles = chosen(taken, proposed, self.particles)
            if (renewed := renewed + move.accept(taken)) > self.renewal:
                break
