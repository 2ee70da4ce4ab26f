"""The weight that each reading of step 4e gives a path, when there are infinitely many particles.

With f the likelihood, g the look-ahead, τ the tempering, T the last year with counts, and c the threshold
of the initial rejection control, which sees the first two years together as f₁:

    corrected     f₁ · f₂ ⋯ f_T
    uncorrected   min(f₁/c, 1) · max(f₁, c)^τ · (f₂ ⋯ f_{T−1})^τ · f_T · g_T^(τ − 1)
    dropped       min(f₁/c, 1) · (g₂ ⋯ g_{T−1})^τ · f_T
"""

from dataclasses import dataclass

import numpy as np

from sealpop.engines.exact.batch import Batch, Weighing
from sealpop.engines.liu_west.look_ahead import look_ahead
from sealpop.filter_settings import FilterSettings
from sealpop.models.arrays import State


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
        found = of_count * super().of_year(batch, t, before, state) if of_count else np.zeros(1)
        if of_look_ahead and batch.model.observed.informed[t]:
            found = found + of_look_ahead * look_ahead(batch.model, t, before, batch.params(t - 1))
        if t == 1 and not self.apart:
            found = found + self._of_rejection(batch, before, state)[..., None, :] / batch.layout.regions
        return found

    def of_path(self, batch: Batch, path: np.ndarray) -> np.ndarray | float:
        return self._of_rejection(batch, *map(list, path[:2].astype(float))) if self.apart and len(path) > 1 else 0.0

    def _powers(self, t: int) -> tuple[float, float]:
        """Of the likelihood and of the look-ahead. The first years' lies halfway between its two sides of c."""
        tempering = self.settings.tempering
        if t < 2:
            return (self._above + 1) / 2 if self.log_threshold > -np.inf else self._above, 0.0
        ahead = float(self.settings.look_ahead)
        if self.settings.drop_weights:
            return (1.0, 0.0) if t == self.last else (0.0, ahead * tempering)
        return (1.0, ahead * (tempering - 1)) if t == self.last else (tempering, 0.0)

    @property
    def _above(self) -> float:
        """The power of f₁ above the threshold."""
        return 0.0 if self.settings.drop_weights else self.settings.tempering

    def _of_rejection(self, batch: Batch, *states: State) -> np.ndarray:
        """What the first years' power leaves out."""
        first = sum(batch.model.state_log_likelihood(t, x, batch.params(t)) for t, x in enumerate(states))
        excess = np.sum(first, axis=-2) - self.log_threshold
        if self.log_threshold == -np.inf:
            return np.zeros_like(excess)
        return (self._above - 1) / 2 * np.abs(excess)
