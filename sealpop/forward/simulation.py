"""Data simulated from a model, with the truth that made them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sealpop.errors import InputError
from sealpop.kernels.readings import Random, generator
from sealpop.models import Model
from sealpop.models.paths import run_forward
from sealpop.results import Posterior
from sealpop.results.sample import Sample
from sealpop.results.shown import Shown


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    """`model` holds the simulated counts; `truth` is a single draw."""

    model: Model
    truth: Posterior

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        rows = [(label, values[0]) for label, values in self.truth.parameters.items()]
        return ["Counts were simulated from these parameters."], pd.DataFrame(rows, columns=["quantity", "value"])


def simulate_data(model: Model, rng: np.random.Generator, fixed: dict[str, float] | None = None) -> Simulation:
    """Parameters from the prior (or `fixed`), a population from them, and counts of it.

    Counts that build the first-year prior are kept as they are, and so are the gaps, which makes
    the result a draw from exactly the joint distribution that a fit assumes.
    """
    theta = _parameters(model, rng, fixed or {})
    counts, path, last_state = _simulate(model, theta, rng)
    values = np.where(model.counts.seen & ~model.in_first_prior, counts[..., 0], model.counts.values)
    zero = np.zeros(1, dtype=int)
    truth = Posterior.from_sample(model, Sample(theta, path, last_state, np.zeros(1), zero), zero, "independent")
    return Simulation(model.with_values(values), truth)


def prior_predictive(model: Model, size: int) -> np.ndarray:
    """(year, region, draw): counts simulated from the prior, the same every time."""
    rng = generator(0)
    counts, path, _ = _simulate(model, model.priors.sample(rng, size), rng)
    # A year without a count has no standard error either.
    counts = np.where(np.isnan(counts), path[:, 0], counts)
    return counts.clip(0) if model.whole_numbers else counts


def _simulate(model: Model, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    params, draw = model.params(theta), Random(rng, theta.shape[1])
    path, last_state = run_forward(model, params, lambda t: draw)
    return model.sample_counts(slice(None), path[:, 0], params, rng), path, last_state


def _parameters(model: Model, rng: np.random.Generator, fixed: dict[str, float]) -> np.ndarray:
    priors = model.priors
    theta = priors.sample(rng, 1000 if fixed else 1)
    for label, value in fixed.items():
        if label not in priors.labels:
            raise InputError(f"There is no parameter {label!r}; the model has {', '.join(priors.labels)}.")
        theta[priors.labels.index(label)] = value
    with np.errstate(all="ignore"):
        possible = np.isfinite(priors.log_density(theta))
    if not possible.any():
        given = ", ".join(f"{label}={value:g}" for label, value in fixed.items())
        raise InputError(f"The prior rules out {given}: a value is out of range, or the population cannot grow.")
    return theta[:, [possible.argmax()]]
