"""What any model is: what engines need of it, what it may tell them, and what it tells reports."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.data import Counts
from sealpop.data.counts import is_rate
from sealpop.data.times import Time, is_calendar
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State, YearParams, stack
from sealpop.models.covariates import Covariates, as_covariates, covariate_digest, covariate_tables, future_covariates
from sealpop.models.draws import Draws, Expected
from sealpop.models.observations import Observation, Survey
from sealpop.models.priors import Condition, Parameter, Priors, Ridge
from sealpop.models.streams import Measurement, Observed, OtherStream, Stream, SurveyErrors, SurveyStream

# What a model gives a report to draw, beyond the figures that every model gets.


class Curve(NamedTuple):
    """One panel. `draws` is (x, draw); `seen` is the least and greatest x that the data cover."""

    caption: str
    x: np.ndarray
    draws: np.ndarray
    seen: np.ndarray | None = None


class Curves(NamedTuple):
    """A section of a report, whose panels share their axes' labels. `table` names one of the model's to go below."""

    heading: str
    text: str
    x_label: str
    y_label: str
    panels: list[Curve]
    table: str = ""


# What a model may tell the engines to make them quicker. No answer depends on any of it.


class Hints:
    # Whether the state is counts of animals.
    whole_numbers: ClassVar[bool] = False
    # What paths are stored in. Only a model that knows its scale can afford single precision.
    path_type: ClassVar[type[np.floating]] = np.float64

    @property
    def coupled(self) -> bool:
        """Whether one region's next state can depend on another's, or they share noise. The probe checks a "no"."""
        return True

    @property
    def ridge(self) -> Ridge | None:
        return None

    def shear(self, params: Params) -> Params:
        """How some unbounded parameters follow the others, which must not be among them."""
        return {}

    @property
    def multiplicative(self) -> bool:
        """Whether the state is more nearly linear in its logarithm, apart from any `real_classes`."""
        return False

    @property
    def real_classes(self) -> tuple[int, ...]:
        """In a model of whole numbers or a multiplicative one, the state classes that may be any real number."""
        return ()


# What a model tells reports: its names for things, its warnings, and any tables and figures of its own.

# What messages call a model that was given no name.
UNNAMED = "the model"


class Words:
    name: str
    counts: Counts
    priors: Priors
    # With a change of method, sizes are as they would be counted in this year. By default, in the first.
    sizes_follow: int | None = None

    @property
    def title(self) -> str:
        """What opens a sentence or a heading about the model."""
        return "The model" if self.name == UNNAMED else f"The “{self.name}” model"

    @property
    def about(self) -> str:
        """What it is, for a reader who has not met it."""
        return f"{self.title} has a hidden state that changes at random over time, and is seen only through noisy data."

    @property
    def method_changes(self) -> tuple[int, ...]:
        """The years from which the counts were made in a new way."""
        return ()

    def monitored_share(self, year: int) -> tuple[int, float] | None:
        """If the regions are only the monitored colonies: the nearest year in which their share is known, and it."""
        return None

    @property
    def main_quantity(self) -> str | None:
        """The quantity that summaries lead with, if the model has a preference."""
        return None

    @property
    def separate_series(self) -> dict[str, Time]:
        """Each series and the year it starts in, if there are several and they are not parts of one population."""
        return dict.fromkeys(self.counts.regions, self.counts.shown[0]) if len(self.counts.regions) > 1 else {}

    @property
    def plain_names(self) -> dict[str, str]:
        """What reports call parameters, by symbol, and quantities, where their own names will not do."""
        return {}

    def plain_name(self, label: str) -> str:
        """A parameter or quantity in words, from any label: phi_a, chi[Orkney], adults or adults_2010[Orkney]."""
        names = {p.symbol: p.name.replace("_", " ") if p.name != p.symbol else p.name for p in self.priors.parameters}
        names |= self.plain_names
        if label in names:
            return names[label]
        key, _, place = label.removesuffix("]").partition("[")
        stem, _, year = key.rpartition("_")
        dated = key not in names and bool(re.fullmatch(r"-?\d[\d.:TQe+-]*", year))
        when = _when(year, self.counts.shown[0])
        words = f"{names.get(stem, stem)} {when}" if dated else names.get(key, key)
        if dated and not place and self.separate_series and label not in self.priors.labels:
            place = f"{'averaged' if is_rate(stem) else 'summed'} over the series"
        return f"{words}, {place}" if place else words

    def warnings(self) -> list[str]:
        """What can be seen in the data, before any fit, that this model may not suit."""
        return []

    def remedy(self, check: str, year: int) -> str:
        """A sentence naming the option that may help when this predictive check fails, worst in `year`."""
        return ""

    def tables(self, posterior: Any) -> dict[str, pd.DataFrame]:
        """The model's own tables of a fit, by file name."""
        return {}

    def curves(self, params: Params, population: dict[str, np.ndarray]) -> list[Curves]:
        """Figures of the model's own for a fit's report, from equally weighted draws."""
        return []


def _when(time: str, first: Time) -> str:
    if re.match(r"\d{4}-\d\d-", time):
        return f"on {time.replace('T', ' at ')}"
    calendar = re.fullmatch(r"\d{4}(-\d\d|Q\d)?", time) and is_calendar(first)
    return f"in {time}" if calendar else f"at time {time}"


# What every engine knows about a model.

type Table = Observed | SurveyStream


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Stream, Hints, Words):
    """A state-space model. An algorithm needs its priors, `first_state`, `next_state` and `state_log_likelihood`.

    Time `t` counts rows from the first. The first state class is what the `counts` measure, and their likelihood is
    raised to `power`. A path is the array of `track(state)` over time: (time, tracked, region, particle).
    """

    most_rows: ClassVar[int] = limits.ROWS

    name: str
    counts: Counts
    priors: Priors
    observation: Observation
    surveys: tuple[Survey, ...] = ()
    power: float = 1.0
    # Fields of `FilterSettings` that this model's paper sets differently.
    filter_defaults: dict[str, Any] = field(default_factory=dict, metadata={"describe": False})
    covariates: Covariates | None = field(default=None, metadata={"describe": False})
    # Set by the probe where regions turn out to be coupled, whatever `coupled` says.
    mixes_regions: bool = field(default=False, metadata={"describe": False})
    other_streams: tuple[Measurement, ...] = field(default=(), metadata={"describe": False})

    def __post_init__(self) -> None:
        if not 0 <= self.power < np.inf:
            raise InputError(f"The likelihood power must be zero or more, not {self.power}.")
        if not isinstance(self.counts, Counts):
            raise InputError("counts must be a sealpop.Counts, such as sealpop.read_pups returns.")
        for errors in (self.observation, *(one.observation for one in self.other_streams)):
            if not isinstance(errors, Observation):
                raise InputError(f"The observation must be one such as PoissonCounts(), not {errors!r}.")
        object.__setattr__(self, "priors", Priors.of(self.priors, self.counts.regions))
        if self.covariates is not None:
            object.__setattr__(self, "covariates", as_covariates(self.covariates, self.counts))
            if clash := set(self.covariate_values) & {parameter.name for parameter in self.priors.parameters}:
                raise InputError(f"{min(clash)} names both a parameter and a covariate. Rename one.")

    @abstractmethod
    def first_state(self, params: Params, draw: Draws) -> State: ...

    @abstractmethod
    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        """The state in year t, from that in year t − 1."""

    @abstractmethod
    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        """What outputs report, each as (time, region, particle). The streams' signals come first."""

    @property
    def moves_together(self) -> bool:
        """Whether there are several regions, and they are coupled."""
        return (self.coupled or self.mixes_regions) and len(self.counts.regions) > 1

    @property
    def stream_name(self) -> str:
        """What its own `counts` are called, if there are `other_streams`."""
        return "counts"

    @cached_property
    def streams(self) -> tuple[Stream, ...]:
        """In the order of their signals."""
        others = enumerate(self.other_streams, 1)
        return self, *(OtherStream(self, one.counts, self.stream_errors(k), self.power) for k, one in others)

    def stream_errors(self, index: int) -> Observation:
        """A stream's `error_model`."""
        return self.other_streams[index - 1].observation if index else self.observation

    def stream_support(self, index: int) -> str:
        """What a stream's values are: an `Observation.support`, or a "share" from 0 to 1."""
        return self.streams[index].observation.support

    @property
    def error_model(self) -> Observation:
        return self.stream_errors(0)

    @cached_property
    def observed(self) -> Observed:
        """All the streams, as one table."""
        names = self.stream_name, *(one.name for one in self.other_streams)
        return Observed(dict(zip(names, self.streams, strict=True)))

    @cached_property
    def survey_streams(self) -> tuple[SurveyStream, ...]:
        return tuple(SurveyStream(self, one, k, SurveyErrors(one.estimate)) for k, one in enumerate(self.surveys, 1))

    def all_data(self, quantities: dict[str, Array], params: Params) -> Iterator[tuple[Table, np.ndarray]]:
        """`observed` and then each survey, with its signals in these quantities as (time, column, particle)."""
        yield self.observed, self.observed.signals(quantities)
        for stream in self.survey_streams:
            signal = stream.signal(quantities, params)
            yield stream, np.broadcast_to(signal, (len(self.counts.years), *signal.shape))

    def surveys_at(self, t: int, state: State, params: Params) -> Iterator[tuple[SurveyStream, Array]]:
        """Any surveys in row t, with their signals in this state."""
        return ((one, one.signal_of_state(state, params)) for one in self.survey_streams if one.row == t)

    def survey_log_likelihood(self, t: int, state: State, params: Params) -> Array:
        """Of any surveys in row t, for all the regions together."""
        return sum(one.log_likelihood(t, signal, params)[0] for one, signal in self.surveys_at(t, state, params))

    def derive(self, params: Params) -> Params:
        """The parameters, with any values computed from them."""
        return params

    @cached_property
    def covariate_values(self) -> dict[str, np.ndarray]:
        """Each covariate as (year, region, 1)."""
        return covariate_tables(self.covariates, self.counts)

    def in_year(self, t: Any, params: Params, xp: Any = NUMPY) -> YearParams:
        """The parameters, with the calendar `year` and the covariates' values in year t. With a slice, years lead."""

        def year() -> Array:
            if self.counts.times:
                return xp.as_tensor(self.counts.as_numbers[:, None, None])[t]
            return (
                1.0 * self.counts.years[t, None, None]
                if isinstance(t, slice)
                else np.float64(self.counts.first_year) + t
            )

        covariates = {name: xp.as_tensor(values)[t] for name, values in self.covariate_values.items()}
        return YearParams(covariates | params, {"year": year})

    def integrated(self) -> "Model":
        """The form that a filter runs with `integrate_precision`. A model with no free precision is its own."""
        if "precision" in self.priors.rows:
            raise InputError("This model's precision cannot be integrated out. Give --no-integrate-precision.")
        return self

    def restored(self, theta: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """In an integrated form: fills in `theta` what was integrated out, and returns the plain model's state."""
        return state

    def track(self, state: State) -> State:
        """The part of a state that a path keeps."""
        return state

    def surveyed(self, survey: Survey, path: Array, params: Params) -> Array:
        """The number of adults that a survey estimates."""
        t = survey.year - self.counts.first_year
        covered = np.isin(np.arange(len(self.counts.regions)), survey.regions)[:, None]
        adults = (self.quantities(path[t : t + 1], params)["adults"][0] * covered).sum(axis=0)
        return self.as_surveyed(survey, adults, params)

    def surveyed_in(self, survey: Survey, quantities: dict[str, np.ndarray], params: Params) -> np.ndarray:
        """The same from a posterior's quantities, each (year, region, draw)."""
        adults = quantities["adults"][survey.year - self.counts.first_year, list(survey.regions)]
        return self.as_surveyed(survey, adults.sum(axis=0, dtype=float), params)

    def as_surveyed(self, survey: Survey, adults: Array, params: Params) -> Array:
        """What a survey estimates, given the adults that it covers."""
        return adults

    def log_survey(self, path: Array, params: Params, xp: Any = NUMPY) -> Array:
        """The log likelihood of all the surveys, for each particle's path."""
        return sum(
            one.count_log_density(one.row, one.observation.value, one.signal_of_path(path, params), params, xp)[0]
            for one in self.survey_streams
        )

    def params(self, theta: np.ndarray) -> Params:
        return self.derive(self.priors.unpack(theta))

    def state_log_likelihood(self, t: int, state: State, params: Params) -> np.ndarray:
        """Of row t's values in all the streams, region by region."""
        first, *others = (one.log_likelihood(t, x, params) for one, x in zip(self.streams, state, strict=False))
        return sum(others, first)

    @property
    def generative(self) -> Self:
        """The form in which to simulate data. It differs if the state is tied to data that have no error."""
        return self

    def with_parameters(self, *parameters: Parameter) -> Self:
        """The same model with these parameters added, each replacing any whose name or symbol is its name."""
        merged = {parameter.name: parameter for parameter in self.priors.parameters}
        for new in parameters:
            if not isinstance(new, Parameter):
                raise InputError(f"with_parameters takes Parameters, not {new!r}. To change a prior, use with_priors.")
            named = [old.name for old in merged.values() if old.symbol == new.name and new.name not in merged]
            name = named[0] if named else new.name
            merged[name] = replace(new, name=name)
        return replace(self, priors=replace(self.priors, parameters=tuple(merged.values())))

    def with_priors(self, **priors: Any) -> Self:
        """The same model with these priors or fixed values, by symbol or name. One serves all of several regions."""
        changed = []
        for key, prior in priors.items():
            old = self.priors.find(key)
            new = replace(old, prior=prior)
            if isinstance(old.prior, tuple) and not new.regional:
                new = replace(old, prior=(prior,) * len(old.prior))
            changed.append(new)
        return self.with_parameters(*changed)

    def with_covariates(self, covariates: Any) -> Self:
        """The same model with more covariates, or more years of them: a file, a DataFrame or a dictionary."""
        return replace(self, covariates=as_covariates(covariates, self.counts, onto=self.covariates))

    def with_tables(self, change: Callable[[Counts], Counts]) -> Self:
        """The same model with this change made to every stream's table, in their order."""
        counts = change(self.counts)
        others = tuple(replace(one, counts=change(one.counts)) for one in self.other_streams)
        return replace(self, counts=counts, other_streams=others)

    def known_in(self, year: int) -> Self:
        """The model as it could have been built in `year`: later counts are missing, and later surveys gone."""
        surveys = tuple(survey for survey in self.surveys if survey.year <= year)
        return replace(self.with_tables(lambda counts: counts.through(year)), surveys=surveys)

    def extended(self, years: int, covariates: Any = None) -> Self:
        """The same model running on for more years, without counts. `covariates` gives their future values."""
        if covariates is not None:
            after = replace(self.counts, first_year=int(self.counts.years[-1]) + 1)
            return self.with_covariates(future_covariates(covariates, after, self.covariates)).extended(years)
        return self.with_tables(lambda counts: counts.padded(0, years))

    def without_surveys(self) -> Self:
        return replace(self, surveys=())

    def with_values(self, values: np.ndarray) -> Self:
        """The same model with simulated values, in the rows and columns of `observed`, as its only data."""
        parts = iter(np.hsplit(values, len(self.streams)))
        simulated = self.with_tables(lambda counts: replace(counts, values=next(parts), source="simulated counts"))
        return replace(simulated, surveys=())

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """State classes, draws in the first year, and draws in each later year."""
        params = self.params(self.priors.sample(np.random.default_rng(0), 1))
        first, later = Expected(), Expected()
        state = self.first_state(params, first)
        self.next_state(state, params, later, min(1, len(self.counts.years) - 1))
        return len(stack(state)), first.used, later.used

    def describe(self) -> dict[str, Any]:
        """Everything but the counts that decides the posterior, as plain values."""
        priors = {parameter.symbol: lasting_repr(parameter.prior) for parameter in self.priors.parameters}
        plain = {"name": self.name, "regions": list(self.counts.regions), "priors": priors, "power": self.power}
        if self.covariates is not None:
            plain["covariates"] = covariate_digest(self.covariate_values)
        if self.other_streams:
            plain["other_streams"] = lasting_repr(self.other_streams)
        if isinstance(self.priors.condition, Condition):
            plain["condition"] = f"holds in {self.priors.mass:.6f} of the priors"
        if self.mixes_regions:
            plain["mixes_regions"] = True
        skip = {*plain, "counts", *(f.name for f in fields(self) if not f.metadata.get("describe", True))}
        return plain | {f.name: lasting_repr(getattr(self, f.name)) for f in fields(self) if f.name not in skip}


def lasting_repr(value: Any) -> str:
    """Without addresses in memory, which differ from one run to the next."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
