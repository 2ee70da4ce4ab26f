"""The particle filter of Thomas et al. (2019), section S3: an auxiliary filter with kernel smoothing.

Each particle is a set of parameters with a population. Step through it a year at a time:

    particle_filter = ParticleFilter(model, FilterSettings(particles=10_000), seed=1)
    for year in particle_filter:
        print(year.year, year.ancestors, year.ess)
    sample = particle_filter.finish()

Weights are never renormalised, so their sum estimates the evidence. Independent runs can then be
pooled as they stand, which is what the paper's common divisors achieve.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sealpop.arguments import checked
from sealpop.errors import FitError, InputError
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.models.probing import probed
from sealpop.montecarlo.readings import generator
from sealpop.results.sample import Sample
from sealpop.smc.liu_west.compiled import moves_for
from sealpop.smc.liu_west.moves import Kernel, Moves, Particles, block_size, blocks, first_survivors
from sealpop.smc.resampling import gather, rejection_control, residual
from sealpop.smc.undefined import refuse_undefined
from sealpop.smc.weights import Weights, usable

# The particles' family tree, from which their smoothed paths are read back.
#
# Copying every particle's history at each resampling costs time that grows with the square of the
# years. Here each year stores its own values and who the parents were, and lines that have died
# out are dropped.

# Copying a generation to drop its dead is worth it once this share of it has died.
PRUNE_SHARE = 0.4
# Each search for the dead goes through the whole tree, so it waits for a few years' worth.
PRUNE_EVERY = 3


class Ancestry:
    def __init__(self, first: np.ndarray) -> None:
        self._values = [first]
        self._parents: list[np.ndarray | None] = [None]
        self._unpruned = 0
        self.shape = first.shape[:-1]

    @property
    def size(self) -> int:
        """How many particle-years are stored."""
        return sum(values.shape[-1] for values in self._values)

    def extend(self, values: np.ndarray, parents: np.ndarray | None) -> None:
        """Add a year. `values` is (..., particle); no `parents` means each is its own line."""
        self._values.append(values)
        self._parents.append(parents)
        self._unpruned += parents is not None
        if self._unpruned == PRUNE_EVERY:
            self._unpruned = 0
            self._prune()

    def paths(self, particles: np.ndarray) -> np.ndarray:
        """(year, ..., particle) for these particles of the newest year."""
        years = []
        for values, parents in zip(self._values[::-1], self._parents[::-1], strict=True):
            years.append(values.take(particles, axis=-1))
            if parents is not None:
                particles = parents[particles]
        return np.stack(years[::-1])

    def _prune(self) -> None:
        living: np.ndarray = np.arange(self._values[-1].shape[-1], dtype=np.int32)
        for t in range(len(self._values) - 1, 0, -1):
            size, links, above = self._values[t - 1].shape[-1], self._parents[t], self._parents[t - 1]
            if links is None:
                links = np.arange(size, dtype=np.int32)
            alive = np.zeros(size, dtype=bool)
            alive[links if len(living) == len(links) else links[living]] = True
            living = np.flatnonzero(alive)
            if len(living) < (1 - PRUNE_SHARE) * size:
                self._values[t - 1] = gather(self._values[t - 1], living)
                # Dead particles still stored in year t get a wrong parent; nothing reads it.
                self._parents[t] = (np.cumsum(alive, dtype=np.int32) - 1)[links]
                if t > 1:
                    self._parents[t - 1] = living.astype(np.int32) if above is None else above[living]
                living = np.arange(len(living), dtype=np.int32)


PILOT = 20_000
# The final rejection control is eased for small runs, so that about this many particles remain.
KEEP_AT_LEAST = 5_000
# Of the particles that turn NaN in a year, so many are traced to their cause.
EXAMINED = 32


def final_threshold(settings: FilterSettings) -> float:
    """In mean weights."""
    return min(settings.final_rejection, settings.particles / KEEP_AT_LEAST)


@dataclass(frozen=True)
class YearReport:
    """The filter's health after a year. Ancestors are the first year's particles."""

    year: int
    ess: float
    ancestors: int
    ancestral_ess: float
    log_evidence: float


class ParticleFilter:
    """One run. After each step, `theta`, `state` and `weights` are that year's particles.

    Runs of one model can share their `moves`, so that it is compiled once.
    """

    weights: Weights
    ancestry: Ancestry

    @checked
    def __init__(
        self,
        model: Model,
        settings: FilterSettings | None = None,
        seed: int = 0,
        run: int = 0,
        *,
        moves: Moves | None = None,
    ):
        if min(seed, run) < 0:
            raise InputError(f"The seed and the run must be zero or more, not {seed} and {run}.")
        self.settings = settings or FilterSettings(**model.filter_defaults)
        self.moves = moves or moves_for(probed(model), self.settings)
        self.model = self.moves.model
        self.rng = generator(seed, run)
        self.t = -1
        self.particle_years = 0
        self.ancestor = np.arange(self.settings.particles, dtype=np.int32)

    def __iter__(self) -> Iterator[YearReport]:
        while self.t < len(self.model.counts.years) - 1:
            yield self.step()

    def step(self) -> YearReport:
        """Take in the next year's counts. The first step goes to the second year, as in the paper."""
        if self.t == len(self.model.counts.years) - 1:
            raise FitError("The filter has already reached the end of the data.")
        with np.errstate(all="ignore"):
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
        size, threshold = self.settings.particles, final_threshold(self.settings)
        log_threshold = self.weights.log_sum + np.log(threshold / size) if threshold else -np.inf
        keep, log_weight = rejection_control(self.weights.log, log_threshold, self.rng)
        theta, path = self.theta[:, keep], self.ancestry.paths(keep)
        state = self.model.restored(theta, self.state[..., keep], self.rng)
        log_weight = log_weight + self.model.log_survey(path, self.model.params(theta))
        return Sample(theta, path, state.astype(self.model.path_type), log_weight, self.ancestor[keep])

    def _start(self) -> None:
        """Steps 1 to 3: draw from the prior until enough particles pass rejection control."""
        self.t = min(1, len(self.model.counts.years) - 1)
        log_threshold = self._first_threshold()

        def batch() -> tuple[np.ndarray, list[np.ndarray]]:
            particles = self._from_prior()
            if log_threshold is None:
                return np.arange(len(particles[0])), particles
            keep, lifted = rejection_control(particles[0], log_threshold, self.rng)
            particles[0][keep] = lifted
            return keep, particles

        (log_weight, theta, state, first, *second), tried = first_survivors(batch, self.settings.particles)
        self._log_shared = -np.log(tried)
        self.weights = usable(log_weight + self._log_shared, self._when)
        self.ancestry = Ancestry(first)
        for tracked in second:
            self.ancestry.extend(tracked, None)
        unbounded = self.model.priors.unbound(theta) if self.settings.discount < 1 else None
        self._particles = Particles(theta, state, unbounded)
        self.particle_years += tried * (self.t + 1)

    def _first_threshold(self) -> float | None:
        """From particles of its own, so that the threshold does not depend on those it judges."""
        if not self.settings.initial_rejection:
            return None
        pilot = np.concatenate([self._from_prior()[0] for _ in blocks(PILOT, block_size(self.model))])
        return usable(pilot, self._when).log_sum - np.log(len(pilot)) + np.log(self.settings.initial_rejection)

    def _from_prior(self) -> list[np.ndarray]:
        """One block's log weights, parameters, latest state, and tracked values in each year."""
        particles, first, log_weight = self.moves.first(self.moves.prior(self.rng), self.rng)
        if self.t == 0:
            return [self._defined(log_weight, particles), particles.theta, particles.state, first]
        second, fit = self.moves.advance(1, particles, np.arange(len(log_weight), dtype=np.int32), None, self.rng)
        return [self._defined(log_weight + fit, particles), particles.theta, particles.state, first, second]

    def _advance(self) -> None:
        """Step 4. A year without counts gives nothing to resample by, so particles just move on."""
        settings, unbounded = self.settings, self._particles.unbounded
        resamples = settings.tempering > 0 and self.model.observed.informed[self.t]
        kernel, parents, log_weight = None, np.arange(settings.particles, dtype=np.int32), self.weights.log
        if resamples:
            if unbounded is not None:
                kernel = Kernel.fitted(unbounded, self.weights.normalised, settings.discount, settings.jitter)
            parents, log_weight = self._resample()
            self.ancestor = gather(self.ancestor, parents)
        # Steps 4d and 4e: smooth the parameters, live a year at random, and be weighed by its counts.
        tracked, fit = self.moves.advance(self.t, self._particles, parents, kernel, self.rng)
        self.weights = usable(self._defined(log_weight + fit, self._particles), self._when)
        self.ancestry.extend(tracked, parents if resamples else None)
        self.particle_years += settings.particles

    def _resample(self) -> tuple[np.ndarray, np.ndarray]:
        """Steps 4b and 4c. Returns the parents, and the weights that step 4e multiplies by the likelihood."""
        settings, before = self.settings, self.weights.log
        ahead = self.moves.look_ahead(self.t, self._particles) if settings.look_ahead else np.zeros(len(before))
        ahead = self._defined(ahead, self._particles)
        promise = usable(ahead if settings.drop_weights else before + ahead, self._when)
        chances = Weights(settings.tempering * promise.log)
        parents = self._parents(chances)
        log_share = chances.log_sum - np.log(settings.particles)
        if settings.weighs_rightly:
            return parents, gather(before, parents) - gather(chances.log, parents) + log_share
        # The wrong readings keep the factor that all the weights share, neither dropped nor tempered,
        # so that runs pool to the same wrong answer that one huge run would give.
        if settings.drop_weights:
            self._log_shared += log_share
            return parents, self._log_shared - chances.log[parents]
        self._log_shared = (1 - settings.tempering) * self._log_shared + log_share
        return parents, self._log_shared - ahead[parents]

    def _parents(self, chances: Weights) -> np.ndarray:
        return residual(chances.normalised, self.settings.particles, self.rng)

    def _defined(self, log_weight: np.ndarray, particles: Particles) -> np.ndarray:
        """With no weight for a particle that has overflowed. Any other NaN is the model's fault, and is refused."""
        if log_weight.max() < np.inf:
            return log_weight
        undefined = ~(log_weight < np.inf)
        refuse_undefined(self.model, particles.theta[:, undefined][:, :EXAMINED], self.t + 1, far_out=True)
        return np.where(undefined, -np.inf, log_weight)

    @property
    def theta(self) -> np.ndarray:
        return self._particles.theta

    @property
    def state(self) -> np.ndarray:
        return self._particles.state

    @property
    def _when(self) -> str:
        return str(self.model.counts.shown[self.t])
