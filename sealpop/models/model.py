"""What every engine knows about a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State, stack
from sealpop.models.coordinates import Ridge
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
    whole_numbers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not 0 <= self.power < np.inf:
            raise InputError(f"The likelihood power must be zero or more, not {self.power}.")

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
        return self.coupled and len(self.counts.regions) > 1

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

    def shear(self, params: Params) -> Params:
        """How some unbounded parameters follow the others, which must not be among them. Only speed depends on it."""
        return {}

    def measured(self, t: int | slice, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        """What year t's count is an estimate of, given the first state class. With a slice, years come first."""
        return true

    @property
    def real_classes(self) -> tuple[int, ...]:
        """In a model of whole numbers, the state classes that are real numbers instead."""
        return ()

    def track(self, state: State) -> State:
        """The part of a state that a path keeps."""
        return state

    def surveyed(self, survey: Survey, path: Array, params: Params) -> Array:
        """The number of adults that a survey estimates."""
        t = survey.year - self.counts.first_year
        covered = np.isin(np.arange(len(self.counts.regions)), survey.regions)[:, None]
        return (self.quantities(path[t : t + 1], params)["adults"][0] * covered).sum(axis=0)

    def log_survey(self, path: Array, params: Params, xp: Any = NUMPY) -> Array:
        return sum(survey.estimate.log_density(self.surveyed(survey, path, params), xp) for survey in self.surveys)

    def params(self, theta: np.ndarray) -> Params:
        return self.derive(self.priors.unpack(theta))

    def errors(self, t: int | slice) -> np.ndarray:
        """The table's standard errors, shaped to broadcast against a state class."""
        se = self.counts.se
        return (np.full_like(self.counts.values, np.nan) if se is None else se)[t][..., None]

    def log_likelihood(self, t: int, counted: np.ndarray, params: Params) -> np.ndarray:
        """Of year t's counts, region by region; zero where there is none."""
        used = self.in_likelihood[t][:, None]
        count = self.counts.values[t][:, None]
        terms = self.observation.log_density(count, self.measured(t, counted, params), params, self.errors(t))
        if self.power not in (0, 1):
            terms = self.power * terms
        return terms if used.all() else np.where(used, terms, 0.0)

    def state_log_likelihood(self, t: int, state: State, params: Params) -> np.ndarray:
        """The same from a whole state, which is how the filter asks."""
        return self.log_likelihood(t, state[0], params)

    def with_parameters(self, *parameters: Parameter) -> Self:
        """The same model with these parameters added, each replacing any of its name."""
        merged = {parameter.name: parameter for parameter in (*self.priors.parameters, *parameters)}
        return replace(self, priors=replace(self.priors, parameters=tuple(merged.values())))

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
        self.next_state(state, params, later, 0)
        return len(stack(state)), first.used, later.used

    def describe(self) -> dict[str, Any]:
        """Everything but the counts that decides the posterior, as plain values."""
        priors = {parameter.symbol: repr(parameter.prior) for parameter in self.priors.parameters}
        plain = {"name": self.name, "regions": list(self.counts.regions), "priors": priors, "power": self.power}
        skip = {*plain, "counts", *(f.name for f in fields(self) if not f.metadata.get("describe", True))}
        return plain | {f.name: repr(getattr(self, f.name)) for f in fields(self) if f.name not in skip}
