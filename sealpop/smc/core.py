"""The particle filter: resample, propagate, weigh, and repeat.

This is the auxiliary filter of Chopin and Papaspiliopoulos (2020, chapter 10). Every filter in the package runs this
loop, and differs only in what it hands it:

| Filter | Chances of being resampled | Move |
|---|---|---|
| `inner.Bootstrap` | The weights | The model's own step |
| `inner.Twisted` | The weights, times a look-ahead to all later data | A step that is steered towards those data |
| `liu_west.LiuWest` | A power of the weights times a look-ahead to the next data | Smoothed parameters, and a step |

Two rules keep the estimate of the likelihood unbiased, whatever the chances and the move:

- a copy inherits its parent's weight, divided by the number of copies that the parent could expect;
- its weight is then multiplied by the data's likelihood, and by the model's density of the move over the move's own.

Weights are kept as logarithms, and are never normalised, since their total is that estimate.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sealpop.smc.resampling import gather_copies, systematic
from sealpop.smc.weights import Weights


@dataclass(frozen=True, eq=False)
class Particles[State]:
    """The particles lie along the first axis of `log_weight`. Any further axes are other filters, run side by side."""

    state: State
    log_weight: np.ndarray


class Resampled(NamedTuple):
    """Each new particle's parent, and the log of the number of copies that the parent could expect."""

    parents: np.ndarray
    log_copies: np.ndarray


class Filter[State](ABC):
    """A subclass defines `move`, which makes it a bootstrap filter. It may override any other part of a step."""

    size: int
    rng: np.random.Generator

    def run(self, particles: Particles[State], rows: Iterable[int]) -> Particles[State]:
        for t in rows:
            particles = self.step(t, particles)
        return particles

    @np.errstate(all="ignore")  # A particle far out in a vague prior may overflow.
    def step(self, t: int, particles: Particles[State]) -> Particles[State]:
        """From the particles of row t − 1 to those of row t."""
        parents, log_weight = None, particles.log_weight
        log_chances = self.log_chances(t, particles)
        if log_chances is not None and (resampled := self.resample(t, log_chances)):
            parents, log_weight = resampled.parents, self.log_inherited(particles, resampled)

        state, log_gain = self.move(t, particles, parents)

        weighed = log_weight + log_gain
        if not weighed.max(initial=0.0) < np.inf:
            undefined = ~(weighed < np.inf)
            self.on_undefined(t, state, undefined, log_weight)
            weighed[undefined] = -np.inf
        return Particles(state, weighed)

    def log_chances(self, t: int, particles: Particles[State]) -> np.ndarray | None:
        """In proportion to each particle's chance of having copies in row t, or None to keep them all."""
        return particles.log_weight

    def resample(self, t: int, log_chances: np.ndarray) -> Resampled | None:
        """Any scheme will do if it knows how many copies to expect. It may decline, if the chances are even."""
        chances = Weights(log_chances)
        parents = systematic(chances.normalised, self.size, self.rng)
        return Resampled(parents, np.log(self.size * chances.normalised[parents]))

    def log_inherited(self, particles: Particles[State], resampled: Resampled) -> np.ndarray:
        return gather_copies(particles.log_weight[None], resampled.parents)[0] - resampled.log_copies

    @abstractmethod
    def move(self, t: int, particles: Particles[State], parents: np.ndarray | None) -> tuple[State, np.ndarray]:
        """Each particle's state in row t, drawn from its parent's, and the log of what its weight gains.

        With no `parents`, each particle follows its own line. The gain is NaN wherever the state is.
        """

    def on_undefined(self, t: int, state: State, undefined: np.ndarray, log_inherited: np.ndarray) -> None:
        """Hears of particles whose weight is NaN or infinite, before they are given none."""
        return None
