"""The posterior that a filter tends to, paths drawn from it, and fresh branches off them."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sealpop.models import Model
from sealpop.models.arrays import State, stack
from sealpop.results import Fit
from sealpop.smc.inner import Bootstrap, Inner
from sealpop.smc.linearise import Batch, Linearisation, Weighing
from sealpop.smc.tuning import TRIALS, Estimator
from sealpop.smc.weights import Weights, log_mean_with_error, usable

# The posterior that a filter would give with infinitely many particles, as a budget needs it.

# From the parameters in year t: new ones for each later year, and the log weight that corrects their proposal.
type Onward = Callable[[np.ndarray, int, np.random.Generator], tuple[list[np.ndarray], np.ndarray]]


@dataclass(frozen=True, eq=False)
class FilterTarget:
    """Weighted draws of the parameters, as (year, parameter, draw). One year stands for all if they do not drift.

    The evidence normalises the `weighing` of paths, surveys included. `inner` is the filter that a
    likelihood needs, if that is known. `fixed` parameters are the filter's too.
    `doubts` say why the draws may be wrong.
    """

    model: Model
    thetas: np.ndarray
    log_weight: np.ndarray
    log_evidence: float
    log_evidence_mcse: float
    weighing: Weighing = field(default_factory=Weighing)
    onward: Onward | None = None
    inner: Inner | None = None
    fixed: bool = False
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, exact: Fit) -> "FilterTarget":
        """From a fit of the exact engine, for a filter whose weights are correct and hardly smooths."""
        assert exact.model is not None and exact.log_evidence is not None and exact.log_evidence_mcse is not None
        posterior, inner = exact.posterior, Inner(exact.diagnostics["paths"], exact.diagnostics["passes"])
        draws = posterior.theta[None], posterior.log_weight
        doubts = tuple(f"The exact fit behind this budget has not converged. {text}" for text in exact.problems)
        return cls(exact.model, *draws, exact.log_evidence, exact.log_evidence_mcse, inner=inner, doubts=doubts)


# Posterior paths with their whole states, and fresh branches off them. The inner filters draw both.

# A path is picked by weight from so many. If their weights are uneven that leaves a bias, and the budget says so.
CANDIDATES = 3
# Estimates of the likelihood at fixed parameters.
ESTIMATES = 256


@dataclass(frozen=True, eq=False)
class PathSampler:
    """How paths are drawn for one target."""

    target: FilterTarget
    linear: Linearisation
    inner: Inner

    @classmethod
    def of(cls, target: FilterTarget, rng: np.random.Generator) -> "PathSampler":
        linear = Linearisation.of(target.model)
        if target.inner:
            return cls(target, linear, target.inner)
        draws = rng.choice(len(target.log_weight), TRIALS, p=Weights(target.log_weight).normalised)
        typical = target.thetas[-1].take(draws, axis=1)
        return cls(target, linear, Estimator(linear, Inner(1)).tuned(typical, rng).inner)

    @classmethod
    def at(cls, model: Model, theta: np.ndarray, rng: np.random.Generator) -> "PathSampler":
        """At fixed parameters, where the evidence is the likelihood."""
        sampler = cls.of(FilterTarget(model, theta[None, :, None], np.zeros(1), np.nan, np.nan, fixed=True), rng)
        estimator = Estimator(sampler.linear, sampler.inner).sized(4 * sampler.inner.particles)
        estimates = estimator(theta[:, None].repeat(ESTIMATES, axis=1), rng)
        log_evidence, mcse = log_mean_with_error(usable(estimates, "the likelihood at these parameters").log)
        return replace(sampler, target=replace(sampler.target, log_evidence=log_evidence, log_evidence_mcse=mcse))

    def cost(self, branches: float) -> float:
        """Of one path and its branches, in the exact engine's units."""
        model = self.target.model
        twisting = replace(self.inner, particles=0).cost(model)
        twists = 1 + branches if self.target.onward else 1
        return twists * twisting + (2 * CANDIDATES + branches / 2) * (self.inner.cost(model) - twisting)


class Paths:
    """One path for each of these draws of the target. `states` is (year, class, region, path).

    `evenness` is the ESS of each path's candidates, as a share of them.
    """

    def __init__(self, sampler: PathSampler, draws: np.ndarray, rng: np.random.Generator) -> None:
        self.sampler, self.model, self.rng = sampler, sampler.target.model, rng
        thetas = [np.ascontiguousarray(theta[:, draws], float) for theta in sampler.target.thetas]
        self.thetas = thetas if len(thetas) > 1 else thetas * len(self.model.counts.years)
        self._filter = self._filter_at(self.thetas)
        self._batch = self._filter.batch
        candidates, log_weights = zip(*(self._candidate() for _ in range(CANDIDATES)), strict=True)
        keys = np.nan_to_num(log_weights + rng.gumbel(size=np.shape(log_weights)), nan=-np.inf, neginf=-np.inf)
        self.states, self.possible = np.choose(keys.argmax(axis=0), candidates), keys.max(axis=0) > -np.inf
        relative = np.exp(log_weights - np.max(log_weights, axis=0))
        self.evenness = np.nan_to_num(relative.mean(axis=0) ** 2 / np.square(relative).mean(axis=0))

    def _candidate(self) -> tuple[np.ndarray, np.ndarray]:
        states, log_weight = _walk(self._filter, 0, None)
        return states, log_weight + self._first_weight(states) + self.log_survey(states, self.thetas[-1])

    @property
    def by_year(self) -> list[State]:
        return [list(self.states[t]) for t in range(len(self.states))]

    def log_weights(self) -> np.ndarray:
        """(year, path): what the target's rule makes of each year."""
        rule, before = self.sampler.target.weighing, list[Any]()
        by_year = np.zeros((len(self.states), self._batch.size))
        for t, state in enumerate(self.by_year):
            by_year[t] = np.broadcast_to(rule.of_year(self._batch, t, before, state), state[0].shape).sum(axis=0)
            before = state
        by_year[0] += self._first_weight(self.states)
        return by_year

    def log_survey(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.model.log_survey(self.tracked(states), self.model.params(theta)), nan=-np.inf)

    def tracked(self, states: np.ndarray) -> np.ndarray:
        return np.stack([stack(self.model.track(list(state))) for state in states])

    def branch(self, t: int, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The paths through year t, carried on afresh from these parameters.

        Returns their states, their last parameters, and the log of an unbiased estimate of the later counts' weight.
        """
        inner, log_ratio = self._filter, np.zeros(1)
        if self.sampler.target.onward is not None:
            later, log_ratio = self.sampler.target.onward(theta, t, self.rng)
            inner = self._filter_at([*self.thetas[: t + 1], *later])
        elif theta is not self.thetas[t]:
            # Only the precision is new, so the old twist will serve.
            inner = copy(inner)
            inner.batch = replace(inner.batch, thetas=[theta] * len(self.thetas))
        states, log_weight = _walk(inner, t + 1, self.states[t])
        return np.concatenate([self.states[: t + 1], states]), inner.batch.thetas[-1], log_weight + log_ratio

    def _first_weight(self, states: np.ndarray) -> np.ndarray | float:
        return self.sampler.target.weighing.of_path(self._batch, states[:2])

    def _filter_at(self, thetas: list[np.ndarray]) -> Bootstrap:
        batch = Batch(self.sampler.linear, thetas, weighing=self.sampler.target.weighing)
        return self.sampler.inner.filter(batch, self.rng, whole_states=True)


def _walk(inner: Bootstrap, first: int, before: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The states from year `first` on, and their log weight."""
    picked = inner.pick(inner.run(inner.start(before), inner.batch.years[first:]))
    return picked.path, picked.log_likelihood
