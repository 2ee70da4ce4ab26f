"""Data simulated from a model, with the truth that made them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.data import Counts
from sealpop.errors import FitError, InputError
from sealpop.models import Model
from sealpop.models.loading import settled
from sealpop.models.paths import run_forward
from sealpop.models.statespace import StateSpace
from sealpop.montecarlo.readings import Random, generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.results.tables import Shown


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    """`model` holds the simulated counts; `truth` is a single draw."""

    model: Model
    truth: Posterior

    @property
    def data(self) -> pd.DataFrame:
        """The table in pups.csv, which a fit of the same model can read."""
        table = self.model.observed.counts.to_frame().dropna(axis=1)
        if isinstance(self.model, StateSpace) or not self.model.whole_numbers:
            return table
        # A normal error can take a small count below zero, which no survey would report.
        return table.assign(pups=np.rint(table["pups"].clip(lower=0)))

    @cached_property
    def truth_as_fit(self) -> Fit:
        return Fit(engine="truth", posterior=self.truth, model=self.model)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        rows = [(label, values[0]) for label, values in self.truth.parameters.items()]
        return ["Counts were simulated from these parameters."], pd.DataFrame(rows, columns=["quantity", "value"])


def simulate_data(model: Model, rng: np.random.Generator, fixed: Mapping[str, float] | None = None) -> Simulation:
    """Parameters from the prior (or `fixed`), a population from them, and counts of it.

    Counts that build the first-year prior are kept as they are, and so are the gaps, which makes
    the result a draw from exactly the joint distribution that a fit assumes.
    """
    model, by_row = settled(model, fixed or {})
    theta = _parameters(model, rng, by_row)
    counts, path, last_state = _simulate(model, theta, rng)
    real = model.observed.counts
    values = np.where(real.seen & ~model.observed.in_first_prior, counts[..., 0], real.values)
    for t, r in np.argwhere(real.seen & ~np.isfinite(values))[:1]:
        given = ", ".join(f"{label} = {x:.4g}" for label, x in zip(model.priors.labels, theta[:, 0], strict=True))
        raise FitError(f"The simulation reached {values[t, r]} at time {model.counts.shown[t]}, with {given}.")
    zero = np.zeros(1, dtype=int)
    truth = Posterior.from_sample(model, Sample(theta, path, last_state, np.zeros(1), zero), zero, "independent")
    return Simulation(model.with_values(values), truth)


@lru_cache(maxsize=16)
def specimen(model: Model) -> Fit:
    """One simulated draw, which has the labels that any fit of this model would."""
    return simulate_data(model, generator(0)).truth_as_fit


def of_length(model: Model, years: int) -> Model:
    """The model cut short, or run on with a count in every year, to be simulated. The last known SEs carry on."""
    limits.require_within(2, model.most_rows, number_of_years=years)
    if years <= (have := len(model.counts.years)):
        return model.without_surveys().with_tables(lambda counts: counts.head(years))

    def carried(table: np.ndarray) -> np.ndarray:
        return np.concatenate([table[:have], pd.DataFrame(table).ffill().to_numpy()[have:]])

    def filled(counts: Counts) -> Counts:
        return replace(counts, values=carried(counts.values), se=None if counts.se is None else carried(counts.se))

    return model.extended(years - have).with_tables(filled)


def prior_predictive(model: Model, size: int) -> np.ndarray:
    """(year, region, draw): counts simulated from the prior, the same every time."""
    rng = generator(0)
    counts, path, _ = _simulate(model, model.priors.sample(rng, size), rng)
    # A year without a count has no standard error either.
    counts = np.where(np.isnan(counts), model.observed.signals(path.swapaxes(0, 1)), counts)
    return counts.clip(0) if model.whole_numbers else counts


def _simulate(model: Model, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    model, params, draw = model.generative, model.params(theta), Random(rng, theta.shape[1])
    path, last_state = run_forward(model, params, lambda t: draw)
    counted = model.observed.signals(path.swapaxes(0, 1))
    return model.observed.sample_counts(slice(None), counted, params, rng), path, last_state


def _parameters(model: Model, rng: np.random.Generator, fixed: dict[int, float]) -> np.ndarray:
    priors = model.priors
    theta = priors.sample(rng, 1000 if fixed else 1)
    with np.errstate(all="ignore"):
        for row, value in fixed.items():
            theta[row], prior = value, priors.distributions[row]
            if not prior.log_density(theta[row, :1]) > -np.inf:
                raise InputError(
                    f"The prior rules out {priors.labels[row]}={value:g}: it is {prior}. Change it in a model file "
                    "(`sealpop preset` prints one), or with model.with_priors."
                )
        possible = priors.allows(theta)
    if not possible.any():
        given = ", ".join(f"{priors.labels[row]}={value:g}" for row, value in fixed.items())
        raise InputError(f"The prior rules out {given}: the population cannot grow, or another condition fails.")
    return theta[:, [possible.argmax()]]
