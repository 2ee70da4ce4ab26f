"""The model that the filter samples in its limit: parameters that drift, and the rule that weighs its paths."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sealpop.compiler.native import Kernel, compiled
from sealpop.compiler.symbols import Untraceable
from sealpop.compiler.tracing import trace_rows
from sealpop.job import FilterSettings
from sealpop.models import Model
from sealpop.models.arrays import State
from sealpop.models.priors import Priors
from sealpop.smc.linearise import Batch, Weighing
from sealpop.smc.liu_west.moves import look_ahead, shrinkage_and_spread

# Kernel smoothing with infinitely many particles: uₜ = a·uₜ₋₁ + (1 − a)·mₜ₋₁ + h·Vₜ₋₁^½·εₜ.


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
        visited = []
        for k in range(len(years)):
            both = self._step(both, jitter[:, k], kernels[:, k])
            visited.append(both[len(theta) :])
        return visited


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


# The weight that each reading of step 4e gives a path, when there are infinitely many particles.
#
# With f the likelihood, g the look-ahead, τ the tempering, T the last year with counts, and c the threshold
# of the initial rejection control, which sees the first two years together as f₁:
#
#     corrected     f₁ · f₂ ⋯ f_T
#     uncorrected   min(f₁/c, 1) · max(f₁, c)^τ · (f₂ ⋯ f_{T−1})^τ · f_T · g_T^(τ − 1)
#     dropped       min(f₁/c, 1) · (g₂ ⋯ g_{T−1})^τ · f_T


@dataclass(frozen=True)
class Misreading(Weighing):
    """`last` is T, or −1 for a run that has more to come. The threshold's log is −∞ if there is none.

    The initial rejection ties the regions together. If they are `apart`, `of_path` brings it in afterwards.
    """

    settings: FilterSettings
    log_threshold: float
    apart: bool
    last: int = -1

    def powers(self, years: int) -> np.ndarray:
        return np.array([sum(self._powers(t)) for t in range(years)])

    def of_year(self, batch: Batch, t: int, before: State, state: State) -> np.ndarray:
        of_count, of_look_ahead = self._powers(t)
        weighed = of_count * super().of_year(batch, t, before, state) if of_count else np.zeros(1)
        if of_look_ahead and batch.model.observed.informed[t]:
            weighed = weighed + of_look_ahead * look_ahead(batch.model, t, before, batch.params(t - 1))
        if t == 1 and not self.apart:
            weighed = weighed + self._of_rejection(batch, before, state)[..., None, :] / batch.layout.regions
        return weighed

    def of_path(self, batch: Batch, path: np.ndarray) -> np.ndarray | float:
        return self._of_rejection(batch, *map(list, path[:2].astype(float))) if self.apart and len(path) > 1 else 0.0

    def _powers(self, t: int) -> tuple[float, float]:
        """Of the likelihood and of the look-ahead. The first years' lies halfway between its two sides of c."""
        first, *later = self._by_the_rule
        if t < 2:
            return (first + 1) / 2 if self.log_threshold > -np.inf else first, 0.0
        return (later[2], later[3]) if t == self.last else (later[0], later[1])

    @cached_property
    def _by_the_rule(self) -> list[float]:
        """The powers of f₁ above the threshold, of f and g in a middle year, and of f and g in the last.

        A path counts by its chance in every resampling, times its last weight. Step 4e is linear in the logs, so it
        is run here on one unit vector for each of the five.
        """
        log_weight, *years = np.eye(5)
        powers = np.zeros(5)
        for log_likelihood, log_ahead in (years[:2], years[2:]):
            log_ahead = log_ahead * self.settings.look_ahead
            powers += self.settings.log_chance(log_weight, log_ahead)
            log_weight = self.settings.log_inherited(log_weight, log_ahead) + log_likelihood
        return (powers + log_weight).tolist()

    def _of_rejection(self, batch: Batch, *states: State) -> np.ndarray:
        """What the first years' power leaves out."""
        first = sum(batch.model.state_log_likelihood(t, x, batch.params(t)) for t, x in enumerate(states))
        excess = np.sum(first, axis=-2) - self.log_threshold
        if self.log_threshold == -np.inf:
            return np.zeros_like(excess)
        return (self._by_the_rule[0] - 1) / 2 * np.abs(excess)
