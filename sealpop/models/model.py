"""What every engine knows about a model."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.data.counts import is_rate
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State, YearParams, stack
from sealpop.models.coordinates import Ridge
from sealpop.models.covariates import Covariates, as_covariates, covariate_digest, covariate_tables, future_covariates
from sealpop.models.curves import Curves
from sealpop.models.draws import Draws, Expected
from sealpop.models.observations import Observation, Survey
from sealpop.models.priors import Parameter, Priors


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """A state-space model whose first state class is counted each year.

    Time `t` counts years from the first. A path is the array of `track(state)` over the years:
    (year, tracked, region, particle). The counts' likelihood is raised to `power`.
    """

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
    whole_numbers: ClassVar[bool] = False
    # What paths are stored in. Only a model that knows its scale can afford single precision.
    path_type: ClassVar[type[np.floating]] = np.float64

    def __post_init__(self) -> None:
        if not 0 <= self.power < np.inf:
            raise InputError(f"The likelihood power must be zero or more, not {self.power}.")
        if not isinstance(self.counts, Counts):
            raise InputError("counts must be a sealpop.Counts, such as sealpop.read_pups returns.")
        if not isinstance(self.observation, Observation):
            raise InputError(f"The observation must be one such as PoissonCounts(), not {self.observation!r}.")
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
        """What outputs report, each as (year, region, particle). The counted one comes first."""

    @property
    def coupled(self) -> bool:
        """Whether one region's next state can depend on another's, or they share noise."""
        return True

    @property
    def moves_together(self) -> bool:
        """Whether there are several regions, and they are coupled."""
        return (self.coupled or self.mixes_regions) and len(self.counts.regions) > 1

    @property
    def ridge(self) -> Ridge | None:
        return None

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        """Which (year, region) counts the likelihood uses."""
        return self.counts.seen & (self.power > 0)

    @cached_property
    def in_first_prior(self) -> np.ndarray:
        """Which (year, region) counts the first year's prior is built from."""
        return np.zeros_like(self.counts.seen)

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
            return (
                1.0 * self.counts.years[t, None, None]
                if isinstance(t, slice)
                else np.float64(self.counts.first_year) + t
            )

        covariates = {name: xp.as_tensor(values)[t] for name, values in self.covariate_values.items()}
        return YearParams(covariates | params, {"year": year})

    @property
    def main_quantity(self) -> str | None:
        """The quantity that summaries lead with, if the model has a preference."""
        return None

    @property
    def separate_series(self) -> dict[str, int]:
        """Each series and the year it starts in, if there are several and they are not parts of one population."""
        return dict.fromkeys(self.counts.regions, self.counts.first_year) if len(self.counts.regions) > 1 else {}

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
        dated = key not in names and year.isdigit()
        when = f"in {year}" if len(year) > 3 else f"at time {year}"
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

    def shear(self, params: Params) -> Params:
        """How some unbounded parameters follow the others, which must not be among them. Only speed depends on it."""
        return {}

    def measured(self, t: int | slice, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        """What year t's count is an estimate of, given the first state class. With a slice, years come first."""
        return true

    @property
    def multiplicative(self) -> bool:
        """Whether its whole numbers and counts are more nearly linear in their logarithms. Only speed depends on it."""
        return False

    @property
    def real_classes(self) -> tuple[int, ...]:
        """In a model of whole numbers, the state classes that are real numbers instead."""
        return ()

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
        return sum(survey.estimate.log_density(self.surveyed(survey, path, params), xp) for survey in self.surveys)

    def params(self, theta: np.ndarray) -> Params:
        return self.derive(self.priors.unpack(theta))

    def errors(self, t: int | slice) -> np.ndarray:
        """The table's standard errors, shaped to broadcast against a state class."""
        se = self.counts.se
        return (np.full_like(self.counts.values, np.nan) if se is None else se)[t][..., None]

    def count_moments(self, t: int | slice, counted: Array, params: Params, xp: Any = NUMPY) -> tuple[Array, Array]:
        """Roughly the mean and SD of year t's counts, given the first state class."""
        true, given = self.measured(t, counted, params, xp), self.in_year(t, params, xp)
        return self.observation.mean(true, given, xp), self.observation.sd(true, given, self.errors(t), xp)

    def count_log_density(
        self, t: int | slice, count: Array, counted: Array, params: Params, xp: Any = NUMPY, se: Array = None
    ) -> Array:
        """Of any `count` in year t, unpowered. `se` replaces the table's standard errors."""
        true, given = self.measured(t, counted, params, xp), self.in_year(t, params, xp)
        return self.observation.log_density(count, true, given, self.errors(t) if se is None else se, xp)

    def sample_counts(
        self, t: int | slice, counted: np.ndarray, params: Params, rng: np.random.Generator, se: Array = None
    ) -> np.ndarray:
        """New counts for year t. `se` replaces the table's standard errors."""
        true, given = self.measured(t, counted, params), self.in_year(t, params)
        return self.observation.sample(true, given, self.errors(t) if se is None else se, rng)

    def log_likelihood(self, t: int, counted: np.ndarray, params: Params) -> np.ndarray:
        """Of year t's counts, region by region; zero where there is none."""
        used = self.in_likelihood[t][:, None]
        terms = self.count_log_density(t, self.counts.values[t][:, None], counted, params)
        if self.power not in (0, 1):
            terms = self.power * terms
        return terms if used.all() else np.where(used, terms, 0.0)

    def state_log_likelihood(self, t: int, state: State, params: Params) -> np.ndarray:
        """The same from a whole state, which is how the filter asks."""
        return self.log_likelihood(t, state[0], params)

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

    def known_in(self, year: int) -> Self:
        """The model as it could have been built in `year`: later counts are missing, and later surveys gone."""
        values = np.where(self.counts.years[:, None] > year, np.nan, self.counts.values)
        surveys = tuple(survey for survey in self.surveys if survey.year <= year)
        return replace(self, counts=replace(self.counts, values=values), surveys=surveys)

    def extended(self, years: int, covariates: Any = None) -> Self:
        """The same model running on for more years, without counts. `covariates` gives their future values."""
        if covariates is not None:
            after = replace(self.counts, first_year=int(self.counts.years[-1]) + 1)
            return self.with_covariates(future_covariates(covariates, after, self.covariates)).extended(years)
        counts, gap = self.counts, np.full((years, len(self.counts.regions)), np.nan)
        se = None if counts.se is None else np.concatenate([counts.se, gap])
        return replace(self, counts=replace(counts, values=np.concatenate([counts.values, gap]), se=se))

    def without_surveys(self) -> Self:
        return replace(self, surveys=())

    def with_values(self, values: np.ndarray) -> Self:
        """The same model with simulated counts, of the same years and regions, as its only data."""
        return replace(self, counts=replace(self.counts, values=values, source="simulated counts"), surveys=())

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
        priors = {parameter.symbol: _lasting_repr(parameter.prior) for parameter in self.priors.parameters}
        plain = {"name": self.name, "regions": list(self.counts.regions), "priors": priors, "power": self.power}
        if self.covariates is not None:
            plain["covariates"] = covariate_digest(self.covariate_values)
        if self.mixes_regions:
            plain["mixes_regions"] = True
        skip = {*plain, "counts", *(f.name for f in fields(self) if not f.metadata.get("describe", True))}
        return plain | {f.name: _lasting_repr(getattr(self, f.name)) for f in fields(self) if f.name not in skip}


def _lasting_repr(value: Any) -> str:
    """Without addresses in memory, which differ from one run to the next."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
