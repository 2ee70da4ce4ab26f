"""The `liu-west` engine: independent runs of the filter, pooled in proportion to their evidence."""

import math
from collections.abc import Callable
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from sealpop.filter_settings import FilterSettings
from sealpop.limits import MIN_EFFECTIVE_RUNS, POOLED_DRAWS
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.results.wording import many
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.smc.liu_west.compiled import moves_for
from sealpop.smc.liu_west.filter import ParticleFilter
from sealpop.smc.liu_west.moves import Moves
from sealpop.smc.resampling import thinned
from sealpop.smc.weights import Weights, log_mean_with_error, usable

SAVED_DRAWS = 10_000
# Long paths get fewer draws, down to a tenth, so that each run saves about this many numbers.
SAVED_NUMBERS = 250_000
MIN_ESS = 100.0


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

    run_of = np.repeat(np.arange(runs), [len(sample) for sample in samples])
    pooled = Sample.join(samples)
    weights = usable(pooled.log_weight, "the last row or a survey")
    posterior = Posterior.from_sample(model, pooled, run_of, "runs")
    evidences = [Weights(sample.log_weight).log_sum if len(sample) else -np.inf for sample in samples]
    log_evidence, error = log_mean_with_error(np.array(evidences)) if settings.weighs_rightly else (None, None)
    lineage = np.unique(run_of * settings.particles + pooled.ancestor, return_inverse=True)[1]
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
    problems = _problems(
        diagnostics, lambda: advice() or least_particles(runs * settings.particles, diagnostics["ancestral_ess"])
    )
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
    if len(sample) <= size:
        return sample
    weights = Weights(sample.log_weight)
    keep, log_share = thinned(weights.normalised, size, rng)
    return sample.take(keep, weights.log_sum + log_share)


def least_particles(particles: float, ancestral_ess: float) -> str:
    """Advice from the runs alone. Few ancestors overstate what they are worth, so it is a lower bound."""
    wanted = particles * max(MIN_ESS / ancestral_ess, 2)
    return (
        f"It needs at least {many(wanted)} particles in all (--particles times --runs), and perhaps far more: "
        "`sealpop budget`, with the same options, says how many."
    )


def _problems(health: dict[str, Any], advice: Callable[[], str]) -> tuple[str, ...]:
    runs, few_runs, few_particles = health["runs"], list[str](), list[str]()
    if runs < 2:
        few_runs.append("One run gives no Monte Carlo error. Use --runs 8 or more.")
    elif runs <= MIN_EFFECTIVE_RUNS:
        few_runs.append(f"{runs} runs are too few to give reliable Monte Carlo errors. Use --runs 8 or more.")
    elif health["effective_runs"] < MIN_EFFECTIVE_RUNS:
        few_particles.append(
            f"The {runs} runs count as only {health['effective_runs']:.1f} once weighted by their "
            "evidence, so even the Monte Carlo errors are unreliable."
        )
    if health["ancestral_ess"] < MIN_ESS and not health["min_ess"] >= MIN_ESS:
        few_particles.append(
            f"The filter is short of ancestors: {health['unique_ancestors']:,} of the first particles "
            f"have descendants, and they weigh as much as {health['ancestral_ess']:.1f} independent draws "
            f"({MIN_ESS:.0f} are needed). Its estimates may be off by far more than their errors suggest."
        )
    if few_particles:
        few_particles[-1] += f" {advice()}"
    return (*few_runs, *few_particles)
