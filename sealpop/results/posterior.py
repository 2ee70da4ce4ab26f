"""Weighted draws from any engine, and estimates from them with Monte Carlo errors.

How an error is found depends on how the draws were made, which is the `design`:

- "independent": importance sampling. A jackknife that leaves out one draw at a time.
- "runs": particle filters. Draws within a run share ancestors, so only whole runs are independent,
  and the jackknife leaves out one run at a time.
- "chains": MCMC. ArviZ's effective sample size, from the autocorrelation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from sealpop.data.counts import TOTAL, is_rate, size_label
from sealpop.data.times import Time
from sealpop.models import Model
from sealpop.models.priors import SPARE
from sealpop.results.sample import Sample
from sealpop.smc.resampling import systematic
from sealpop.smc.weights import Jackknife, Weights

INTERVAL = (0.025, 0.975)
MAX_GROUPS = 32
# The group of posterior.nc that holds a `Posterior` as it is.
WEIGHTED = "weighted_posterior"

type Design = Literal["independent", "runs", "chains"]


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: Any) -> np.ndarray:
    """The least values at which the weighted distribution function reaches each level."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached, np.asarray(levels) * reached[-1]).clip(max=len(values) - 1)]]


def over_regions(quantity: str, values: np.ndarray) -> np.ndarray:
    """The "Total" of (region, draw) values."""
    return values.sum(axis=0, dtype=float) / (len(values) if is_rate(quantity) else 1)


def _plain(values: Any) -> Any:
    return values if np.ndim(values) else float(values)


def _ess(sd: float, mcse: float) -> float:
    return (sd / mcse) ** 2 if mcse > 0 else np.nan


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws lie along the last axis of every array, sorted by `run`.

    parameters: by label, such as "phi_a" or "chi[Orkney]".
    population: by quantity, each (year, region, draw).
    years: the rows' times, as the data gave them.
    extras: other per-draw arrays, such as "ancestor" and "last_state".
    unthinned: on a long series, where only some draws keep their paths, the parameters of all of them.
    """

    parameters: dict[str, np.ndarray]
    log_weight: np.ndarray
    run: np.ndarray
    design: Design
    population: dict[str, np.ndarray] = field(default_factory=dict)
    years: tuple[Time, ...] = ()
    regions: tuple[str, ...] = ()
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    unthinned: "Posterior | None" = None

    @classmethod
    def from_sample(cls, model: Model, sample: Sample, run: np.ndarray, design: Design) -> "Posterior":
        population = model.quantities(sample.path, model.params(sample.theta))
        return cls(
            parameters=dict(zip(model.priors.labels, sample.theta, strict=True)),
            log_weight=sample.log_weight,
            run=run,
            design=design,
            population={name: np.ascontiguousarray(values, model.path_type) for name, values in population.items()},
            years=model.counts.shown,
            regions=model.counts.regions,
            extras={"last_state": sample.last_state.astype(model.path_type), "ancestor": sample.ancestor},
        )

    @classmethod
    def of_runs(cls, model: Model, runs: Sequence[Sample], design: Design = "runs") -> "Posterior":
        return cls.from_sample(model, Sample.join(runs), np.arange(len(runs)).repeat(list(map(len, runs))), design)

    def thinned_from(self, theta: np.ndarray, log_weight: np.ndarray, run: np.ndarray) -> "Posterior":
        """With the draws from which these were picked as its `unthinned`, if they are more."""
        every = Posterior(dict(zip(self.parameters, theta, strict=True)), log_weight, run, self.design)
        return replace(self, unthinned=every) if len(run) > len(self.run) else self

    @property
    def labels(self) -> list[str]:
        """The parameters to report. A model whose own are all fixed has only a stand-in, which is left out."""
        return [label for label in self.parameters if label != SPARE.symbol]

    @property
    def all_draws(self) -> "Posterior":
        """The most draws that there are of the parameters."""
        return self.unthinned or self

    def best_for(self, label: str) -> "Posterior":
        """The most draws that there are of this quantity."""
        return self.all_draws if label in self.all_draws.parameters else self

    @cached_property
    def weights(self) -> Weights:
        return Weights(self.log_weight)

    @cached_property
    def theta(self) -> np.ndarray:
        """The parameters as engines hold them."""
        return np.stack(list(self.parameters.values()))

    def evenly(self, size: int) -> np.ndarray:
        """Indices of equally weighted draws. Evenly spaced points need no seed, and leave copies side by side."""
        return systematic(self.weights.normalised, size)

    def take(self, picks: np.ndarray) -> "Posterior":
        """These draws, equally weighted, as `evenly` picks them."""

        def picked(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: values.take(picks, axis=-1) for name, values in arrays.items()}

        parameters, population = picked(self.parameters), picked(self.population)
        return Posterior(
            parameters, np.zeros(len(picks)), self.run[picks], self.design, population, self.years, self.regions
        )

    @cached_property
    def runs(self) -> int:
        return len(np.unique(self.run))

    @cached_property
    def effective_runs(self) -> float:
        return self.weights.grouped_ess(self.run)

    @property
    def degrees_of_freedom(self) -> float:
        """Of the Monte Carlo errors, for Student's t."""
        return freedom_among(self.effective_runs) if self.design == "runs" else np.inf

    @cached_property
    def cells(self) -> dict[str, tuple[str, Time, str]]:
        """Labels of population sizes, such as adults_2010 or pups_1984[Orkney], with what they name."""
        return {
            size_label(name, year, region): (name, year, region)
            for name in self.population
            for year in self.years
            for region in (*self.regions, TOTAL)
        }

    def __contains__(self, label: str) -> bool:
        return label in self.parameters or label in self.cells

    def __getitem__(self, label: str) -> np.ndarray:
        """The draws of a parameter or a population size."""
        if label in self.parameters:
            return self.parameters[label]
        name, year, region = self.cells[label]
        values = self.population[name][self._rows[year]]
        if region != TOTAL:
            return values[self.regions.index(region)].astype(float)
        return over_regions(name, values)

    def stack(self, labels: Sequence[str]) -> np.ndarray:
        """The draws of these quantities, a row for each."""
        return np.array([self[label] for label in labels], float).reshape(len(labels), len(self.run))

    def mean(self, values: np.ndarray) -> Any:
        """A number; or an array, if `values` has a row for each of several quantities. Likewise below."""
        return _plain((values * self.weights.normalised).sum(axis=-1))

    def sd(self, values: np.ndarray) -> Any:
        return _plain(np.sqrt(self.mean(np.square(self.centred(values)))))

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - np.expand_dims(self.mean(values), -1)

    def mcse(self, values: np.ndarray) -> Any:
        """The Monte Carlo standard error of the mean of `values`; NaN if there is only one run."""
        if self.design == "chains":
            from arviz_stats.base import array_stats

            return _plain(array_stats.mcse(values.reshape(*values.shape[:-1], self.runs, -1), method="mean"))
        return _plain(Jackknife.error(self._jackknife.means(self.centred(values))))

    def chance(self, happens: np.ndarray) -> tuple[float, float]:
        """With its Monte Carlo error, which is that of one draw if they all agree."""
        error = self.mcse(1.0 * happens) if happens.any() and not happens.all() else 1 / self.weights.ess
        return self.mean(1.0 * happens), error

    def sd_mcse(self, values: np.ndarray) -> Any:
        """The Monte Carlo standard error of the SD of `values`, relative to that SD."""
        squares = np.square(self.centred(values))
        with np.errstate(divide="ignore", invalid="ignore"):
            return _plain(np.divide(self.mcse(squares), 2 * self.mean(squares)))

    def ess(self, values: np.ndarray) -> float:
        """How many independent draws would estimate the mean as well."""
        return _ess(self.sd(values), self.mcse(values))

    @cached_property
    def least_ess(self) -> float:
        """Over the parameters; NaN if any is unknown."""
        return float(np.min([self.all_draws.ess(values) for values in self.all_draws.parameters.values()]))

    def estimate(self, values: np.ndarray) -> dict[str, float]:
        """Mean, SD, 95% interval, the mean's error, and the ESS that error amounts to."""
        sd, mcse = self.sd(values), self.mcse(values)
        lower, upper = weighted_quantiles(values, self.weights.normalised, INTERVAL)
        return dict(mean=self.mean(values), sd=sd, lower=lower, upper=upper, mcse=mcse, ess=_ess(sd, mcse))

    def table(self, labels: list[str]) -> pd.DataFrame:
        draws = zip(labels, map(self.best_for, labels), strict=True)
        return pd.DataFrame([{"quantity": label, **best.estimate(best[label])} for label, best in draws])

    def population_table(self) -> pd.DataFrame:
        rows, estimate = [], dict[str, float]()
        for label, (name, year, region) in self.cells.items():
            if region != TOTAL or len(self.regions) > 1:  # A lone region is its own total.
                estimate = self.estimate(self[label])
            rows.append({"quantity": name, "year": year, "region": region, **estimate})
        return pd.DataFrame(rows)

    @cached_property
    def _rows(self) -> dict[Any, int]:
        return {year: t for t, year in enumerate(self.years)}

    @cached_property
    def _jackknife(self) -> Jackknife:
        return Jackknife(self.log_weight, np.arange(len(self.run)) if self.design == "independent" else self.run)

    @cached_property
    def in_groups(self) -> tuple[np.ndarray, Jackknife]:
        """An order of the draws, and their jackknife over a few groups, for statistics that are not means."""
        size = len(self.run)
        if self.design == "runs":
            group = np.unique(self.run, return_inverse=True)[1] % MAX_GROUPS
        else:
            # Chains are cut into stretches. Independent draws may come sorted, so they are dealt at random.
            places = np.arange(size) if self.design == "chains" else np.random.default_rng(0).permutation(size)
            group = places * min(MAX_GROUPS, size) // size
        order = np.argsort(group, kind="stable")
        return order, Jackknife(self.log_weight[order], group[order])


def freedom_among(runs: float) -> float:
    """The degrees of freedom of an error taken from the spread of this many runs."""
    return max(runs - 1, 1.0)
