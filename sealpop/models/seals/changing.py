"""A seal model with any of the parts that the published ones lack."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.coordinates import Ridge
from sealpop.models.draws import Draws
from sealpop.models.observations import KnownSE, Survey
from sealpop.models.seals.advice import NAMES
from sealpop.models.seals.changes import RATES, Effect, Exchange, Slope, shifted
from sealpop.models.seals.harvest import Harvest
from sealpop.models.seals.model import FIRST_YEAR_SPREAD, SealModel
from sealpop.models.seals.rates import crowding_at_capacity


@dataclass(frozen=True)
class ScaledSurvey(Survey):
    """One of several surveys that share an uncertain factor, such as the share of seals hauled out."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangingSealModel(SealModel):
    """The state is the animals, and then one real number for each of `effects`."""

    effects: tuple[Effect, ...] = ()
    slopes: tuple[Slope, ...] = ()
    method_changes: tuple[int, ...] = ()
    # Whether a region stands still until its first count, rather than starting vaguely with the others.
    waits: bool = False
    # Other readings of Thomas et al. (2011).
    crowded_by_births: bool = False
    first_error_factor: float = 1.0
    first_harvest: Harvest | None = None

    @property
    def real_classes(self) -> tuple[int, ...]:
        return tuple(range(self.breeding_age + 1, self.breeding_age + 1 + len(self.effects)))

    @property
    def can_decline(self) -> bool:
        return self.priors.condition is None or bool(self.effects or self.slopes)

    @property
    def closed(self) -> bool:
        return not any(isinstance(process, Exchange) for process in self.processes)

    @property
    def multiplicative(self) -> bool:
        """Known errors are not: they can be larger than their counts."""
        wanders = not self.closed or any(effect.kind != "regional" for effect in self.effects)
        return wanders and not isinstance(self.observation, KnownSE) and not (self.counts.values < 0).any()

    @property
    def ridge(self) -> Ridge | None:
        return None if self.priors.condition is None else super().ridge

    def shear(self, params: Params) -> Params:
        return {} if self.priors.condition is None else super().shear(params)

    def derive(self, params: Params) -> Params:
        if "precision_z" in params:
            shift = params["region_sd_psi"] * params["precision_z"]
            params = params | {"precision": shifted("psi", params, shift)}
        return self._with_crowding(params)

    def _with_crowding(self, params: Params) -> Params:
        """Rates that cannot make a population grow have no capacity, and so no crowding."""
        g = crowding_at_capacity(params, self.breeding_age)
        return params | {self.crowding: g * (g > 0)}

    def _now(self, values: State, params: Params, t: Any, xp: Any) -> Params:
        """The parameters as sub-processes find them in year t, given the effects' values."""
        params = self.in_year(t, params, xp)
        shifts = [(e.rate, e.kind == "regional", value) for e, value in zip(self.effects, values, strict=True)]
        shifts += [(slope.rate, False, slope(params)) for slope in self.slopes]
        if lasting := {RATES[rate][0]: shifted(rate, params, x, xp) for rate, lasts, x in shifts if lasts}:
            # χ stays each region's own capacity. Passing changes move the balance away from it.
            params = self._with_crowding(params | lasting)
        for rate in dict.fromkeys(rate for rate, lasts, _ in shifts if not lasts):
            total = sum(x for own, lasts, x in shifts if own == rate and not lasts)
            params = params | {RATES[rate][0]: shifted(rate, params, total, xp)}
        return params

    def first_estimate(self, params: Params, xp: Any) -> tuple[Array, Array, Array]:
        count, sd, spread = super().first_estimate(params, xp)
        ratio = self._count_ratio(self.counts.years[self._first_counted][:, None], params)
        return count / ratio, sd * self.first_error_factor / ratio, FIRST_YEAR_SPREAD if self.waits else spread

    def first_state(self, params: Params, draw: Draws) -> State:
        # The pups come first, since engines take a model's first draw for its starting size.
        pups = draw.scattered(*self.first_estimate(self.in_year(0, params, draw.xp), draw.xp))
        values = [effect.first(0 * pups, params, draw) for effect in self.effects]
        params = self._now(values, params, 0, draw.xp)
        animals = self.implied_by(pups, params, draw)
        return [*(self.first_harvest(animals, params, draw, 1) if self.first_harvest else animals), *values]

    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        xp, animals, before = draw.xp, state[: self.breeding_age + 1], state[self.breeding_age + 1 :]
        values = [effect.next(value, params, draw) for effect, value in zip(self.effects, before, strict=True)]
        params = self._now(values, params, t, xp) | ({"crowd": state[0]} if self.crowded_by_births else {})
        after = [*super().next_state(animals, params, draw, t), *values]
        if not (self.waits and self._first_counted.any()):
            return after
        started = xp.as_tensor(self._started)[t]
        return [started * new + (1 - started) * old for new, old in zip(after, state, strict=True)]

    @cached_property
    def _started(self) -> np.ndarray:
        return 1.0 * (np.arange(len(self.counts.years))[:, None] > self._first_counted)[..., None]

    def track(self, state: State) -> State:
        return [*super().track(state[: self.breeding_age + 1]), *state[self.breeding_age + 1 :]]

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        """With each rate that has effects, as it would be at the covariates' means."""
        found = super().quantities(path, params)
        for rate in dict.fromkeys(effect.rate for effect in self.effects):
            shift = sum(path[:, 2 + index] for index, effect in enumerate(self.effects) if effect.rate == rate)
            found[RATES[rate][1]] = shifted(rate, params, shift)
        return found

    def measured(self, t: int | slice, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        # Pups wash ashore from elsewhere, so even an empty site can have a count.
        true = true if self.closed else true + params["arrivals"]
        if not self.method_changes:
            return true
        return true * self._count_ratio(self.counts.years[t, None, None], params)

    def _count_ratio(self, years: np.ndarray, params: Params) -> Array:
        """What these years' counts are, over what the first method would give."""
        later = {year: 1.0 * (years >= year) for year in self.method_changes}
        return math.prod(new * params[f"count_ratio[{year}]"] + (1 - new) for year, new in later.items())

    def as_surveyed(self, survey: Survey, adults: Array, params: Params) -> Array:
        return adults * params["survey_ratio"] if isinstance(survey, ScaledSurvey) else adults

    def without_surveys(self) -> Self:
        model = super().without_surveys()
        kept = tuple(parameter for parameter in self.priors.parameters if parameter.name != "survey_ratio")
        return replace(model, priors=replace(self.priors, parameters=kept))

    def with_values(self, values: np.ndarray) -> Self:
        return SealModel.with_values(self.without_surveys(), values)

    @property
    def plain_names(self) -> dict[str, str]:
        names = {f"count_ratio[{year}]": f"counts from {year} over earlier ones" for year in self.method_changes}
        for rate in (*RATES, "psi"):
            names[f"region_sd_{rate}"] = f"SD between regions of {NAMES[rate]}"
            names[f"drift_sd_{rate}"] = f"yearly drift of {NAMES[rate]}"
            names[f"persistence_{rate}"] = f"persistence of the drift in {NAMES[rate]}"
        return (
            super().plain_names
            | names
            | {s.parameter: f"effect of {s.covariate} on {NAMES[s.rate]}" for s in self.slopes}
        )
