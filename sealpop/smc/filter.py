"""The particle filter of Thomas et al. (2019), section S3: an auxiliary filter with kernel smoothing.

Each particle is a set of parameters with a population. Step through it a year at a time:

    particle_filter = ParticleFilter(model, FilterSettings(particles=10_000), seed=1)
    for year in particle_filter:
        print(year.year, year.ancestors, year.ess)
    sample = particle_filter.finish()

Weights are never renormalised, so their sum estimates the evidence. Independent runs can then be
pooled as they stand, which is what the paper's common divisors achieve.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sealpop.errors import FitError
from sealpop.kernels.readings import Random, generator
from sealpop.kernels.resampling import gather, rejection_control, residual
from sealpop.models import Model
from sealpop.models.arrays import Params, State, stack
from sealpop.models.draws import Expected
from sealpop.results.sample import Sample, refuse_nan
from sealpop.results.weights import Weights, checked
from sealpop.smc.ancestry import Ancestry
from sealpop.smc.precision import IntegratedPrecision
from sealpop.smc.settings import FilterSettings
from sealpop.smc.smoothing import Kernel

# Particles are handled this many region-particles at a time, so that temporaries stay in cache.
BLOCK = 24_576
PILOT = 20_000
# The final rejection control is eased for small runs, so that about this many particles remain.
KEEP_AT_LEAST = 5_000


@dataclass(frozen=True)
class YearReport:
    """The filter's health after a year. Ancestors are the first year's particles."""

    year: int
    ess: float
    ancestors: int
    ancestral_ess: float
    log_evidence: float


class ParticleFilter:
    """One run. After each step, `theta`, `state` and `weights` are that year's particles."""

    theta: np.ndarray
    state: np.ndarray
    weights: Weights
    ancestry: Ancestry

    def __init__(self, model: Model, settings: FilterSettings | None = None, seed: int = 0, run: int = 0):
        self.settings = settings or FilterSettings(**model.filter_defaults)
        self.model = (self.settings.integrate_precision and IntegratedPrecision.of(model)) or model
        self.rng = generator(seed, run)
        self.t = -1
        self.particle_years = 0
        self.ancestor = np.arange(self.settings.particles, dtype=np.int32)
        self._block = max(BLOCK // len(model.counts.regions), 512)

    def __iter__(self) -> Iterator[YearReport]:
        while self.t < len(self.model.counts.years) - 1:
            yield self.step()

    def step(self) -> YearReport:
        """Take in the next year's counts. The first step goes to the second year, as in the paper."""
        if self.t == len(self.model.counts.years) - 1:
            raise FitError("The filter has already reached the last year.")
        if self.t < 0:
            self._start()
        else:
            self.t += 1
            self._advance()
        return YearReport(
            year=int(self.model.counts.years[self.t]),
            ess=self.weights.ess,
            ancestors=int(np.count_nonzero(np.bincount(self.ancestor, self.weights.log > -np.inf))),
            ancestral_ess=self.weights.grouped_ess(self.ancestor),
            log_evidence=self.weights.log_sum,
        )

    def finish(self) -> Sample:
        """Run any years left, apply the final rejection control (step 6), and weigh in the surveys."""
        for _ in self:
            pass
        size = self.settings.particles
        threshold = min(self.settings.final_rejection, size / KEEP_AT_LEAST)
        log_threshold = self.weights.log_sum + np.log(threshold / size) if threshold else -np.inf
        keep, log_weight = rejection_control(self.weights.log, log_threshold, self.rng)
        theta, path, state = self.theta[:, keep], self.ancestry.paths(keep), self.state[..., keep]
        if isinstance(self.model, IntegratedPrecision):
            self.model.draw_precision(theta, state, self.rng)
            state = state[:-1]
        log_weight = log_weight + self.model.log_survey(path, self.model.params(theta))
        return Sample(theta, path, state.astype(np.float32), log_weight, self.ancestor[keep])

    def _start(self) -> None:
        """Steps 1 to 3: draw from the prior until enough particles pass rejection control."""
        size, self.t = self.settings.particles, min(1, len(self.model.counts.years) - 1)
        log_threshold = -np.inf
        if self.settings.initial_rejection:
            # From particles of its own, so that the threshold does not depend on those it judges.
            pilot = np.concatenate([self._from_prior()[0] for _ in range(-(-PILOT // self._block))])
            log_mean = checked(pilot, self._when).log_sum - np.log(len(pilot))
            log_threshold = log_mean + np.log(self.settings.initial_rejection)

        whole: list[np.ndarray] = []
        have = tried = 0
        while have <= size:
            log_weight, theta, states = self._from_prior()
            keep, kept = np.arange(len(log_weight)), log_weight
            if self.settings.initial_rejection:
                keep, kept = rejection_control(log_weight, log_threshold, self.rng)
            room = size - have
            # Counting the trials before one survivor too many makes the evidence unbiased.
            tried += int(keep[room]) if len(keep) > room else len(log_weight)
            parts = [kept[:room], *self._gather(keep[:room], theta, states)]
            whole = whole or [np.empty((*part.shape[:-1], size), part.dtype) for part in parts]
            for target, part in zip(whole, parts, strict=True):
                target[..., have : have + len(keep)] = part
            have += len(keep)

        log_weight, self.theta, self.state, first, *second = whole
        self._log_shared = -np.log(tried)
        self.weights = checked(log_weight + self._log_shared, self._when)
        self.ancestry = Ancestry(first)
        for tracked in second:
            self.ancestry.extend(tracked, None)
        self._unbounded = self.model.priors.unbound(self.theta) if self.settings.discount < 1 else np.empty(0)
        self.particle_years += tried * (self.t + 1)

    def _from_prior(self) -> tuple[np.ndarray, np.ndarray, list[State]]:
        """Log weights, parameters and each year's state for one block."""
        model, theta = self.model, self.model.priors.sample(self.rng, self._block)
        params, draw = model.params(theta), Random(self.rng, self._block, self.settings.binomial)
        states = [model.first_state(params, draw)]
        if self.t == 1:
            states.append(model.next_state(states[0], params, draw, 1))
        log_weight = sum(self._log_likelihood(t, state, params, theta) for t, state in enumerate(states))
        return np.asarray(log_weight), theta, states

    def _gather(self, keep: np.ndarray, theta: np.ndarray, states: list[State]) -> list[np.ndarray]:
        """The survivors' parameters, latest state, and tracked values in each year."""
        tracked = [stack(self.model.track(state)).take(keep, axis=-1).astype(np.float32) for state in states]
        return [theta.take(keep, axis=1), stack([values.take(keep, axis=-1) for values in states[-1]]), *tracked]

    def _advance(self) -> None:
        """Step 4. A year without counts gives nothing to resample by, so particles just move on."""
        model, settings = self.model, self.settings
        parents, log_weight, kernel = None, self.weights.log.copy(), None
        if settings.tempering > 0 and model.in_likelihood[self.t].any():
            if settings.discount < 1:
                kernel = Kernel.fitted(self._unbounded, self.weights.normalised, settings.discount, settings.jitter)
            parents, log_weight = self._resample()
            self.ancestor = self.ancestor[parents]

        tracked = np.empty((*self.ancestry.shape, settings.particles), np.float32)
        for block, before, parameters in self._offspring(parents, self.theta if kernel is None else self._unbounded):
            theta = parameters
            if kernel is not None:
                theta, self._unbounded[:, block] = self._smooth(kernel, parameters)
            params, draw = model.params(theta), Random(self.rng, theta.shape[1], settings.binomial)
            state = model.next_state(list(before), params, draw, self.t)
            log_weight[block] += self._log_likelihood(self.t, state, params, theta)
            self.theta[:, block] = theta
            for whole, parts in ((self.state, state), (tracked, model.track(state))):
                for row, part in zip(whole, parts, strict=True):
                    row[:, block] = part
        self.weights = checked(log_weight, self._when)
        self.ancestry.extend(tracked, parents)
        self.particle_years += settings.particles

    def _offspring(
        self, parents: np.ndarray | None, parameters: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each block, with a copy of its parents' states and parameters, after which it may be overwritten.

        Parents are sorted, so a block is held back only until no later block's parents lie in it.
        There is then never a second copy of all the particles.
        """
        parents = np.arange(self.settings.particles) if parents is None else parents
        waiting: deque[tuple[slice, np.ndarray, np.ndarray]] = deque()
        for block in self._blocks():
            own = parents[block]
            while waiting and waiting[0][0].stop <= own[0]:
                yield waiting.popleft()
            waiting.append((block, gather(self.state, own), gather(parameters, own)))
        yield from waiting

    def _resample(self) -> tuple[np.ndarray, np.ndarray]:
        """Steps 4b and 4c. Returns the parents, and weights that undo the unequal chances."""
        settings, before = self.settings, self.weights.log
        ahead = self._look_ahead() if settings.look_ahead else np.zeros(len(before))
        promise = checked(before + ahead, self._when)
        chances = Weights(settings.tempering * promise.log)
        parents = residual(chances.normalised, settings.particles, self.rng)
        log_share = chances.log_sum - np.log(settings.particles)
        if settings.correct_tempering:
            return parents, before[parents] - chances.log[parents] + log_share
        # Only the look-ahead is undone. The factor that all the weights share is spared the power,
        # so that runs pool to the same wrong answer that one huge run would give.
        self._log_shared = (1 - settings.tempering) * self._log_shared + log_share
        return parents, self._log_shared - ahead[parents]

    def _look_ahead(self) -> np.ndarray:
        """This year's log likelihood at each particle's expected state."""
        ahead = np.empty(self.settings.particles)
        for block in self._blocks():
            theta = self.theta[:, block]
            params = self.model.params(theta)
            expected = self.model.next_state(list(self.state[..., block]), params, Expected(), self.t)
            ahead[block] = self._log_likelihood(self.t, expected, params, theta)
        return ahead

    def _smooth(self, kernel: Kernel, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step 4d, on both scales. A particle that would leave the truncated prior stays where it is."""
        priors, unbounded = self.model.priors, kernel(before, self.rng)
        theta = priors.bound(unbounded)
        if len(stay := np.flatnonzero(~priors.allows(theta))):
            theta[:, stay], unbounded[:, stay] = priors.bound(before[:, stay]), before[:, stay]
        return theta, unbounded

    def _log_likelihood(self, t: int, state: State, params: Params, theta: np.ndarray) -> np.ndarray:
        by_region = self.model.state_log_likelihood(t, state, params)
        refuse_nan(by_region, self.model, t, theta, state[0])
        return by_region.sum(axis=0)

    def _blocks(self) -> Iterator[slice]:
        return (slice(start, start + self._block) for start in range(0, self.settings.particles, self._block))

    @property
    def _when(self) -> str:
        return str(self.model.counts.years[self.t])
