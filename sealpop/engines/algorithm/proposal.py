"""A proposal for the parameters, fitted to weighted draws of them. It is the exact engine's mixture."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.engines.exact.mixture import Mixture
from sealpop.engines.exact.space import Space
from sealpop.montecarlo.tempering import next_power, tempered
from sealpop.montecarlo.weights import Weights

# Weights are flattened until they are worth about so many draws for each parameter, so that no few draws shape it.
LEAST_ESS_EACH = 5


@dataclass(frozen=True, eq=False)
class Proposal:
    """Student's t components, with a share of the prior so that no tail is missed."""

    space: Space
    mixture: Mixture
    rng: np.random.Generator

    @classmethod
    @np.errstate(all="ignore")
    def fitted(cls, space: Space, theta: np.ndarray, log_weight: np.ndarray, rng: np.random.Generator) -> "Proposal":
        u = space.from_theta(theta.T)
        usable = np.isfinite(u).all(axis=0) & (log_weight > -np.inf)
        # Copies of a draw count as one.
        u, copy_of = np.unique(u[:, usable], axis=1, return_inverse=True)
        if u.shape[1] <= len(u):
            return cls(space, Mixture.prior(), rng)
        merged = np.full(u.shape[1], -np.inf)
        np.logaddexp.at(merged, copy_of, log_weight[usable])
        power = next_power(tempered(0.0, merged), 0.0, LEAST_ESS_EACH * (len(u) + 2))
        return cls(space, Mixture.fitted(u, Weights(power * merged).normalised, rng, skewed=False), rng)

    def draw(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws of `theta`, and their `log_ratio`."""
        u = self.rng.permutation(self.mixture.sample(self.space, size, self.rng), axis=1)
        theta, log_ratio = self._at(u)
        # Outside the prior the model may be undefined, so another draw stands in, with no weight.
        theta[:, log_ratio == -np.inf] = theta[:, [log_ratio.argmax()]]
        return theta.T, log_ratio

    @np.errstate(all="ignore")
    def log_ratio(self, theta: np.ndarray) -> np.ndarray:
        """The log of the prior's density over the proposal's."""
        return self._at(self.space.from_theta(theta.T))[1]

    @np.errstate(all="ignore")
    def _at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, log_prior = self.space.to_point(u)
        log_ratio = log_prior - self.mixture.log_density(u, log_prior)
        return theta, np.where(log_ratio < np.inf, log_ratio, -np.inf)


@dataclass(frozen=True, eq=False)
class PartlyFixed(Space):
    """The unbounded scale of a `ParticleModel`. The model's own coordinates need all of its parameters."""

    free: Any = None

    def sample_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.free.unbound(self.free.prior(size)).T

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        return self.free.unbound(theta.T).T

    def to_point(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = self.free.bound(u.T)
        return theta.T, self.free.log_prior(theta) + self.free.log_jacobian(u.T)
