"""What an algorithm is given."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sealpop.engines.algorithm.model import ParticleModel
from sealpop.models import Model
from sealpop.montecarlo.readings import generator

# A prime, and the largest seed that R takes.
SEEDS = 2**31 - 1
# Between the seeds of consecutive runs. It is large, so that an algorithm may use seed + 1, seed + 2 and so on.
SEED_STRIDE = 1_327_217_885


@dataclass(frozen=True, eq=False)
class Task:
    """One run's work.

    data: rows × columns, with NaN for a gap.
    parameters: the fixed values, by the names that outputs give them. `model.names` lists the others.
    particles: how many to use.
    rng: this run's own random numbers, which `model` draws from too.
    seed: this run's own seed, for code that has another generator.
    model: the model, on arrays of particles.
    """

    data: np.ndarray
    parameters: dict[str, float]
    particles: int
    rng: np.random.Generator
    seed: int
    model: ParticleModel

    @classmethod
    def of(cls, model: Model, fixed: Mapping[str, float], particles: int, seed: int) -> "Task":
        """`seed` is the task's own, as a message about a failed run gives it."""
        rng = generator(seed)
        on_particles = ParticleModel(model, fixed, rng)
        data = model.observed.counts.values.astype(float)
        return cls(data, dict(on_particles.fixed), particles, rng, seed, on_particles)


def run_seed(seed: int, run: int) -> int:
    """No two runs of a job share one."""
    return (int(generator(seed).integers(SEEDS)) + run * SEED_STRIDE) % SEEDS
