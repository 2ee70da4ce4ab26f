"""Observation streams: a table of data, and how it scatters about one signal of the state.

A model is its own first stream. If it has others, their signals follow the first one's in its state, in its
paths and among its quantities.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.models.arrays import NUMPY, Array, Params, State, YearParams, stack
from sealpop.models.distributions import Distribution
from sealpop.models.observations import Observation, Survey


class Stream(ABC):
    """`counted` is the signal, as (region, particle). Where `t` is a slice, times come before those axes."""

    counts: Counts
    observation: Observation
    power: float

    @abstractmethod
    def in_year(self, t: Any, params: Params, xp: Any = NUMPY) -> YearParams:
        """The parameters, with whatever else is known of row t."""

    @property
    def error_model(self) -> Observation:
        """The `observation`, or what stands in for one that has no error."""
        return self.observation

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        """Which (time, region) values the likelihood uses."""
        return self.counts.seen & (self.power > 0)

    @cached_property
    def in_first_prior(self) -> np.ndarray:
        """Which (time, region) values the first state's prior is built from."""
        return np.zeros_like(self.counts.seen)

    def measured(self, t: int | slice, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        """What row t's value is an estimate of, given the signal."""
        return true

    def errors(self, t: int | slice) -> np.ndarray:
        """The table's standard errors, shaped to broadcast against a state class."""
        se = self.counts.se
        return (np.full(self.counts.values[t].shape, np.nan) if se is None else se[t])[..., None]

    def count_moments(self, t: int | slice, counted: Array, params: Params, xp: Any = NUMPY) -> tuple[Array, Array]:
        """Roughly the mean and SD of row t's values."""
        true, given, se = self.error_arguments(t, counted, params, xp, None)
        return self.error_model.mean(true, given, xp), self.error_model.sd(true, given, se, xp)

    def count_log_density(
        self, t: int | slice, count: Array, counted: Array, params: Params, xp: Any = NUMPY, se: Array = None
    ) -> Array:
        """Of any `count` in row t, unpowered. `se` replaces the table's standard errors."""
        return self.error_model.log_density(count, *self.error_arguments(t, counted, params, xp, se), xp)

    def sample_counts(
        self, t: int | slice, counted: np.ndarray, params: Params, rng: np.random.Generator, se: Array = None
    ) -> np.ndarray:
        """New values for row t. `se` replaces the table's standard errors."""
        return self.error_model.sample(*self.error_arguments(t, counted, params, NUMPY, se), rng)

    def log_likelihood(self, t: int, counted: np.ndarray, params: Params) -> np.ndarray:
        """Of row t's values, region by region; zero where there is none."""
        used = self.in_likelihood[t][:, None]
        terms = self.count_log_density(t, self.counts.values[t][:, None], counted, params)
        if self.power not in (0, 1):
            terms = self.power * terms
        return terms if used.all() else np.where(used, terms, 0.0)

    def error_arguments(
        self, t: Any, counted: Array, params: Params, xp: Any, se: Array
    ) -> tuple[Array, YearParams, Array]:
        """An `Observation`'s arguments. Its settings may read the standard errors as `p.se`."""
        se, given = self.errors(t) if se is None else se, self.in_year(t, params, xp)
        given.on_request = given.on_request | {"se": lambda: se}
        return self.measured(t, counted, params, xp), given, se


@dataclass(frozen=True, eq=False)
class Measurement:
    """A stream as a model is given it. Its `counts` have the model's own times and regions."""

    name: str
    counts: Counts
    observation: Observation

    def __repr__(self) -> str:
        return f"Measurement({self.name!r}, {self.counts.digest()}, {self.observation!r})"


@dataclass(frozen=True, eq=False)
class OtherStream(Stream):
    """One of the streams that follow a `model`'s own."""

    model: Stream
    counts: Counts
    observation: Observation
    power: float

    def in_year(self, t: Any, params: Params, xp: Any = NUMPY) -> YearParams:
        return self.model.in_year(t, params, xp)


@dataclass(frozen=True, eq=False)
class Observed:
    """All of a model's streams side by side, as one table with a column for each stream in each region.

    It has a stream's methods, in NumPy, and their `counted` has those columns.
    """

    streams: Mapping[str, Stream]

    @cached_property
    def counts(self) -> Counts:
        first, *others = (stream.counts for stream in self.streams.values())
        if not others:
            return first
        labels = [f"{name}, {r}" if len(first.regions) > 1 else name for name in self.streams for r in first.regions]
        se = np.hstack([stream.errors(slice(None))[..., 0] for stream in self.streams.values()])
        values = np.hstack([table.values for table in (first, *others)])
        return replace(first, regions=tuple(labels), values=values, se=None if np.isnan(se).all() else se)

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        return np.hstack([stream.in_likelihood for stream in self.streams.values()])

    @cached_property
    def in_first_prior(self) -> np.ndarray:
        return np.hstack([stream.in_first_prior for stream in self.streams.values()])

    @cached_property
    def informed(self) -> np.ndarray:
        """Which rows have a value in the likelihood."""
        return self.in_likelihood.any(axis=1)

    def cell_label(self, t: int, column: int) -> str:
        return f"{self.counts.regions[column]} {self.counts.shown[t]}"

    def signals(self, classes: Iterable[np.ndarray] | Mapping[str, np.ndarray]) -> np.ndarray:
        """`counted`, from a state or from a model's quantities. For a path, swap its first two axes."""
        leading = list(classes.values() if isinstance(classes, Mapping) else classes)[: len(self.streams)]
        return np.asarray(self._joined(leading), float)

    def count_moments(self, t: int | slice, counted: np.ndarray, params: Params) -> tuple[np.ndarray, np.ndarray]:
        moments = [np.broadcast_arrays(*one.count_moments(t, x, params), x)[:2] for one, x in self._each(counted)]
        means, sds = zip(*moments, strict=True)
        return self._joined(means), self._joined(sds)

    def count_log_density(self, t: int, count: np.ndarray, counted: np.ndarray, params: Params) -> np.ndarray:
        return self._joined([one.count_log_density(t, y, x, params) for one, y, x in self._each(count, counted)])

    def sample_counts(
        self, t: int | slice, counted: np.ndarray, params: Params, rng: np.random.Generator
    ) -> np.ndarray:
        return self._joined([one.sample_counts(t, x, params, rng) for one, x in self._each(counted)])

    def log_likelihood(self, t: int, counted: np.ndarray, params: Params) -> np.ndarray:
        return self._joined([one.log_likelihood(t, x, params) for one, x in self._each(counted)])

    def _each(self, *tables: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """Each stream, with its own columns of these."""
        return zip(self.streams.values(), *(np.split(x, len(self.streams), axis=-2) for x in tables), strict=True)

    def _joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(np.broadcast_arrays(*parts), axis=-2) if len(parts) > 1 else parts[0]


# A survey of the adults as an observation stream: one column, with one value.
#
# Its signal is a sum over regions, so it has no place in a row's likelihood, which is region by region. Engines that
# filter the regions apart weigh it in once a path is whole, as the 2019 paper does.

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
