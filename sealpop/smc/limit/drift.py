"""Kernel smoothing with infinitely many particles: uₜ = a·uₜ₋₁ + (1 − a)·mₜ₋₁ + h·Vₜ₋₁^½·εₜ."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sealpop.kernels.native import compiled
from sealpop.kernels.symbolic_arrays import symbol_array
from sealpop.kernels.symbols import Program, inputs
from sealpop.models import Model
from sealpop.models.priors import Priors
from sealpop.smc.settings import FilterSettings
from sealpop.smc.smoothing import shrinkage_and_spread


def resampling_years(model: Model, settings: FilterSettings) -> np.ndarray:
    """Whether the filter resamples, and so smooths, on its way to each year."""
    return model.in_likelihood.any(axis=1) & (np.arange(len(model.in_likelihood)) >= 2) & (settings.tempering > 0)


class Drift:
    """It learns each year's kernel as a run reaches that year, and then holds it fixed."""

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self.priors, self.years = model.priors, resampling_years(model, settings) & (settings.discount < 1)
        self.shrinkage, self.spread = shrinkage_and_spread(settings.discount, settings.jitter)
        self.moving = np.ones(len(self.priors.labels), dtype=bool)
        if settings.integrate_precision and model.integrated() is not model:
            self.moving[self.priors.rows["precision"]] = False
        self.size = int(self.moving.sum())
        self.kernels: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._step = _compiled(partial(_step, self.priors, self.moving, self.shrinkage), len(self.moving), self.size)

    def learn(self, t: int, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Year t's kernel, from the moments of the unbounded parameters before it."""
        # The symmetric root changes little from year to year, so the jitter's effect is smooth in time.
        values, vectors = np.linalg.eigh(covariance[np.ix_(self.moving, self.moving)])
        root = self.spread * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        self.kernels[t] = (1 - self.shrinkage) * mean[self.moving, None], root.astype(np.float32)

    def thetas(self, theta: np.ndarray, jitter: np.ndarray, last: int) -> list[np.ndarray]:
        """The parameters in each year through `last`. `jitter` has `size` rows for each year that drifts."""
        found, rows = [theta], iter(range(0, len(jitter), max(self.size, 1)))
        u = self.priors.unbound(theta) if len(jitter) else theta
        for t in range(1, last + 1):
            if self.years[t] and self.size:
                (offset, root), row = self.kernels[t], next(rows)
                u, theta = self._step(u, theta, offset + root @ jitter[row : row + self.size])
            found.append(theta)
        return found

    def once(self, theta: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        """The parameters in year t, from those the year before, with new jitter."""
        if t not in self.kernels:
            return theta
        offset, root = self.kernels[t]
        return self._step(
            self.priors.unbound(theta), theta, offset + root @ rng.normal(size=(self.size, theta.shape[1]))
        )[1]


def _step(priors: Priors, moving: np.ndarray, shrinkage: float, u: Any, theta: Any, shift: Any) -> tuple[Any, Any]:
    """As in the filter, a particle that would leave the truncated prior stays where it is."""
    moved = u.copy()
    moved[moving] = shrinkage * u[moving] + shift
    bounded = priors.bound(moved)
    allowed = priors.allows(bounded)
    return (
        (moved, bounded)
        if priors.condition is None
        else (np.where(allowed, moved, u), np.where(allowed, bounded, theta))
    )


def _compiled(step: Callable[..., Any], size: int, moving: int) -> Callable[..., Any]:
    try:
        found = step(*(symbol_array(inputs(group, rows))[:, None] for group, rows in enumerate((size, size, moving))))
        program = Program.of(*(list(rows[:, 0]) for rows in found))
    except Exception:  # A prior of the user's own that needs numbers.
        return step
    return lambda *arrays: [rows[:, 0, 0] for rows in compiled(program, 3)(*arrays)]
