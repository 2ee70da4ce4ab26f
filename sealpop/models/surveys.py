"""A survey of the adults as an observation stream: one column, with one value.

Its signal is a sum over regions, so it has no place in a row's likelihood, which is region by region. Engines that
filter the regions apart weigh it in once a path is whole, as the 2019 paper does.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.models.arrays import NUMPY, Array, Params, State, YearParams, stack
from sealpop.models.distributions import Distribution
from sealpop.models.observations import Observation, Survey
from sealpop.models.streams import Stream

SURVEYS = "Surveys of adults"
# These give an estimate's mean and SD to a third of a percent of that SD.
DRAWS = 100_000


@dataclass(frozen=True)
class SurveyErrors(Observation):
    """A survey's value is its estimate's mean. At that value, the likelihood is the estimate's own density."""

    estimate: Distribution

    @property
    def draws(self) -> np.ndarray:
        """Not kept, since they would go to the workers with every task."""
        return self.estimate.sample(np.random.default_rng(0), DRAWS)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        draws = self.draws
        return float(draws.mean()), float(draws.std())

    @property
    def value(self) -> float:
        """Rounded to the digits that the draws support."""
        mean, sd = self._moments
        return round(mean, 2 - int(np.floor(np.log10(sd))))

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return self._moments[1] + 0 * true

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return self.estimate.log_density(true + (self.value - count), xp)

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        return true + self.value - self.estimate.sample(rng, np.size(true)).reshape(np.shape(true))


@dataclass(frozen=True, eq=False)
class SurveyStream(Stream):
    """The `number`th of a `model`'s surveys. Its signal is (1, particle), and belongs to its own `row`."""

    model: Any
    survey: Survey
    number: int
    observation: SurveyErrors
    # The likelihood's power is for the counts alone.
    power: float = 1.0

    @property
    def row(self) -> int:
        return self.survey.year - self.model.counts.first_year

    @property
    def label(self) -> str:
        return f"survey {self.number} ({self.survey.year})"

    @cached_property
    def counts(self) -> Counts:  # type: ignore[override]
        table = self.model.counts
        values = np.where(table.years == self.survey.year, self.observation.value, np.nan)
        return Counts(table.first_year, (SURVEYS,), values, times=table.times)

    def in_year(self, t: Any, params: Params, xp: Any = NUMPY) -> YearParams:
        return self.model.in_year(t, params, xp)

    def cell_label(self, t: int, column: int) -> str:
        return self.label

    def signal(self, quantities: dict[str, Array], params: Params) -> Array:
        """From quantities that are each (time, region, particle)."""
        return self.model.surveyed_in(self.survey, quantities, params)[None]

    def signal_of_path(self, path: Array, params: Params) -> Array:
        return self.model.surveyed(self.survey, path, params)[None]

    def signal_of_state(self, state: State, params: Params) -> Array:
        """From the state in its own row."""
        tracked = stack(self.model.track(state))
        return self.signal_of_path(np.broadcast_to(tracked, (self.row + 1, *tracked.shape)), params)
