"""Kernel smoothing with infinitely many particles: uₜ = a·uₜ₋₁ + (1 − a)·mₜ₋₁ + h·Vₜ₋₁^½·εₜ."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sealpop.compiler.native import Kernel, compiled
from sealpop.compiler.symbols import Untraceable
from sealpop.compiler.tracing import trace_rows
from sealpop.engines.liu_west.smoothing import shrinkage_and_spread
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.models.priors import Priors


def resampling_years(model: Model, settings: FilterSettings) -> np.ndarray:
    """Whether the filter resamples, and so smooths, on its way to each year."""
    return model.observed.informed & (np.arange(len(model.counts.years)) >= 2) & (settings.tempering > 0)


class Drift:
    """It learns each year's kernel as a run reaches that year, and then holds it fixed."""

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self.priors, self.years = model.priors, resampling_years(model, settings) & (settings.discount < 1)
        self.shrinkage, self.spread = shrinkage_and_spread(settings.discount, settings.jitter)
        self.moving = np.ones(len(self.priors.labels), dtype=bool)
        if settings.integrate_precision and model.integrated() is not model:
            self.moving[self.priors.rows["precision"]] = False
        self.size = int(self.moving.sum())
        self.years &= self.size > 0
        self._kernels: dict[int, np.ndarray] = {}
        self.moments: dict[int, np.ndarray] = {}
        self._step = partial(_step, self.priors, self.moving, self.shrinkage)
        self._compiled = _compiled(self._step, len(self.moving), self.size)

    def learn(self, t: int, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Year t's kernel, from the moments of the unbounded parameters before it."""
        self.moments[t] = np.vstack([mean, covariance])
        # The symmetric root changes little from year to year, so the jitter's effect is smooth in time.
        values, vectors = np.linalg.eigh(covariance[np.ix_(self.moving, self.moving)])
        root = self.spread * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        self._kernels[t] = np.column_stack([root, (1 - self.shrinkage) * mean[self.moving]]).reshape(-1, 1)

    def thetas(self, theta: np.ndarray, jitter: np.ndarray, last: int) -> list[np.ndarray]:
        """The parameters in each year through `last`. `jitter` has `size` rows for each year that drifts."""
        drifted = [theta, *self._through(theta, np.flatnonzero(self.years[: last + 1]), jitter)]
        return [drifted[so_far] for so_far in np.cumsum(self.years[: last + 1])]

    def once(self, theta: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        """The parameters in year t, from those the year before, with new jitter."""
        return self._through(theta, [t], rng.normal(size=(self.size, theta.shape[1])))[0] if self.years[t] else theta

    def jittered(self, theta: np.ndarray, t: int, jitter: np.ndarray) -> np.ndarray:
        """The same with this jitter, in a year that drifts."""
        return self._through(theta, [t], jitter)[0]

    def _through(self, theta: np.ndarray, years: Any, jitter: np.ndarray) -> list[np.ndarray]:
        if not len(years):
            return []
        kernels, both = (
            np.stack([self._kernels[t] for t in years], axis=1),
            np.vstack([self.priors.unbound(theta), theta]),
        )
        jitter = jitter.reshape(len(years), self.size, theta.shape[1]).swapaxes(0, 1)
        if self._compiled is not None:
            return list(
                self._compiled.recur(0, both[:, None, None], jitter[:, :, None], kernels[:, :, None])[1][
                    :, :, 0
                ].swapaxes(0, 1)
            )
        found = []
        for k in range(len(years)):
            both = self._step(both, jitter[:, k], kernels[:, k])
            found.append(both[len(theta) :])
        return found


def _step(priors: Priors, moving: np.ndarray, shrinkage: float, both: Any, jitter: Any, kernel: Any) -> Any:
    """`both` is the parameters on the unbounded scale, above the same on their own."""
    moved, kernel = both[: len(moving)].copy(), kernel.reshape(len(jitter), len(jitter) + 1)
    moved[moving] = shrinkage * moved[moving] + kernel[:, :-1] @ jitter + kernel[:, -1:]
    theta = priors.bound(moved)
    # As in the filter, a particle that would leave the truncated prior stays where it is.
    return np.where(priors.allows(theta), np.vstack([moved, theta]), both)


def _compiled(step: Callable[..., Any], size: int, moving: int) -> Kernel | None:
    def with_theta(*arrays: Any) -> list[Any]:
        both = step(*arrays)
        return [both, both[size:]]

    try:
        return compiled(trace_rows(with_theta, 2 * size, moving, moving * (moving + 1)), 3, (2,))
    except Untraceable:
        return None
