"""What the filter does to each particle, in plain NumPy. `fused` does the same as machine code."""

from dataclasses import dataclass

import numpy as np

from sealpop.engines.liu_west.blocks import block_size, blocks, safe_starts
from sealpop.engines.liu_west.look_ahead import look_ahead
from sealpop.engines.liu_west.smoothing import Kernel
from sealpop.models import Model
from sealpop.models.arrays import stack
from sealpop.montecarlo.readings import Random, Route
from sealpop.montecarlo.resampling import gather


@dataclass(eq=False)
class Particles:
    """`state` is (class, region, particle). `unbounded` is `theta` on the smoothing's scale, if there is any."""

    theta: np.ndarray
    state: np.ndarray
    unbounded: np.ndarray | None = None
    # The coming year's look-ahead, if the last move found it on the way.
    ahead: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Moves:
    """Those that draw a state also give the part of it that a path keeps, and the counts' log likelihood."""

    model: Model
    route: Route = "compiled"

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        """One block's parameters."""
        return self.model.priors.sample(rng, block_size(self.model))

    def first(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[Particles, np.ndarray, np.ndarray]:
        model, params = self.model, self.model.params(theta)
        classes = model.first_state(params, Random(rng, theta.shape[1], self.route))
        state = np.empty((len(classes), len(model.counts.regions), theta.shape[1]))
        for row, values in zip(state, classes, strict=True):
            row[...] = values
        counted = model.observed.informed[0]
        by_region = model.state_log_likelihood(0, list(state), params) if counted else np.zeros((1, theta.shape[1]))
        tracked = stack(model.track(list(state))).astype(model.path_type)
        return Particles(np.ascontiguousarray(theta), state), tracked, _total(by_region, state[0])

    def look_ahead(self, t: int, particles: Particles) -> np.ndarray:
        """Step 4b."""
        if particles.ahead is not None:
            return particles.ahead
        ahead = np.empty(particles.theta.shape[1])
        for block in blocks(len(ahead), block_size(self.model)):
            theta, before = particles.theta[:, block], particles.state[..., block]
            by_region = look_ahead(self.model, t, list(before), self.model.params(theta))
            ahead[block] = _total(by_region, before[0])
        return ahead

    def advance(
        self, t: int, particles: Particles, parents: np.ndarray, kernel: Kernel | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps 4d and 4e, in place: each particle takes its parent's parameters, smoothed, and lives a year."""
        model, fit = self.model, np.empty(len(parents))
        tracked = np.empty(
            (len(model.track(list(particles.state[..., :1]))), *particles.state.shape[1:]), model.path_type
        )
        for start in safe_starts(parents, block_size(model)):
            block = slice(start, start + block_size(model))
            own = parents[block]
            if kernel is None or particles.unbounded is None:
                theta = gather(particles.theta, own)
            else:
                theta, particles.unbounded[:, block] = self._smoothed(kernel, gather(particles.unbounded, own), rng)
            params, draw = model.params(theta), Random(rng, len(own), self.route)
            state = model.next_state(list(gather(particles.state, own)), params, draw, t)
            fit[block] = _total(model.state_log_likelihood(t, state, params), state[0])
            particles.theta[:, block] = theta
            for whole, parts in ((particles.state, state), (tracked, model.track(state))):
                for row, part in zip(whole, parts, strict=True):
                    row[:, block] = part
        return tracked, fit

    def _smoothed(self, kernel: Kernel, before: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """On both scales. A particle that would leave the truncated prior stays where it is."""
        priors, unbounded = self.model.priors, kernel(before, rng)
        theta = priors.bound(unbounded)
        if len(stay := np.flatnonzero(~priors.allows(theta))):
            theta[:, stay], unbounded[:, stay] = priors.bound(before[:, stay]), before[:, stay]
        return theta, unbounded


def _total(by_region: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """NaN where the state is, even in a year without counts."""
    return np.where(np.isnan(counted), np.nan, by_region).sum(axis=0)
