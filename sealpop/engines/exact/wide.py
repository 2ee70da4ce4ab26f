"""A particle filter for parameters at which the data are very unlikely.

The paths that explain such data need rare noise, and pass through states that looked poor at the time. So
this filter draws its noise with heavy tails, and resamples on a power of the weights. Both are corrected
for, which leaves its estimate of the likelihood unbiased.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from sealpop.models import Model
from sealpop.montecarlo.readings import Quantiles

# The noise is an even mixture of normals with these SDs.
SPREADS = np.array([1.0, 2.0, 4.0, 8.0])
# Rare noise can be found by chance in only a few dimensions at once.
MOST_DRAWS = 3


@dataclass(frozen=True, eq=False)
class WideFilter:
    model: Model
    power: float
    paths: int = 4096

    @staticmethod
    def suits(model: Model) -> bool:
        return not (model.moves_together or model.surveys) and model.sizes[2] <= MOST_DRAWS

    def __str__(self) -> str:
        return f"{self.paths} widely spread paths"

    @property
    def cost(self) -> float:
        """Of one estimate, roughly in random draws."""
        return 2.0 * self.paths * self.model.counts.values.size * max(self.model.sizes[2], 1)

    def times(self, factor: int) -> "WideFilter":
        return replace(self, paths=factor * self.paths)

    def __call__(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The log of an estimate for each column."""
        with np.errstate(all="ignore"):
            return np.array([self._run(column[:, None], rng) for column in theta.T])

    def _run(self, theta: np.ndarray, rng: np.random.Generator) -> float:
        model, params, state = self.model, self.model.params(theta), list[np.ndarray]()
        shape = (len(model.counts.regions), self.paths)
        log_weight = np.full(shape, -np.log(self.paths))
        for t in range(len(model.counts.years)):
            noise, log_ratio = _wide_noise((model.sizes[2 if t else 1], *shape), rng)
            draw = Quantiles(noise)
            state = model.next_state(state, params, draw, t) if t else model.first_state(params, draw)
            log_weight = log_weight + log_ratio + draw.log_correction + model.log_likelihood(t, state[0], params)
            # Noise this far out can overflow a model, on a path of no weight.
            log_weight[np.isnan(log_weight)] = -np.inf
            if (log_weight.max(axis=1) == -np.inf).any():
                return -np.inf
            if t < len(model.counts.years) - 1:
                parents, log_weight = self._resample(log_weight, rng)
                state = [np.take_along_axis(np.broadcast_to(x, shape), parents, axis=1) for x in state]
        return float(logsumexp(log_weight, axis=1).sum())

    def _resample(self, log_weight: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Systematic, in each region apart."""
        chance = np.exp(self.power * (log_weight - log_weight.max(axis=1, keepdims=True)))
        expected = self.paths * chance / chance.sum(axis=1, keepdims=True)
        edges = np.cumsum(expected, axis=1)
        parents = np.stack([np.searchsorted(row, np.arange(self.paths) + rng.random(), "right") for row in edges])
        parents = parents.clip(max=self.paths - 1)
        kept, copies = (np.take_along_axis(x, parents, axis=1) for x in (log_weight, expected))
        return parents, kept - np.log(np.maximum(copies, 1e-300))


def _wide_noise(shape: tuple[int, ...], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Noise, and the log ratio of its standard normal density to the mixture's, summed over the draws."""
    noise = rng.standard_normal(shape) * SPREADS[rng.integers(len(SPREADS), size=shape)]
    half_square = noise * noise / 2
    mixture = sum(np.exp(-half_square / sd**2) / sd for sd in SPREADS) / len(SPREADS)
    return noise, -(half_square + np.log(mixture)).sum(axis=0)
