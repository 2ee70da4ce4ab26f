"""The age-structured seal model of Thomas et al. (2019), and its relatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.distributions import Beta
from sealpop.models.draws import Draws
from sealpop.models.model import Curves, Model, lasting_repr
from sealpop.models.observations import KnownSE, Survey
from sealpop.models.priors import Ridge
from sealpop.models.seals import advice
from sealpop.models.seals.changes import Changes, Exchange, ScaledSurvey, shifted
from sealpop.models.seals.demography import demography, growth_rates, recent_trends, seal_curves
from sealpop.models.seals.precision import IntegratedPrecision
from sealpop.models.seals.processes import (
    PREGNANT,
    PUPS,
    Breed,
    Harvest,
    Process,
    SurviveAndAge,
    breeders,
    crowding_at_capacity,
    fecundity_behind,
    maturity,
    pup_survival_for_growth,
    recruits,
    removal_rows,
    signal,
)
from sealpop.options import Source

FIRST_YEAR_SPREAD = 1.3
# A region first counted k years late may have changed by this factor in each of them.
LATE_START_SPREAD = 1.1
# Where the ridge coordinate is centred. It affects the speed of sampling, never the answer.
TYPICAL_GROWTH = 1.07


def can_grow(params: Params, breeding_age: int) -> Array:
    """The condition that truncates the prior: without it there is no carrying capacity."""
    return crowding_at_capacity(params, breeding_age) > 0


def _growth_ridge(params: Params, breeding_age: int) -> tuple[Array, Array]:
    return (
        pup_survival_for_growth(1.0, params, breeding_age),
        pup_survival_for_growth(TYPICAL_GROWTH, params, breeding_age),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SealModel(Model):
    """Pups and females by age in each region, stepped through `processes` once a year.

    The state is those animals, and then the effects of any `changes`. If more than pups are observed, the streams'
    signals come before both.
    """

    most_rows = limits.YEARS

    breeding_age: int = 6
    crowded: str = "pup_survival"
    processes: tuple[Process, ...] = (SurviveAndAge(), Breed())
    # For a year, the share of all pups that were born in these regions.
    monitored_shares: tuple[tuple[int, float], ...] = field(default=(), metadata={"describe": False})
    # What `sealpop.models.seals.loading` made it from, if it did.
    description: dict[str, Any] = field(default_factory=dict, repr=False, metadata={"describe": False})
    # Builds it again from that description, for other counts and with the surveys up to a year.
    remake: Callable[[dict[str, Any], Counts, int], Any] | None = field(
        default=None, repr=False, metadata={"describe": False}
    )
    changes: Changes | None = field(default=None, metadata={"describe": False})
    # What each stream measures: `PUPS`, `HAULED_OUT` or `PREGNANT`.
    signals: tuple[str, ...] = field(default=(PUPS,), metadata={"describe": False})
    # With a change of method, sizes are as they would be counted in this year. By default, in the first.
    sizes_follow: int | None = field(default=None, metadata={"describe": False})
    whole_numbers = True
    path_type = np.float32

    def __post_init__(self) -> None:
        super().__post_init__()
        counts = self.counts
        for r, (region, t) in enumerate(
            zip(counts.regions, self._first_counted, strict=True) if self._from_count else ()
        ):
            if not counts.seen[t, r]:
                raise InputError(f"{counts.source} has no count for {region}; the model needs one to start from.")
            if counts.values[t, r] <= 0:
                raise InputError(
                    f"{counts.source}, {counts.years[t]}, {region}: the first count is zero, and an empty "
                    "region stays empty in this model. Mark it NA to start from the first pups."
                )

    @cached_property
    def _first_counted(self) -> np.ndarray:
        return self.counts.seen.argmax(axis=0)

    @property
    def _from_count(self) -> bool:
        """Whether each region starts from its first count of pups, and not from a prior of its own."""
        return all(parameter.name != "first_pups" for parameter in self.priors.parameters)

    @property
    def _changes(self) -> Changes:
        return self.changes or Changes()

    @cached_property
    def _breed(self) -> Breed:
        return next((process for process in self.processes if isinstance(process, Breed)), Breed())

    @cached_property
    def _leading(self) -> tuple[str, ...]:
        """The signals that come before the animals. Pups alone are their own."""
        return () if self.signals == (PUPS,) else self.signals

    def _split(self, classes: Any) -> tuple[State, State, State]:
        """A state's signals, animals and effects, or a path's."""
        end = len(classes) - len(self._changes.effects)
        return classes[: len(self._leading)], classes[len(self._leading) : end], classes[end:]

    @property
    def stream_name(self) -> str:
        return self.signals[0]

    def stream_support(self, index: int) -> str:
        """Seals are counted, whatever stands for the errors of counting."""
        return "share" if self.signals[index] == PREGNANT else "whole"

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        """Each region's first count builds its prior, so it is not used again."""
        return super().in_likelihood & ~self.in_first_prior

    @cached_property
    def in_first_prior(self) -> np.ndarray:
        return np.arange(len(self.counts.years))[:, None] == np.where(self._from_count, self._first_counted, -1)

    @property
    def coupled(self) -> bool:
        return any(process.couples_regions for process in self.processes)

    @property
    def can_decline(self) -> bool:
        """For any reason but crowding and harvest."""
        return self.priors.condition is None or bool(self._changes.effects or self._changes.slopes)

    @property
    def closed(self) -> bool:
        """Whether no seal arrives from outside its regions."""
        return not any(isinstance(process, Exchange) for process in self.processes)

    @property
    def real_classes(self) -> tuple[int, ...]:
        signals, _, effects = self._split(range(self.sizes[0]))
        return *(k for k in signals if self._leading[k] != PUPS), *effects

    @property
    def multiplicative(self) -> bool:
        """Known errors are not: they can be larger than their counts."""
        wanders = not self.closed or any(effect.kind != "regional" for effect in self._changes.effects)
        return wanders and not isinstance(self.observation, KnownSE) and not (self.counts.values < 0).any()

    @property
    def crowding(self) -> str:
        """The name under which the crowded rate finds g."""
        return "pup_crowding" if self.crowded == "pup_survival" else "breeding_crowding"

    @property
    def ridge(self) -> Ridge | None:
        prior = next(p.prior for p in self.priors.parameters if p.name == "max_pup_survival")
        if self.priors.condition is None or not isinstance(prior, Beta) or prior.lower > 0:
            return None
        return Ridge("max_pup_survival", partial(_growth_ridge, breeding_age=self.breeding_age))

    def without_surveys(self) -> Self:
        described = self.description and self.description | {"surveys": []}
        if "unmatched" in described:
            described["unmatched"] = described["unmatched"] | {"surveys": []}
        kept = tuple(parameter for parameter in self.priors.parameters if parameter.name != "survey_ratio")
        priors = self.priors if kept == self.priors.parameters else replace(self.priors, parameters=kept)
        return replace(self, surveys=(), priors=priors, description=described)

    def with_values(self, values: np.ndarray) -> Self:
        return Model.with_values(self.without_surveys() if self.changes else self, values)

    def describe(self) -> dict[str, Any]:
        parts = {name: lasting_repr(part) for name, part in vars(self.changes).items()} if self.changes else {}
        parts |= {"signals": repr(self.signals)} if self.signals != (PUPS,) else {}
        return super().describe() | parts | ({"sizes_follow": str(self.sizes_follow)} if self.sizes_follow else {})

    def known_in(self, year: int) -> Self:
        """Also without regions not yet counted, and with priors that follow the counts made from the earlier ones."""
        counts, described, last = self.counts, self.description, int(self.counts.years[-1])
        unchanged = self.remake and "unmatched" in described and self.remake(described, counts, last).describe()
        if self.remake is None or unchanged != self.describe():
            return super().known_in(year)
        counts = counts.through(year)
        started = [region for region, seen in zip(counts.regions, counts.seen.T, strict=True) if seen.any()]
        return Model.known_in(self.remake(described, counts.select(started), year), year)

    def extended(self, years: int, covariates: Any = None) -> Self:
        model = super().extended(years, covariates)
        span = len(model.counts.years)
        return replace(model, processes=tuple(p.through(span) if isinstance(p, Harvest) else p for p in self.processes))

    def removals(self, given: float | Source | None, span: range, sizes: dict[str, float]) -> list[list[Any]]:
        """Rows of removals in these years. By default, whatever the model's own harvest table has for them."""
        if given is None:
            return [row for row in self.description.get("harvest", ()) if row[0] in span]
        return removal_rows(given, span, sizes)

    def removing(self, rows: list[list[Any]]) -> Self:
        """The same model with these removals in place of its own."""
        harvest = replace(Harvest.of(rows, self.counts.years, len(self.counts.regions)), by_chance=True)
        return replace(self, processes=(harvest, *(p for p in self.processes if not isinstance(p, Harvest))))

    def taken(self, population: dict[str, np.ndarray], t: int) -> np.ndarray:
        """For each draw, how many of its removals after year t are there to take."""
        harvest = next(process for process in self.processes if isinstance(process, Harvest))
        pups, adults = (population[name][t].astype(float) for name in ("pups", "adults"))
        return (pups + adults - sum(harvest.left(pups, adults, t + 1))).clip(0).sum(axis=0)

    @property
    def method_changes(self) -> tuple[int, ...]:
        return self._changes.method_changes

    def monitored_share(self, year: int) -> tuple[int, float] | None:
        return min(self.monitored_shares, key=lambda known: abs(known[0] - year), default=None)

    @property
    def scaled_up(self) -> dict[int, float]:
        """The monitored share in each year that has one, and in the last."""
        years = sorted({*dict(self.monitored_shares), int(self.counts.years[-1])})
        return {year: known[1] for year in years if year in self.counts.years and (known := self.monitored_share(year))}

    @property
    def plain_names(self) -> dict[str, str]:
        whole = "seals aged 1 and over in {}, all colonies"
        shares = {f"adults_{year}_all_colonies": whole.format(year) for year in self.scaled_up}
        return advice.NAMES | shares | (advice.names_of(self.changes) if self.changes else {})

    def warnings(self) -> list[str]:
        return list(advice.seen_in_counts(self)) if self.power > 0 else []

    def remedy(self, check: str, year: int) -> str:
        return advice.remedy(self, check, year)

    @property
    def about(self) -> str:
        return (
            f"Grey seals are counted only as pups. {self.title} follows births, deaths and ageing from year to year, "
            "and so turns those counts into a number of seals."
        )

    @property
    def main_quantity(self) -> str:
        return "adults"

    @property
    def separate_series(self) -> dict[str, int]:
        return {}

    def curves(self, params: Params, population: dict[str, np.ndarray]) -> list[Curves]:
        return seal_curves(self.counts.regions, self.counts.years, params, population)

    def integrated(self) -> Model:
        return IntegratedPrecision.of(self, type(self) is SealModel and self.signals == (PUPS,) and self._from_count)

    def tables(self, posterior: Any) -> dict[str, pd.DataFrame]:
        # A region that waits has no trend before its first count.
        starts = self.counts.years[self._first_counted * (self._changes.waits and self._from_count)]
        return {
            "growth": growth_rates(posterior),
            "recent_trends": recent_trends(posterior, dict(zip(self.counts.regions, starts.tolist(), strict=True))),
            "demography": demography(self, posterior),
        }

    def derive(self, params: Params) -> Params:
        if "precision_z" in params:
            params = params | {"precision": shifted("psi", params, params["region_sd_psi"] * params["precision_z"])}
        return self._with_crowding(params)

    def _with_crowding(self, params: Params) -> Params:
        """Rates that cannot make a population grow have no capacity, and so no crowding."""
        g = crowding_at_capacity(params, self.breeding_age)
        return params | {self.crowding: g * (g > 0)}

    def _now(self, effects: State, params: Params, t: Any, xp: Any) -> Params:
        """The parameters as sub-processes find them in year t, given the effects' values."""
        params = self.in_year(t, params, xp)
        if lasting := self._changes.lasting_rates(effects, params, xp):
            # χ stays each region's own capacity. Passing changes move the balance away from it.
            params = self._with_crowding(params | lasting)
        return params | self._changes.passing_rates(effects, params, xp)

    def shear(self, params: Params) -> Params:
        """Counts fix the density at which crowding halves a rate, and χ only through that and g."""
        if not self.moves_together or self.priors.condition is None:
            return {}
        g = crowding_at_capacity(params, self.breeding_age)
        return {"capacity": np.log(g) / params["density_shape"] - np.log1p(g) * (self.crowded == "fecundity")}

    def first_state(self, params: Params, draw: Draws) -> State:
        # The pups come first, since engines take a model's first draw for its starting size.
        if self._from_count:
            pups = draw.scattered(*self.first_estimate(self.in_year(0, params, draw.xp), draw.xp))
        else:
            pups = draw.poisson(params["first_pups"])
        effects = [effect.first(0 * pups, params, draw) for effect in self._changes.effects]
        params = self._now(effects, params, 0, draw.xp)
        if PREGNANT in self.signals:  # Only then can the first year's effect be told from the number of females.
            params = self._breed.with_year_effect(pups, params, draw)
        animals = at_breeding = self.implied_by(pups, params, draw)
        if self._changes.first_harvest:
            animals = self._changes.first_harvest(animals, params, draw, 1)
        return self._state(animals, at_breeding, effects, params)

    def first_estimate(self, params: Params, xp: Any) -> tuple[Array, Array, Array]:
        """Each region's first count, its SD, and the factor by which the pups scatter around it."""
        cell, changes = (self._first_counted, np.arange(len(self.counts.regions))), self._changes
        count, ratio = self.counts.values[cell][:, None], self._count_ratio(self.counts.years[cell[0], None], params)
        se = np.full(len(cell[1]), np.nan) if self.counts.se is None else self.counts.se[cell]
        sd = self.observation.sd(count, params, se[:, None], xp) * changes.first_error_factor
        late = 1.0 if changes.waits else LATE_START_SPREAD ** self._first_counted[:, None]
        return count / ratio, sd / ratio, FIRST_YEAR_SPREAD * late

    def implied_by(self, pups: Array, params: Params, draw: Draws) -> State:
        """The pups, and the older classes that they imply."""
        young = [recruits(pups, params, draw)]
        for _ in range(2, self.breeding_age):
            young.append(draw.binomial(young[-1], params["adult_survival"]))
        oldest = pups + draw.negative_binomial(pups, fecundity_behind(pups, params, draw.xp))
        if maturity(params):
            # Younger mothers account for some of the pups.
            oldest = draw.whole(draw.xp.maximum(oldest - breeders([*young, 0.0], params), 0.0))
        return [pups, *young, oldest]

    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        (_, animals, before), changes = self._split(state), self._changes
        effects = [effect.next(value, params, draw) for effect, value in zip(changes.effects, before, strict=True)]
        params = self._now(effects, params, t, draw.xp) | ({"crowd": animals[0]} if changes.crowded_by_births else {})
        at_breeding = None
        for process in self.processes:
            if process is self._breed:
                at_breeding, params = animals, self._breed.with_year_effect(animals[0], params, draw)
            animals = process(animals, params, draw, t)
        after = self._state(animals, at_breeding or animals, effects, params)
        if not (changes.waits and self._from_count and self._first_counted.any()):
            return after
        started = draw.xp.as_tensor(1.0 * (np.arange(len(self.counts.years))[:, None] > self._first_counted))[
            t, :, None
        ]
        return [started * new + (1 - started) * old for new, old in zip(after, state, strict=True)]

    def _state(self, animals: State, at_breeding: State, effects: State, params: Params) -> State:
        signals = [signal(name, animals, at_breeding, params) for name in self._leading]
        return [*signals, *animals, *effects]

    def track(self, state: State) -> State:
        signals, (pups, *females), effects = self._split(state)
        return [*signals, pups, sum(females[1:], females[0]), *effects]

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        classes = len(self._leading) + 2 + len(self._changes.effects)
        signals, (pups, females), effects = self._split([path[:, k] for k in range(classes)])
        adults = params["adults_per_female"] * females
        sizes = {"pups": pups, "adults": adults, "total": pups + adults}
        return dict(zip(self._leading, signals, strict=True)) | sizes | self._changes.reported_rates(effects, params)

    def measured(self, t: int | slice, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        # Pups wash ashore from elsewhere, so even an empty site can have a count.
        true = true if self.closed else true + params["arrivals"]
        if not self._changes.method_changes:
            return true
        return true * self._count_ratio(self.counts.years[t, None, None], params)

    def _count_ratio(self, years: np.ndarray, params: Params) -> Array:
        """What these years' counts are, over the model's sizes."""
        ratio = self._changes.count_ratio(years, params)
        return ratio / self._changes.count_ratio(self.sizes_follow, params) if self.sizes_follow else ratio

    def as_surveyed(self, survey: Survey, adults: Array, params: Params) -> Array:
        return adults * params["survey_ratio"] if isinstance(survey, ScaledSurvey) else adults
