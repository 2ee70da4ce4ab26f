"""The particles for each effective draw by brute force: N times the variance between runs of the real filter."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from sealpop.engines.liu_west.budget.averages import EVIDENCE
from sealpop.engines.liu_west.budget.terms import quantities
from sealpop.engines.liu_west.filter import ParticleFilter
from sealpop.engines.liu_west.moves import Moves
from sealpop.filter_settings import FilterSettings
from sealpop.montecarlo.weights import Weights
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

# The runs are numbered from here, so that none repeats a pilot.
FIRST_RUN = 1000


def measured(
    moves: Moves, settings: FilterSettings, labels: Sequence[str], runs: int, seed: int, runner: Runner
) -> pd.DataFrame:
    """As budget.csv. Runs are weighed by their evidence, as they are when pooled."""
    task, label = partial(_run, moves, settings, labels, seed), f"Budget: {runs} runs of {settings.particles:,}"
    done = dict(runner.saving_in(None).run("runs", task, range(FIRST_RUN, FIRST_RUN + runs), label))
    log_evidence, means, variances = (np.array([done[k][name] for k in sorted(done)]) for name in done[FIRST_RUN])
    weights = Weights(log_evidence).normalised
    misses = means - weights @ means
    variance = weights @ (variances + misses**2)
    with np.errstate(invalid="ignore"):
        squares = np.column_stack([(runs * weights - 1) ** 2, (runs * weights[:, None] * misses) ** 2 / variance])
    squares *= settings.particles * runs / (runs - 1)
    columns = {"particles_per_draw": squares.mean(axis=0), "mcse": squares.std(axis=0, ddof=1) / np.sqrt(runs)}
    return pd.DataFrame({"quantity": [EVIDENCE, *labels]} | columns)


def _run(moves: Moves, settings: FilterSettings, labels: Sequence[str], seed: int, run: int) -> Arrays:
    sample = ParticleFilter(moves.model, settings, seed, run, moves=moves).finish()
    sample = sample.take(np.flatnonzero(sample.log_weight > -np.inf))
    if not len(sample):
        return {"log_evidence": np.array(-np.inf), "mean": np.zeros(len(labels)), "variance": np.zeros(len(labels))}
    weights, values = Weights(sample.log_weight), quantities(moves.model, labels, sample.theta, sample.path)
    mean = values @ weights.normalised
    variance = np.square(values - mean[:, None]) @ weights.normalised
    return {"log_evidence": np.array(weights.log_sum), "mean": mean, "variance": variance}
