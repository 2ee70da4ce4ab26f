"""The particle filter of Thomas et al. (2019), section S3: an auxiliary filter with kernel smoothing.

Each particle is a set of parameters with a population. Step through it a year at a time:

    particle_filter = ParticleFilter(model, FilterSettings(particles=10_000), seed=1)
    for year in particle_filter:
        print(year.year, year.ancestors, year.ess)
    sample = particle_filter.finish()

Weights are never renormalised, so their sum estimates the evidence. Independent runs can then be
pooled as they stand, which is what the paper's common divisors achieve.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.arguments import checked
from sealpop.errors import FitError
from sealpop.job import FilterSettings
from sealpop.limits import MIN_EFFECTIVE_RUNS, MIN_ESS, POOLED_DRAWS
from sealpop.models import Model
from sealpop.models.probing import probed
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.results.wording import many
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.smc.core import Filter, Particles, Resampled
from sealpop.smc.liu_west.compiled import moves_for
from sealpop.smc.liu_west.moves import Members, Moves, Smoothing, block_size, blocks, first_survivors
from sealpop.smc.resampling import gather, rejection_control, residual
from sealpop.smc.undefined import refuse_undefined
from sealpop.smc.weights import Weights, log_mean_with_error, usable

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


class LiuWest(Filter[Members]):
    """Step 4, on the core's loop. It notes the constants that scale each resampling, which a budget needs.

    `log_shared` is the factor that all the weights share. `parents` and `tracked` are the latest year's.
    """

    def __init__(self, moves: Moves, settings: FilterSettings, rng: np.random.Generator) -> None:
        self.moves, self.settings, self.size, self.rng = moves, settings, settings.particles, rng
        self.log_shared = self.log_mean_chance = 0.0
        self.parents: np.ndarray | None = None

    def log_chances(self, t: int, particles: Particles[Members]) -> np.ndarray | None:
        """Steps 4b and 4c. A year without counts gives nothing to resample by, so particles just move on."""
        if not (self.settings.tempering > 0 and self.moves.model.observed.informed[t]):
            return None
        members = particles.state
        self.ahead = self.moves.look_ahead(t, members) if self.settings.look_ahead else np.zeros(self.size)
        self.ahead = self.defined(t, self.ahead, members)
        return self.settings.log_chance(particles.log_weight, self.ahead)

    def resample(self, t: int, log_chances: np.ndarray) -> Resampled:
        self.chances = usable(log_chances, str(self.moves.model.counts.shown[t]))
        self.log_mean_chance = self.chances.log_sum - np.log(self.size)
        parents = residual(self.chances.normalised, self.size, self.rng)
        return Resampled(parents, gather(log_chances, parents) - self.log_mean_chance)

    def log_inherited(self, particles: Particles[Members], resampled: Resampled) -> np.ndarray:
        """Read rightly, step 4e is the core's own rule. The settings have the wrong readings too."""
        self.log_shared = self.settings.log_shared(self.log_shared, self.log_mean_chance)
        of_parents = (gather(values, resampled.parents) for values in (particles.log_weight, self.ahead))
        return self.settings.log_inherited(*of_parents) + self.log_shared

    def move(self, t: int, particles: Particles[Members], parents: np.ndarray | None) -> tuple[Members, np.ndarray]:
        """Step 4d: smooth the parameters, if they were resampled, and live a year at random. It works in place."""
        members, kernel, self.parents = particles.state, None, parents
        if parents is None:
            parents = np.arange(self.size, dtype=np.int32)
        elif members.unbounded is not None:
            weights = Weights(particles.log_weight).normalised
            kernel = Smoothing.fitted(members.unbounded, weights, self.settings.discount, self.settings.jitter)
        self.tracked, log_likelihood = self.moves.advance(t, members, parents, kernel, self.rng)
        return members, log_likelihood

    def on_undefined(self, t: int, state: Members, undefined: np.ndarray, log_inherited: np.ndarray) -> None:
        """A particle may overflow. Any other NaN is the model's fault, and is refused."""
        refuse_undefined(self.moves.model, state.theta[:, undefined][:, :EXAMINED], t + 1, far_out=True)

    def defined(self, t: int, log_weight: np.ndarray, members: Members) -> np.ndarray:
        """The same for weights that are found outside a step."""
        if log_weight.max() < np.inf:
            return log_weight
        self.on_undefined(t, members, ~(log_weight < np.inf), log_weight)
        return np.where(log_weight < np.inf, log_weight, -np.inf)


class ParticleFilter:
    """One run. After each step, `theta`, `state` and `weights` are that year's particles.

    Runs of one model can share their `moves`, so that it is compiled once.
    """

    weights: Weights
    ancestry: Ancestry
    _particles: Particles[Members]
    # Of the initial rejection control, if there is one.
    log_threshold: float | None = None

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
        limits.require_within(0, np.inf, seed=seed, run=run)
        self.settings = settings or FilterSettings(**model.filter_defaults)
        self.moves = moves or moves_for(probed(model), self.settings)
        self.model, self.rng = self.moves.model, generator(seed, run)
        self.filter = LiuWest(self.moves, self.settings, self.rng)
        self.t, self.particle_years = -1, 0
        self.ancestor = np.arange(self.settings.particles, dtype=np.int32)

    def __iter__(self) -> Iterator[YearReport]:
        while self.t < len(self.model.counts.years) - 1:
            yield self.step()

    def step(self) -> YearReport:
        """Take in the next year's counts. The first step goes to the second year, as in the paper."""
        if self.t == len(self.model.counts.years) - 1:
            raise FitError("The filter has already reached the end of the data.")
        if self.t < 0:
            self._start()
        else:
            self.t += 1
            self._particles = self.filter.step(self.t, self._particles)
            self.ancestry.extend(self.filter.tracked, self.filter.parents)
            if self.filter.parents is not None:
                self.ancestor = gather(self.ancestor, self.filter.parents)
            self.particle_years += self.settings.particles
        self.weights = usable(self._particles.log_weight, self._when)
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

    @np.errstate(all="ignore")
    def _start(self) -> None:
        """Steps 1 to 3: draw from the prior until enough particles pass rejection control."""
        self.t = min(1, len(self.model.counts.years) - 1)
        if self.settings.initial_rejection:
            # From particles of its own, so that the threshold does not depend on those it judges.
            pilot = np.concatenate([self.from_prior()[0] for _ in blocks(PILOT, block_size(self.model))])
            log_mean = usable(pilot, self._when).log_sum - np.log(len(pilot))
            self.log_threshold = log_mean + np.log(self.settings.initial_rejection)

        def batch() -> tuple[np.ndarray, list[np.ndarray]]:
            particles = self.from_prior()
            if self.log_threshold is None:
                return np.arange(len(particles[0])), particles
            keep, lifted = rejection_control(particles[0], self.log_threshold, self.rng)
            particles[0][keep] = lifted
            return keep, particles

        (log_weight, theta, state, first, *second), tried = first_survivors(batch, self.settings.particles)
        self.filter.log_shared = -np.log(tried)
        self.ancestry = Ancestry(first)
        for tracked in second:
            self.ancestry.extend(tracked, None)
        unbounded = self.model.priors.unbound(theta) if self.settings.discount < 1 else None
        self._particles = Particles(Members(theta, state, unbounded), log_weight + self.filter.log_shared)
        self.particle_years += tried * (self.t + 1)

    @np.errstate(all="ignore")
    def from_prior(self) -> list[np.ndarray]:
        """One block's log weights, parameters, latest state, and tracked values in each of the first two years."""
        members, first, log_weight = self.moves.first(self.moves.prior(self.rng), self.rng)
        tracked = [first]
        if len(self.model.counts.years) > 1:
            second, fit = self.moves.advance(1, members, np.arange(len(log_weight), dtype=np.int32), None, self.rng)
            tracked, log_weight = [first, second], log_weight + fit
        return [self.filter.defined(len(tracked) - 1, log_weight, members), members.theta, members.state, *tracked]

    @property
    def theta(self) -> np.ndarray:
        return self._particles.state.theta

    @property
    def state(self) -> np.ndarray:
        return self._particles.state.state

    @property
    def _when(self) -> str:
        return str(self.model.counts.shown[self.t])


# The `liu-west` engine: independent runs of the filter, pooled in proportion to their evidence.

SAVED_DRAWS = 10_000
# Long paths get fewer draws, down to a tenth, so that each run saves about this many numbers.
SAVED_NUMBERS = 250_000


def fit_filter(
    model: Model, settings: FilterSettings, runs: int, seed: int, runner: Runner, advice: Callable[[], str] = str
) -> Fit:
    """If the fit is short of particles, `advice` is asked how many it needs. It may have nothing to say."""
    samples: list[Any] = [None] * runs
    health = np.empty((runs, max(len(model.counts.years) - 1, 1), 5))
    work, label = 0, f"Filter, {runs} runs of {settings.particles:,} particles"
    notes: list[str] = []
    moves = moves_for(model, settings, notes.append)
    for run, arrays in runner.run("filter", partial(run_filter, moves, settings, seed), range(runs), label):
        health[run], work = arrays.pop("health"), work + int(arrays.pop("work"))
        sample = Sample(**arrays)
        size = min(POOLED_DRAWS, 4 * _draws_to_save(sample))
        samples[run] = _thinned(sample, max(size // runs, 20), generator(seed, run, 1))

    weights = usable(np.concatenate([sample.log_weight for sample in samples]), "the last row or a survey")
    posterior = Posterior.of_runs(model, samples)
    evidences = [Weights(sample.log_weight).log_sum if len(sample) else -np.inf for sample in samples]
    log_evidence, error = log_mean_with_error(np.array(evidences)) if settings.weighs_rightly else (None, None)
    lineage = np.unique(posterior.run * settings.particles + posterior.extras["ancestor"], return_inverse=True)[1]
    diagnostics: dict[str, Any] = {
        "notes": tuple(notes),
        "runs": runs,
        "particle_years": work,
        "effective_runs": posterior.effective_runs,
        "weight_ess": weights.ess,
        "unique_ancestors": int(health[:, -1, 2].sum()),
        "ancestral_ess": weights.grouped_ess(lineage),
        "min_ess": posterior.least_ess,
        "run_log_evidence": evidences,
        "by_year": dict(zip(("year", "ess", "ancestors", "ancestral_ess"), health.mean(axis=0).T, strict=False))
        | ({"year": model.counts.shown[-health.shape[1] :]} if model.counts.times else {}),
    }
    few_runs, few_particles = run_problems(runs, posterior.effective_runs)
    if (worth := diagnostics["ancestral_ess"]) < MIN_ESS and not posterior.least_ess >= MIN_ESS:
        few_particles.append(
            f"The filter is short of ancestors: {diagnostics['unique_ancestors']:,} of the first particles "
            f"have descendants, and they weigh as much as {worth:.1f} independent draws "
            f"({MIN_ESS} are needed). Its estimates may be off by far more than their errors suggest."
        )
    if few_particles:
        few_particles[-1] += f" {advice() or least_particles(runs * settings.particles, worth)}"
    problems = (*few_runs, *few_particles)
    return Fit(
        engine="liu-west",
        posterior=posterior,
        settings=settings.identity() | {"runs": runs},
        diagnostics=diagnostics,
        problems=problems,
        # Runs that have all missed the same part of the posterior agree with each other.
        errors_hold=not problems,
        log_evidence=log_evidence,
        log_evidence_mcse=error,
    )


def run_filter(moves: Moves, settings: FilterSettings, seed: int, run: int) -> Arrays:
    particle_filter = ParticleFilter(moves.model, settings, seed, run, moves=moves)
    health = np.array([astuple(year) for year in particle_filter])
    sample = particle_filter.finish()
    sample = _thinned(sample, _draws_to_save(sample), particle_filter.rng)
    return sample.arrays() | {"health": health, "work": np.array(particle_filter.particle_years)}


def _draws_to_save(sample: Sample) -> int:
    numbers = sum(math.prod(values.shape[:-1]) for values in sample.arrays().values())
    return max(SAVED_DRAWS // 10, min(SAVED_DRAWS, SAVED_NUMBERS // numbers))


def _thinned(sample: Sample, size: int, rng: np.random.Generator) -> Sample:
    """At most `size` distinct draws with the run's total weight, so that every run stays in view."""
    sample = sample.take(np.flatnonzero(sample.log_weight > -np.inf))
    return sample if len(sample) <= size else sample.thinned(size, rng)


def least_particles(particles: float, ancestral_ess: float) -> str:
    """Advice from the runs alone. Few ancestors overstate what they are worth, so it is a lower bound."""
    wanted = particles * max(MIN_ESS / ancestral_ess, 2)
    return (
        f"It needs at least {many(wanted)} particles in all (--particles times --runs), and perhaps far more: "
        "`sealpop budget`, with the same options, says how many."
    )


def run_problems(runs: int, effective: float) -> tuple[list[str], list[str]]:
    """Why the spread of pooled runs gives no usable error: for want of runs, or else of particles."""
    if runs <= MIN_EFFECTIVE_RUNS:
        few = "One run gives no" if runs == 1 else f"{runs} runs are too few to give a reliable"
        return [f"{few} Monte Carlo error. Use --runs 8 or more."], []
    uneven = (
        f"The {runs} runs count as only {effective:.1f} once weighted by their evidence, so even the Monte Carlo "
        "errors are unreliable."
    )
    return [], [uneven] if effective < MIN_EFFECTIVE_RUNS else []
