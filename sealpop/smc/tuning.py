"""Unbiased estimates of the likelihood at given parameters, by whichever paths do best near them."""

from dataclasses import dataclass, replace

import numpy as np

from sealpop.models import Model
from sealpop.smc.exact.effort import TRIALS, effort_needed
from sealpop.smc.exact.proposal import Proposal
from sealpop.smc.inner import Effort
from sealpop.smc.linearise import Linearisation
from sealpop.smc.undefined import refuse_undefined

LEAST = Effort(8)
# Plain filters with heavy-tailed noise, which resample on these powers of their weights.
WIDE = (Effort(4096, 0, 0.3), Effort(4096, 0, 0.1))
# Rare noise can be found by chance in only a few dimensions at once.
MOST_WIDE_DRAWS = 3
# Each estimate comes with a path, which is thrown away. This many of their years and regions are held at once.
CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Estimator:
    proposal: Proposal

    @classmethod
    def of(cls, model: Model) -> "Estimator":
        return cls(replace(Proposal.at_prior(Linearisation.of(model)), effort=LEAST))

    def __call__(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The log of an estimate for each column, surveys included."""
        parts = 1 + theta.shape[1] * self.proposal.model.counts.values.size // CELLS_AT_ONCE
        return np.concatenate([self.proposal.weigh(x, rng).log_weight for x in np.array_split(theta, parts, axis=1)])

    def __str__(self) -> str:
        return str(self.proposal.effort)

    @property
    def cost(self) -> float:
        """Of one estimate, roughly in random draws."""
        return self.proposal.cost * max(self.proposal.model.sizes[2], 1)

    def tuned(self, theta: np.ndarray, rng: np.random.Generator) -> "Estimator":
        """With the guide or without, and with enough paths, for points like these columns."""
        points = theta[:, np.arange(TRIALS) % theta.shape[1]]
        refuse_undefined(self.proposal.model, points, far_out=True)
        return Estimator(replace(self.proposal, effort=effort_needed(self.proposal, points, LEAST, rng)))

    def rivals(self) -> list["Estimator"]:
        """Filters with heavy-tailed noise, which may do better where the data are very unlikely."""
        model = self.proposal.model
        suits = not (model.moves_together or model.surveys) and model.sizes[2] <= MOST_WIDE_DRAWS
        return [Estimator(replace(self.proposal, effort=effort)) for effort in WIDE if suits]

    def plain(self, particles: int) -> "Estimator":
        """A bootstrap filter."""
        return Estimator(replace(self.proposal, effort=Effort(particles, 0)))

    def times(self, factor: int) -> "Estimator":
        effort = self.proposal.effort or LEAST
        return Estimator(replace(self.proposal, effort=replace(effort, paths=factor * effort.paths)))
