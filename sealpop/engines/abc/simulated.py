"""Data simulated in batches: all that ABC ever asks of a model, besides its prior.

A particle is the parameters in sampling coordinates, followed by each region's first noise. That
noise sets the starting population, and left to chance it would spoil nearly every simulation.
"""

from dataclasses import dataclass

import numpy as np

from sealpop.engines.exact.space import Space
from sealpop.models import Model
from sealpop.models.draws import Expected, Relaxed
from sealpop.models.paths import run_forward
from sealpop.montecarlo.normals import standard_normal
from sealpop.montecarlo.readings import Quantiles, Random
from sealpop.results.sample import Columns

# Squares of anything larger would overflow single precision.
LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Simulated(Columns):
    """Every array has the simulations along its last axis.

    `true` is the counts' mean. `misses` has, for each survey, the simulated value less the real one. A
    simulation whose parameters are impossible, or whose numbers are not finite, has a `log_prior` of −∞.
    """

    particle: np.ndarray
    log_prior: np.ndarray
    path: np.ndarray
    last_state: np.ndarray
    true: np.ndarray
    counts: np.ndarray
    misses: np.ndarray


def space_of(model: Model) -> Space:
    return Space(model, tuple(range(len(model.counts.regions))) if model.sizes[1] else ())


def simulate(model: Model, particle: np.ndarray, rng: np.random.Generator) -> Simulated:
    model, space, size = model.generative, space_of(model), particle.shape[1]
    point, log_prior = space.to_point(particle)
    theta, starts = np.split(point, [len(model.priors.labels)])
    noise = standard_normal(rng, (model.sizes[1], len(model.counts.regions), size))
    noise[:1, : len(starts)] = starts
    first, later = Quantiles(noise), Random(rng, size)
    with np.errstate(all="ignore"):
        params = model.params(np.where(log_prior > -np.inf, theta, model.priors.sample(rng, 1)))
        path, last_state = run_forward(model, params, lambda t: later if t else first)
        log_prior = log_prior + (first.log_correction + np.zeros(noise.shape[1:])).sum(axis=0)
        counted = _tame(model.observed.signals(path.swapaxes(0, 1)))
        true = model.observed.count_moments(slice(None), counted, params)[0]
        counts = model.observed.sample_counts(slice(None), counted, params, rng)
        misses = [
            one.sample_counts(one.row, one.signal_of_path(path, params), params, rng) - one.observation.value
            for one in model.survey_streams
        ]
    used = model.observed.in_likelihood[..., None]
    arrays = [path, last_state, np.where(used, true, 0), np.where(used, counts, 0), np.reshape(misses, (-1, size))]
    with np.errstate(over="ignore"):
        arrays = [values.astype(np.float32) for values in arrays]
    sound = np.all([(np.abs(values) < LARGEST).reshape(-1, size).all(axis=0) for values in arrays], axis=0)
    if not sound.all():
        arrays = [_tame(values) for values in arrays]
    return Simulated(particle, np.where(sound & (log_prior < np.inf), log_prior, -np.inf), *arrays)


def course(model: Model, particle: np.ndarray) -> np.ndarray:
    """The counts, by (year, region, simulation), had there been no chance after the start."""
    theta, starts = np.split(space_of(model).to_point(particle)[0], [len(model.priors.labels)])
    noise = np.zeros((model.sizes[1], len(model.counts.regions), particle.shape[1]))
    noise[:1, : len(starts)] = starts
    with np.errstate(all="ignore"):
        params, first = model.params(theta), Relaxed(noise)
        path = run_forward(model.generative, params, lambda t: Expected() if t else first)[0]
        counted = model.observed.signals(path.swapaxes(0, 1))
        return _tame(model.observed.count_moments(slice(None), counted, params)[0]).astype(np.float32)


def _tame(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < LARGEST, values, 0)
