"""What the filter does to each particle, in plain NumPy. `sealpop.smc.fused` does the same as machine code."""

from dataclasses import dataclass

import numpy as np

from sealpop.kernels.readings import Random, Route
from sealpop.models import Model
from sealpop.models.arrays import stack
from sealpop.results.sample import refuse_nan
from sealpop.smc.blocks import block_size, blocks
from sealpop.smc.look_ahead import look_ahead


@dataclass(frozen=True, eq=False)
class Moves:
    """States are (class, region, particle). Methods that draw a state give its tracked part and log likelihood."""

    model: Model
    route: Route = "compiled"

    @property
    def block(self) -> int:
        """How many particles to take at a time."""
        return block_size(self.model)

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        return self.model.priors.sample(rng, self.block)

    def first(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first year's state, and then what `advance` returns."""
        model, params = self.model, self.model.params(theta)
        state = model.first_state(params, Random(rng, theta.shape[1], self.route))
        counted = model.in_likelihood[0].any()
        by_region = model.state_log_likelihood(0, state, params) if counted else np.zeros(np.shape(state[0]))
        return stack(state), stack(model.track(state)).astype(np.float32), self._total(by_region, 0, theta, state[0])

    def advance(
        self, t: int, theta: np.ndarray, before: np.ndarray, rng: np.random.Generator, into: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Write year t's state `into` an array apart from `before`."""
        model, params = self.model, self.model.params(theta)
        state = model.next_state(list(before), params, Random(rng, theta.shape[1], self.route), t)
        for row, values in zip(into, state, strict=True):
            row[...] = values
        by_region = model.state_log_likelihood(t, list(into), params)
        return stack(model.track(list(into))), self._total(by_region, t, theta, into[0])

    def look_ahead(self, t: int, theta: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Of any number of particles."""
        ahead = np.empty(theta.shape[1])
        for block in blocks(len(ahead), self.block):
            by_region = look_ahead(self.model, t, list(before[..., block]), self.model.params(theta[:, block]))
            ahead[block] = self._total(by_region, t, theta[:, block], before[0, :, block])
        return ahead

    def bound(self, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters on their own scale, and whether the truncated prior allows them."""
        theta = self.model.priors.bound(unbounded)
        return theta, self.model.priors.allows(theta)

    def _total(self, by_region: np.ndarray, t: int, theta: np.ndarray, counted: np.ndarray) -> np.ndarray:
        refuse_nan(by_region, self.model, t, theta, counted)
        return np.broadcast_to(by_region.sum(axis=0), theta.shape[1:])
