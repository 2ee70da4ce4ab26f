"""What the filter does to each particle, in NumPy: the look-ahead, the smoothing and a year of life."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.models import Model, Observation
from sealpop.models.arrays import Array, Params, State, stack
from sealpop.models.draws import Expected
from sealpop.models.streams import Stream
from sealpop.montecarlo.compiled import kernel
from sealpop.montecarlo.readings import Random
from sealpop.montecarlo.variates import standard_normal
from sealpop.options import Jitter, Route
from sealpop.smc.resampling import gather

# The look-ahead (step 4b): how well a particle's expected state would explain the coming counts.
#
# It only steers the resampling, and the weights undo it. So any positive function will do, but a zero
# loses for good a particle that chance might have carried to the counts.

DEGREES_OF_FREEDOM = 4.0
LEAST_SD = 1e-100


def look_ahead(model: Model, t: Any, before: State, params: Params) -> Array:
    """The log weight, region by region, of the state in year t − 1. It is not yet tempered.

    Under normal errors it is the likelihood at the expected state, as in the paper. Any other likelihood
    may vanish there, so Student's density with the counts' mean and SD stands in for it.
    """
    expected = model.next_state(before, params, Expected(), t)
    if _never_vanishes(model):
        return model.state_log_likelihood(t, expected, params)
    return sum(_student(stream, t, signal, params) for stream, signal in zip(model.streams, expected, strict=False))


def _student(stream: Stream, t: Any, signal: Array, params: Params) -> Array:
    mean, sd = stream.count_moments(t, signal, params)
    sd = np.maximum(sd, LEAST_SD)
    z = (stream.counts.values[t][:, None] - mean) / sd
    terms = -(DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(z * z / DEGREES_OF_FREEDOM) - np.log(sd)
    return np.where(stream.in_likelihood[t][:, None], stream.power * terms, 0.0)


def _never_vanishes(model: Model) -> bool:
    """Normal errors do not, unless the model puts a likelihood of its own in their place."""
    methods = ("count_log_density", "log_likelihood", "state_log_likelihood")
    usual = all(getattr(type(model), name) is getattr(Model, name) for name in methods)
    normal = all(type(stream.observation).log_density is Observation.log_density for stream in model.streams)
    return normal and (usual or getattr(model, "positive_likelihood", False))


# Kernel smoothing of the parameters (Liu and West 2001).
#
# Resampling copies a few parameter values many times. Smoothing makes the copies differ again by
# shrinking each towards the mean and adding noise, on the unbounded scale:
#
#     θ' = a·θ + (1 − a)·θ̄ + h·V^½·ε
#
# That keeps the particles diverse, but it pulls their distribution towards a normal one and loosens
# the tie between each particle's parameters and its states. This is the filter's bias.

CHUNK = 512


def shrinkage_and_spread(discount: float, jitter: Jitter) -> tuple[float, float]:
    """a and h. Liu and West's pair keeps the variance; the one printed in the 2019 paper shrinks it."""
    if jitter == "printed":
        return discount, 1 - discount
    shrinkage = (3 * discount - 1) / (2 * discount)
    return shrinkage, float(np.sqrt(1 - shrinkage**2))


@dataclass(frozen=True, eq=False)
class Smoothing:
    shrinkage: float
    offset: np.ndarray
    root: np.ndarray

    @classmethod
    def fitted(cls, unbounded: np.ndarray, weights: np.ndarray, discount: float, jitter: Jitter) -> "Smoothing":
        """The kernel for particles (parameter, particle) with normalised weights."""
        mean, covariance = _moments(np.ascontiguousarray(unbounded), weights)
        # Not Cholesky: once few ancestors remain, the covariance is singular.
        values, vectors = np.linalg.eigh(covariance)
        shrinkage, spread = shrinkage_and_spread(discount, jitter)
        root = np.ascontiguousarray(spread * vectors * np.sqrt(values.clip(0)))
        return cls(float(shrinkage), (1 - shrinkage) * mean[:, None], root)

    def __call__(self, unbounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        moved, noise = np.empty(unbounded.shape), standard_normal(rng, unbounded.shape)
        smooth(self.root, self.offset, self.shrinkage, np.ascontiguousarray(unbounded), noise, moved)
        return moved


@kernel(fastmath={"contract"})
def smooth(
    root: np.ndarray, offset: np.ndarray, shrinkage: float, x: np.ndarray, noise: np.ndarray, out: np.ndarray
) -> None:
    """out = shrinkage·x + offset + root·noise."""
    for row in range(len(x)):
        target, source, shift = out[row], x[row], offset[row, 0]
        for i in range(len(target)):
            target[i] = shrinkage * source[i] + shift
        for column in range(len(x)):
            drawn, factor = noise[column], root[row, column]
            for i in range(len(target)):
                target[i] += factor * drawn[i]


@kernel(fastmath={"reassoc", "contract"})
def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance, in one pass. Sums are taken about the heaviest particle, for precision."""
    size, origin = len(x), x[:, weights.argmax()].copy()
    mean, products = np.zeros(size), np.zeros((size, size))
    centred, weighted = np.empty((size, CHUNK)), np.empty(CHUNK)
    for start in range(0, len(weights), CHUNK):
        share = weights[start : start + CHUNK]
        for a in range(size):
            row, deviations, total = x[a, start : start + CHUNK], centred[a], 0.0
            for i in range(len(share)):
                deviations[i] = row[i] - origin[a]
                weighted[i] = deviations[i] * share[i]
                total += weighted[i]
            mean[a] += total
            for b in range(a + 1):
                other, total = centred[b], 0.0
                for i in range(len(share)):
                    total += weighted[i] * other[i]
                products[a, b] += total
                products[b, a] = products[a, b]
    return origin + mean, products - mean.reshape(size, 1) * mean


# How the filter saves time and memory. Nothing here changes what it computes.
#
# Particles are handled a block at a time, so that temporaries stay in cache, and are overwritten in
# place, so that there is never a second copy of them all.

REGION_PARTICLES = 24_576


def block_size(model: Model) -> int:
    return max(REGION_PARTICLES // len(model.counts.regions), 512)


def blocks(particles: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, particles, size))


def first_survivors(
    batch: Callable[[], tuple[np.ndarray, Sequence[np.ndarray]]], wanted: int
) -> tuple[list[np.ndarray], int]:
    """Call `batch`, which gives its survivors' indices and arrays of all its particles, until there are enough.

    Also returns the number of trials before one survivor too many, which makes the evidence unbiased.
    """
    whole: list[np.ndarray] = []
    have = tried = 0
    while have <= wanted:
        keep, arrays = batch()
        room = wanted - have
        tried += int(keep[room]) if len(keep) > room else arrays[0].shape[-1]
        whole = whole or [np.empty((*array.shape[:-1], wanted), array.dtype) for array in arrays]
        for target, array in zip(whole, arrays, strict=True):
            target[..., have : have + len(keep)] = gather(array, keep[:room])
        have += len(keep)
    return whole, tried


def safe_starts(parents: np.ndarray, size: int) -> np.ndarray:
    """Where the blocks start, in an order in which each can be overwritten once its own parents have been read.

    Parents are sorted, so at each edge at most one side has parents on the other. That side goes first.
    """
    starts = np.arange(0, len(parents), size)
    stretch = np.cumsum(parents[starts] >= starts)
    return starts[np.lexsort((-starts, stretch))]


# What the filter does to each particle, in plain NumPy. `compiled` does the same as machine code.


@dataclass(eq=False)
class Members:
    """The particles, less their weights.

    `state` is (class, region, particle). `unbounded` is `theta` on the smoothing's scale, if there is any.
    """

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

    def first(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[Members, np.ndarray, np.ndarray]:
        model, params = self.model, self.model.params(theta)
        classes = model.first_state(params, Random(rng, theta.shape[1], self.route))
        state = np.empty((len(classes), len(model.counts.regions), theta.shape[1]))
        for row, values in zip(state, classes, strict=True):
            row[...] = values
        counted = model.observed.informed[0]
        by_region = model.state_log_likelihood(0, list(state), params) if counted else np.zeros((1, theta.shape[1]))
        tracked = stack(model.track(list(state))).astype(model.path_type)
        return Members(np.ascontiguousarray(theta), state), tracked, _total(by_region, state[0])

    def look_ahead(self, t: int, particles: Members) -> np.ndarray:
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
        self, t: int, particles: Members, parents: np.ndarray, kernel: Smoothing | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps 4d and 4e, in place: each particle takes its parent's parameters, smoothed, and lives a year."""
        model, fit = self.model, np.empty(len(parents))
        tracked = np.empty(
            (len(model.track(list(particles.state[..., :1]))), *particles.state.shape[1:]), model.path_type
        )
        for start in safe_starts(parents, block_size(model)):
            block = slice(start, start + block_size(model))
            ancestors = parents[block]
            if kernel is None or particles.unbounded is None:
                theta = gather(particles.theta, ancestors)
            else:
                theta, particles.unbounded[:, block] = self._smoothed(
                    kernel, gather(particles.unbounded, ancestors), rng
                )
            params, draw = model.params(theta), Random(rng, len(ancestors), self.route)
            state = model.next_state(list(gather(particles.state, ancestors)), params, draw, t)
            fit[block] = _total(model.state_log_likelihood(t, state, params), state[0])
            particles.theta[:, block] = theta
            for whole, parts in ((particles.state, state), (tracked, model.track(state))):
                for row, part in zip(whole, parts, strict=True):
                    row[:, block] = part
        return tracked, fit

    def _smoothed(
        self, kernel: Smoothing, before: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """On both scales. A particle that would leave the truncated prior stays where it is."""
        priors, unbounded = self.model.priors, kernel(before, rng)
        theta = priors.bound(unbounded)
        if len(stay := np.flatnonzero(~priors.allows(theta))):
            theta[:, stay], unbounded[:, stay] = priors.bound(before[:, stay]), before[:, stay]
        return theta, unbounded


def _total(by_region: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """NaN where the state is, even in a year without counts."""
    return np.where(np.isnan(counted), np.nan, by_region).sum(axis=0)
